package transport

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/rowcast/rowcast/internal/testkit"
)

// The key's ID travels in the clear, so knowing it must be worth nothing.
func TestTLS_NeedsTheKeyItself(t *testing.T) {
	to, member, stranger := listen(t, oldSecret), newKey(oldSecret), newKey(otherSecret)
	for name, certificate := range map[string]tls.Certificate{
		"its own certificate":  stranger.certificate,
		"a copied certificate": {Certificate: member.certificate.Certificate, PrivateKey: stranger.certificate.PrivateKey},
		"no certificate":       {},
	} {
		config := (&tlsAgreement{keys: keyring{member}}).clientConfig()
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &certificate, nil }
		conn := testkit.Must(tls.Dial("tcp", to.Addr().String(), config))
		_, err := conn.Read(make([]byte, 1))
		if alert, ok := errors.AsType[*net.OpError](err); !ok || alert.Op != "remote error" {
			t.Errorf("a caller with %s got %v, want a TLS alert", name, err)
		}
		conn.Close()
	}
}

func TestDial_TellsAnotherServiceFromAWrongSecret(t *testing.T) {
	server := httptest.NewServer(http.NotFoundHandler())
	defer server.Close()
	if _, err := listen(t).Dial(t.Context(), server.Listener.Addr().String()); !errors.Is(err, errNotRowcast) {
		t.Errorf("got %v", err)
	}
}

func TestAccept_SilentCallersKeepNobodyOut(t *testing.T) {
	to := listen(t, oldSecret)
	var silent []net.Conn
	for range handshakesMax {
		conn := testkit.Must(net.Dial("tcp", to.Addr().String()))
		defer conn.Close()
		silent = append(silent, conn)
	}
	dialled, accepted := connect(t, listen(t, oldSecret), to, to.Addr().String())
	exchange(t, dialled, accepted)
	if _, err := silent[0].Read(make([]byte, 1)); err != io.EOF {
		t.Errorf("the oldest silent caller got %v, want EOF", err)
	}
}

// watchedSocket counts the writes that reach the system.
type watchedSocket struct {
	net.Conn
	begun, done atomic.Int64
}

func (s *watchedSocket) Write(p []byte) (int, error) {
	s.begun.Add(1)
	defer s.done.Add(1)
	return s.Conn.Write(p)
}

func watch(c Conn) *watchedSocket {
	stream := c.(*webSocketConn).stream
	socket := &watchedSocket{Conn: stream.Conn}
	stream.Conn = socket
	return socket
}

func TestWebSocket_SendsSeveralPacketsInAWrite(t *testing.T) {
	dialled, accepted := newLink(t, "")
	socket := watch(dialled)
	batch := slices.Repeat([][]byte{numbered(1, packetBytesMax)}, 30)
	var sender sync.WaitGroup
	sender.Go(func() { send(t, dialled, batch...) })
	expect(t, accepted, batch...)
	sender.Wait()
	if writes := socket.done.Load(); writes > 10 {
		t.Errorf("30 packets took %d writes", writes)
	}
}

func TestWebSocket_CloseDoesNotWaitForAFrozenPeer(t *testing.T) {
	dialled, _ := newLink(t, "")
	socket := watch(dialled)
	result := make(chan error)
	go func() { result <- dialled.Send(slices.Repeat([][]byte{numbered(1, packetBytesMax)}, 100_000)) }()
	last, unchanged := int64(0), 0
	testkit.Eventually(t, func() error {
		if begun := socket.begun.Load(); begun != last || begun == socket.done.Load() {
			last, unchanged = begun, 0
		}
		unchanged++
		if unchanged <= 50 {
			return errors.New("no write is stuck")
		}
		return nil
	})
	dialled.Close()
	if err := <-result; !errors.Is(err, net.ErrClosed) {
		t.Errorf("the stuck Send gave %v", err)
	}
}

func BenchmarkWebSocketThroughput(b *testing.B) {
	dialled, accepted := newLink(b, "")
	batch := slices.Repeat([][]byte{numbered(1, packetBytesMax)}, 16)
	var receiver sync.WaitGroup
	receiver.Go(func() {
		for err := error(nil); err == nil; {
			_, err = accepted.Receive()
		}
	})
	b.SetBytes(int64(len(batch) * packetBytesMax))
	for b.Loop() {
		send(b, dialled, batch...)
	}
	dialled.Close()
	receiver.Wait()
}
