package transport

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/rowcast/rowcast/scsp/internal/packet"
)

const (
	counterBytes = 8
	// What waits for Receive: a few send windows. Beyond that packets are dropped, and resent.
	queuePacketsMax = 4096
	queueBytesMax   = 8 << 20
	// Room for a burst while the reader is not scheduled. The system may grant less.
	socketBufferBytes = 4 << 20
)

var signatureBytes = packet.SignOverhead(counterBytes, sha256.Size)

// route is the way back to a peer.
type route struct {
	to     netip.AddrPort
	source []byte // the control data that picks our address, on a socket that has several
}

// udpConn is one UDP link. A dialled one has a socket to itself; accepted ones share the listener's.
type udpConn struct {
	endpoint *Endpoint
	socket   *net.UDPConn
	dialled  bool
	spi      uint32
	route    atomic.Pointer[route]

	// Send's own.
	sendKey []byte
	sendMAC func() hash.Hash
	sent    uint64

	// The socket reader's own.
	receiveKey []byte
	receiveMAC func() hash.Hash
	window     replayWindow

	queue       chan []byte
	queuedBytes atomic.Int64
	reader      sync.WaitGroup // of a dialled link's socket

	endOnce sync.Once
	ended   chan struct{}
	cause   error // set before ended is closed
}

func newUDPConn(e *Endpoint, socket *net.UDPConn, r route, spi uint32, sendKey, receiveKey []byte) *udpConn {
	c := &udpConn{
		endpoint: e, socket: socket, dialled: socket.RemoteAddr() != nil, spi: spi,
		sendKey: sendKey, sendMAC: reusedMAC(sendKey),
		receiveKey: receiveKey, receiveMAC: reusedMAC(receiveKey),
		queue: make(chan []byte, queuePacketsMax),
		ended: make(chan struct{}),
	}
	c.route.Store(&r)
	return c
}

// reusedMAC spares each packet the cost of setting up the key.
func reusedMAC(macKey []byte) func() hash.Hash {
	mac := hmac.New(sha256.New, macKey)
	return func() hash.Hash {
		mac.Reset()
		return mac
	}
}

func enlargeBuffers(socket *net.UDPConn) {
	// Smaller buffers only cost resends.
	_ = socket.SetReadBuffer(socketBufferBytes)
	_ = socket.SetWriteBuffer(socketBufferBytes)
}

func (c *udpConn) RemoteAddr() net.Addr { return net.UDPAddrFromAddrPort(unmap(c.route.Load().to)) }
func (c *udpConn) PacketBytesMax() int  { return c.endpoint.datagramBytes - signatureBytes }
func (c *udpConn) Reliable() bool       { return false }

func unmap(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }

func (c *udpConn) Send(packets [][]byte) error {
	if err := checkSizes(packets, c.PacketBytesMax()); err != nil {
		return err
	}
	for _, p := range packets {
		if c.hasEnded() {
			return c.cause
		}
		if _, err := packet.Decode(p); err != nil {
			return err
		}
		c.write(c.sign(p))
	}
	return nil
}

func (c *udpConn) sign(p []byte) []byte {
	c.sent++
	return packet.Sign(p, c.spi, binary.BigEndian.AppendUint64(nil, c.sent), c.sendMAC)
}

// write takes a failure for a lost datagram. A full queue, a firewall or a missing route may
// pass, and anyone can forge the ICMP behind "connection refused".
func (c *udpConn) write(datagram []byte) {
	if c.dialled {
		_, _ = c.socket.Write(datagram)
		return
	}
	writeTo(c.socket, datagram, *c.route.Load())
}

func writeTo(socket *net.UDPConn, datagram []byte, r route) {
	_, _, _ = socket.WriteMsgUDPAddrPort(datagram, r.source, r.to)
}

func (c *udpConn) Receive() ([]byte, error) {
	var p []byte
	select {
	case p = <-c.queue:
	case <-c.ended:
		// What the peer sent before its goodbye is still delivered.
		if c.cause != io.EOF || len(c.queue) == 0 {
			return nil, c.cause
		}
		p = <-c.queue
	}
	c.queuedBytes.Add(-int64(len(p)))
	return p, nil
}

// deliver takes a datagram from the socket's reader. It reports whether that was authentic and
// the newest so far: only such a packet tells where the peer is now.
func (c *udpConn) deliver(datagram []byte) (newest bool) {
	if m, ok := decodeControl(datagram); ok {
		if m.kind == kindGoodbye && signedWith(c.receiveKey, datagram) {
			c.end(io.EOF)
		}
		return false
	}
	_, trailer, err := packet.Credentials(datagram, sha256.Size)
	if err != nil || len(trailer) != counterBytes {
		return false
	}
	counter := binary.BigEndian.Uint64(trailer)
	p, err := packet.Verify(datagram, c.receiveMAC)
	if err != nil || !c.window.admit(counter) {
		return false
	}
	if len(c.queue) < cap(c.queue) && c.queuedBytes.Load()+int64(len(p)) <= queueBytesMax {
		c.queuedBytes.Add(int64(len(p)))
		c.queue <- p
	}
	return counter == c.window.newest
}

// readOwnSocket serves a dialled link until it ends.
func (c *udpConn) readOwnSocket(buffer []byte) {
	for {
		n, err := c.socket.Read(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			c.deliver(buffer[:n])
		}
	}
}

func (c *udpConn) Close() error {
	c.end(net.ErrClosed)
	c.reader.Wait()
	return nil
}

func (c *udpConn) end(cause error) {
	c.endOnce.Do(func() {
		if cause != io.EOF {
			c.write(control{kind: kindGoodbye, spi: c.spi}.encode(c.sendKey))
		}
		if c.dialled {
			c.socket.Close()
		} else {
			c.endpoint.udp.forget(c.spi)
		}
		c.endpoint.forget(c)
		c.cause = cause
		close(c.ended)
	})
}

func (c *udpConn) hasEnded() bool {
	select {
	case <-c.ended:
		return true
	default:
		return false
	}
}
