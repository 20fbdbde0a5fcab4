package transport

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"syscall"
	"time"

	"github.com/coder/websocket"
)

const (
	webSocketURL = "ws://rowcast/scsp" // the TLS beneath it is already set up
	// A handshake is given up once this many newer ones have begun. So callers that stay
	// silent can neither use up memory nor keep members out.
	handshakesMax = 512
	// Accept fails while the process is out of file descriptors.
	acceptRetryDelay = 100 * time.Millisecond
)

func (e *Endpoint) dialWebSocket(ctx context.Context, address string, keys keyring) (Conn, error) {
	dialer := net.Dialer{Control: func(_, resolved string, _ syscall.RawConn) error {
		to, err := netip.ParseAddrPort(resolved)
		if err != nil {
			return err
		}
		return keys.permits(to.Addr())
	}}
	socket, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, errors.Unwrap(err) // Dial names the address
	}
	agreement := tlsAgreement{keys: keys}
	c, err := e.openWebSocket(ctx, socket, func(stream net.Conn) (*websocket.Conn, error) {
		secure := tls.Client(stream, agreement.clientConfig())
		if err := secure.Handshake(); err != nil {
			if _, plain := errors.AsType[tls.RecordHeaderError](err); plain {
				return nil, fmt.Errorf("%w; is that the port on which it listens for peers?", errNotRowcast)
			}
			return nil, err
		}
		// A Transport of our own also keeps the environment's proxy out.
		client := &http.Client{Transport: &http.Transport{
			DialContext: func(context.Context, string, string) (net.Conn, error) { return secure, nil },
		}}
		ws, _, err := websocket.Dial(ctx, webSocketURL, &websocket.DialOptions{HTTPClient: client})
		return ws, err
	})
	if err != nil {
		return nil, err
	}
	return c, e.adopt(c, agreement.key)
}

func (e *Endpoint) serveTCP() {
	var pending [handshakesMax]context.CancelFunc
	for slot := 0; e.ctx.Err() == nil; slot = (slot + 1) % len(pending) {
		socket, err := e.tcp.AcceptTCP()
		if err != nil {
			select {
			case <-e.ctx.Done():
			case <-time.After(acceptRetryDelay):
			}
			continue
		}
		if giveUp := pending[slot]; giveUp != nil {
			giveUp()
		}
		ctx, cancel := context.WithTimeout(e.ctx, handshakeTimeout)
		pending[slot] = cancel
		e.workers.Go(func() {
			defer cancel()
			from := socket.RemoteAddr().(*net.TCPAddr).AddrPort()
			if err := e.acceptWebSocket(ctx, socket, from); err != nil {
				e.refusals.note(from, err)
			}
		})
	}
}

func (e *Endpoint) acceptWebSocket(ctx context.Context, socket net.Conn, from netip.AddrPort) error {
	agreement := tlsAgreement{keys: e.keyring()}
	if err := agreement.keys.permits(from.Addr()); err != nil {
		socket.Close()
		return err
	}
	c, err := e.openWebSocket(ctx, socket, func(stream net.Conn) (*websocket.Conn, error) {
		secure := tls.Server(stream, agreement.serverConfig(e.decoy))
		if err := secure.Handshake(); err != nil {
			return nil, err
		}
		buffers := bufio.NewReadWriter(bufio.NewReader(secure), bufio.NewWriter(secure))
		request, err := http.ReadRequest(buffers.Reader)
		if err != nil {
			return nil, err
		}
		return websocket.Accept(&upgradeResponse{conn: secure, buffers: buffers, header: http.Header{}}, request, nil)
	})
	if agreement.wrong {
		return ErrWrongSecret // rather than the caller's complaint about the decoy
	}
	if err == nil {
		e.admit(c, agreement.key)
	}
	return err
}

// openWebSocket runs one side's handshake. If that fails, or ctx ends first, it closes the socket.
func (e *Endpoint) openWebSocket(ctx context.Context, socket net.Conn, handshake func(net.Conn) (*websocket.Conn, error)) (*webSocketConn, error) {
	stream := newBatchingConn(socket)
	inTime := context.AfterFunc(ctx, func() { socket.Close() })
	ws, err := handshake(stream)
	if !inTime() {
		err = ctx.Err()
	}
	if err != nil {
		socket.Close()
		return nil, err
	}
	ws.SetReadLimit(packetBytesMax)
	return &webSocketConn{endpoint: e, stream: stream, ws: ws}, nil
}

// upgradeResponse answers the one HTTP request of a link. An http.Server would not do: it
// drops a TLS connection whose protocol name it does not know.
type upgradeResponse struct {
	conn    net.Conn
	buffers *bufio.ReadWriter
	header  http.Header
}

func (r *upgradeResponse) Header() http.Header         { return r.header }
func (r *upgradeResponse) Write(p []byte) (int, error) { return r.buffers.Write(p) }

// WriteHeader leaves its errors to Hijack's flush.
func (r *upgradeResponse) WriteHeader(status int) {
	fmt.Fprintf(r.buffers, "HTTP/1.1 %d %s\r\n", status, http.StatusText(status))
	r.header.Write(r.buffers)
	r.buffers.WriteString("\r\n")
}

func (r *upgradeResponse) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return r.conn, r.buffers, r.buffers.Flush()
}
