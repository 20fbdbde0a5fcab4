package transport

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
	"syscall"
)

const (
	// Links that wait for Accept. Beyond that a caller is dropped, and will try again.
	acceptBacklog = 256
	// A port that the system picks for TCP may be taken for UDP.
	portAttempts = 16
)

// Endpoint is a node's door: it accepts links on one port number and dials others.
// Its methods are safe for concurrent use.
type Endpoint struct {
	tcp           *net.TCPListener
	udp           *udpListener
	datagramBytes int
	decoy         *key // shown to a caller with the wrong secret, so that it learns nothing of ours
	refusals      refusalLog
	accepted      chan Conn

	ctx     context.Context // done once closed
	cancel  context.CancelFunc
	workers sync.WaitGroup

	mu    sync.Mutex
	keys  keyring
	links map[Conn]keyID
}

// Listen binds TCP and UDP at HOST:PORT. With port 0 it picks one that is free for both.
func Listen(address string, o Options) (*Endpoint, error) {
	e := &Endpoint{
		datagramBytes: cmp.Or(o.PacketBytes, defaultDatagramBytes),
		decoy:         newKey(rand.Text()),
		refusals:      refusalLog{logger: cmp.Or(o.Logger, slog.Default())},
		accepted:      make(chan Conn, acceptBacklog),
		keys:          newKeyring(o.Secrets),
		links:         map[Conn]keyID{},
	}
	if e.datagramBytes < datagramBytesMin || e.datagramBytes > datagramBytesMax {
		return nil, fmt.Errorf("a UDP packet size of %d is not between %d and %d", e.datagramBytes, datagramBytesMin, datagramBytesMax)
	}
	tcp, udp, err := bind(address, e.keys)
	if errors.Is(err, syscall.EADDRINUSE) {
		err = fmt.Errorf("%w; stop the program that has the port (another rowcast?), or choose another", err)
	}
	if err != nil {
		return nil, fmt.Errorf("listen for peers on %s: %w", address, err)
	}
	e.tcp, e.udp = tcp, newUDPListener(e, udp)
	e.ctx, e.cancel = context.WithCancel(context.Background())
	e.workers.Go(e.serveTCP)
	e.workers.Go(e.udp.serve)
	return e, nil
}

func bind(address string, keys keyring) (*net.TCPListener, *net.UDPConn, error) {
	local, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return nil, nil, err
	}
	if err := keys.permits(cmp.Or(local.AddrPort().Addr(), netip.IPv4Unspecified())); err != nil {
		return nil, nil, err
	}
	for attempt := 1; ; attempt++ {
		tcp, err := net.ListenTCP("tcp", local)
		if err != nil {
			return nil, nil, errors.Unwrap(err)
		}
		port := tcp.Addr().(*net.TCPAddr).Port
		udp, err := net.ListenUDP("udp", &net.UDPAddr{IP: local.IP, Port: port, Zone: local.Zone})
		if err == nil {
			return tcp, udp, nil
		}
		tcp.Close()
		if local.Port != 0 || attempt == portAttempts {
			return nil, nil, fmt.Errorf("UDP: %w", errors.Unwrap(err))
		}
	}
}

// Addr is the address on which the endpoint listens.
func (e *Endpoint) Addr() net.Addr { return e.tcp.Addr() }

// Accept waits for a peer that has proved a secret. After Close it returns net.ErrClosed.
func (e *Endpoint) Accept(ctx context.Context) (Conn, error) {
	if e.ctx.Err() != nil {
		return nil, net.ErrClosed
	}
	select {
	case c := <-e.accepted:
		return c, nil
	case <-e.ctx.Done():
		return nil, net.ErrClosed
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Dial connects to HOST:PORT by WebSocket, or to udp://HOST:PORT. It gives up after ten seconds.
// The link outlives ctx. An error wraps ErrWrongSecret if that is its cause, and is not logged.
func (e *Endpoint) Dial(ctx context.Context, address string) (Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	defer context.AfterFunc(e.ctx, cancel)()

	dial := e.dialWebSocket
	hostPort, isUDP := strings.CutPrefix(address, "udp://")
	if isUDP {
		dial = e.dialUDP
	}
	c, err := dial(ctx, hostPort, e.keyring())
	switch {
	case err == nil:
		return c, nil
	case e.ctx.Err() != nil:
		err = net.ErrClosed
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		err = fmt.Errorf("no answer: %w", ctx.Err())
	case ctx.Err() != nil:
		err = ctx.Err()
	}
	return nil, fmt.Errorf("connect to %s: %w", address, err)
}

// SetSecrets replaces the secrets. Links that were made with one that is now gone are closed,
// so that its holders are shut out; a peer that has a remaining one can connect again at once.
func (e *Endpoint) SetSecrets(secrets []string) {
	keys := newKeyring(secrets)
	e.mu.Lock()
	e.keys = keys
	e.mu.Unlock()
	e.closeLinks(func(id keyID) bool { return keys.find(id) == nil })
}

// Close stops listening, and closes every link that the endpoint accepted or dialled.
func (e *Endpoint) Close() error {
	e.cancel()
	// Links go first: their goodbyes leave by the UDP socket.
	e.closeLinks(func(keyID) bool { return true })
	err := errors.Join(e.tcp.Close(), e.udp.socket.Close())
	e.workers.Wait()
	if errors.Is(err, net.ErrClosed) {
		return nil
	}
	return err
}

func (e *Endpoint) keyring() keyring {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.keys
}

// adopt ties a new link's life to the endpoint's and the key's. If either ended during the
// handshake, it closes the link.
func (e *Endpoint) adopt(c Conn, k *key) (err error) {
	e.mu.Lock()
	switch {
	case e.ctx.Err() != nil:
		err = net.ErrClosed
	case e.keys.find(k.id) == nil:
		err = ErrWrongSecret
	default:
		e.links[c] = k.id
	}
	e.mu.Unlock()
	if err != nil {
		c.Close()
	}
	return err
}

// admit adopts a link that a peer opened, and queues it for Accept or else closes it.
func (e *Endpoint) admit(c Conn, k *key) {
	if e.adopt(c, k) != nil {
		return
	}
	select {
	case e.accepted <- c:
	default:
		c.Close()
	}
}

func (e *Endpoint) forget(c Conn) {
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.links, c)
}

func (e *Endpoint) closeLinks(doomed func(keyID) bool) {
	var links []Conn
	e.mu.Lock()
	for c, id := range e.links {
		if doomed(id) {
			links = append(links, c)
		}
	}
	e.mu.Unlock()
	for _, c := range links {
		c.Close()
	}
}

// checkSizes refuses a batch before any of it is sent.
func checkSizes(packets [][]byte, bytesMax int) error {
	for _, p := range packets {
		if len(p) > bytesMax {
			return fmt.Errorf("a packet of %d bytes is over the link's limit of %d", len(p), bytesMax)
		}
	}
	return nil
}
