// Package transport carries SCSP packets between holders of a shared secret, in two ways:
// a WebSocket over mutual TLS 1.3, which is reliable and encrypted, and UDP, which is
// authenticated and safe against replay but not encrypted. Neither relies on host names or on
// the time of day.
package transport

import (
	"errors"
	"log/slog"
	"net"
	"time"
)

const (
	// Fits the smallest IPv6 path, with room for a tunnel.
	defaultDatagramBytes = 1200
	// Every IPv4 path carries a datagram of the first size, and none carries more than the second.
	datagramBytesMin = 508
	datagramBytesMax = 65507
	// SCSP's Packet Size field has 16 bits.
	packetBytesMax = 65535
	// Enough for several round trips by satellite, with losses.
	handshakeTimeout = 10 * time.Second
)

// ErrWrongSecret means that the other side is a rowcast node that shares no secret with this one.
var ErrWrongSecret = errors.New("wrong secret: the two nodes share no cluster secret; give both the same one")

// Conn is a link to one authenticated peer. One goroutine may Send while another Receives, and
// any may Close. A Conn does not notice a silent peer: that is the job of SCSP's Hello.
type Conn interface {
	// Send sends whole SCSP packets in order, and keeps no reference to them. On a reliable
	// link it blocks while the peer does not read.
	Send(packets [][]byte) error
	// Receive waits for a packet. The caller owns the bytes. The error is io.EOF if the peer has
	// closed the link, and net.ErrClosed if this side has.
	Receive() ([]byte, error)
	// Close ends the link and any Send or Receive under way. It never waits for the peer.
	Close() error
	RemoteAddr() net.Addr
	// PacketBytesMax is the size of the largest packet that Send takes.
	PacketBytesMax() int
	// Reliable reports whether packets arrive in order and without loss while the link lasts.
	Reliable() bool
}

// Options configure an Endpoint.
type Options struct {
	// Secrets are the cluster's secrets, the preferred one first. Two endpoints connect if they
	// share any. With none, the endpoint listens on and dials loopback only.
	Secrets []string
	// PacketBytes is the size of the largest UDP datagram to send. The default is 1200.
	PacketBytes int
	// Logger hears of refused callers. The default is slog.Default.
	Logger *slog.Logger
}
