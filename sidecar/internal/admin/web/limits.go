package web

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"
)

const (
	connectionsMax = 1024
	headerBytesMax = 64 << 10
	bodyBytesMax   = 1 << 20
	idleTimeout    = 2 * time.Minute

	// transferTimeout is for receiving a request, and for sending each chunk of an answer.
	transferTimeout = 10 * time.Second
	chunkBytes      = 64 << 10

	// readTimeout is how long a GET may work, on top of the wait that it asks for.
	readTimeout = time.Minute
	// waitMax bounds any wait, and work whose length depends on the tables, such as an audit.
	waitMax = 24 * time.Hour
)

// timeAllowed is how long a request's handler may take.
func timeAllowed(r *http.Request) time.Duration {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		return waitMax + readTimeout
	}
	// A route that takes these refuses a bad one itself.
	timeout, _ := Duration(r, "timeout", 0)
	wait, _ := Duration(r, "wait", 0)
	return readTimeout + timeout + wait
}

// receiveBody reads the body whole. That ends the server's read deadline, so the handler may wait.
func receiveBody(w http.ResponseWriter, r *http.Request) error {
	if r.Body == http.NoBody {
		return nil
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, bodyBytesMax))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return Refuse(http.StatusRequestEntityTooLarge, fmt.Errorf("a request's body may have at most %d bytes", bodyBytesMax))
	} else if err != nil {
		return Refuse(http.StatusRequestTimeout, errors.New("the request's body did not arrive whole and in time"))
	}
	r.Body = io.NopCloser(bytes.NewReader(body))
	return nil
}

// pacedWriter drops a client that stops reading. One deadline for the whole
// answer would cut off long waits, and large answers on slow links.
type pacedWriter struct {
	http.ResponseWriter
	timeout time.Duration
}

func (w pacedWriter) Write(data []byte) (written int, err error) {
	for chunk := range slices.Chunk(data, chunkBytes) {
		w.extend()
		n, err := w.ResponseWriter.Write(chunk)
		written += n
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

func (w pacedWriter) extend() {
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(w.timeout)) // the next write fails too
}

// Unwrap serves http.ResponseController.
func (w pacedWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
