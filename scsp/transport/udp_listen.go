package transport

import (
	"bytes"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"maps"
	mathrand "math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/rowcast/rowcast/scsp/internal/packet"
)

const (
	// A cookie outlasts the dial that asked for it.
	cookieLifetime = 2 * handshakeTimeout
	// A cookie is its time of issue, and then a MAC.
	cookieTimeBytes = 8
	// Holds the one control message that names a datagram's local address.
	sourceBytesMax = 128
)

// udpListener serves the endpoint's UDP port. It keeps nothing for a caller until that has
// proved a key over a cookie, which only this run of this process can have issued.
type udpListener struct {
	endpoint  *Endpoint
	socket    *net.UDPConn
	cookieKey []byte
	started   time.Time         // read for its monotonic clock only
	spent     map[cookie]uint32 // unexpired cookies that have opened a link, and its SPI; serve's own

	mu    sync.Mutex
	links map[uint32]*udpConn // by SPI, not by address: a NAT may move its dialer
}

func newUDPListener(e *Endpoint, socket *net.UDPConn) *udpListener {
	enlargeBuffers(socket)
	reportLocalAddresses(socket)
	l := &udpListener{
		endpoint: e, socket: socket, cookieKey: make([]byte, sha256.Size), started: time.Now(),
		spent: map[cookie]uint32{}, links: map[uint32]*udpConn{},
	}
	rand.Read(l.cookieKey)
	return l
}

func (l *udpListener) serve() {
	buffer, source := make([]byte, packetBytesMax), make([]byte, sourceBytesMax)
	for {
		n, sourceBytes, _, from, err := l.socket.ReadMsgUDPAddrPort(buffer, source)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			continue
		}
		back := route{to: from, source: asReplySource(source[:sourceBytes])}
		if reply := l.handle(buffer[:n], back, time.Since(l.started)); reply != nil {
			writeTo(l.socket, reply, back)
		}
	}
}

// handle takes one datagram, and returns the reply if it has one. It keeps neither argument's bytes.
func (l *udpListener) handle(datagram []byte, back route, now time.Duration) (reply []byte) {
	m, isControl := decodeControl(datagram)
	spi := m.spi
	switch {
	case !isControl:
		spi, _, _ = packet.Credentials(datagram, sha256.Size) // no link has the SPI 0
	case m.kind == kindKnock:
		return l.challenge(m, back.to, now)
	case m.kind == kindProof:
		return l.welcome(m, datagram, back, now)
	}
	if c := l.link(spi); c != nil && c.deliver(datagram) {
		if old := c.route.Load(); old.to != back.to || !bytes.Equal(old.source, back.source) {
			c.route.Store(&route{back.to, bytes.Clone(back.source)})
		}
	}
	return nil
}

func (l *udpListener) challenge(knock control, from netip.AddrPort, now time.Duration) []byte {
	keys := l.endpoint.keyring()
	if keys.permits(from.Addr()) != nil {
		return nil
	}
	k := keys.find(knock.offered...)
	if k == nil {
		l.endpoint.refusals.note(from, ErrWrongSecret)
		return control{kind: kindRefusal, nonce: knock.nonce}.encode(nil)
	}
	m := control{kind: kindChallenge, nonce: knock.nonce, key: k.id}
	m.cookie = l.cookieFor(m, from, now)
	return m.encode(k.datagram)
}

func (l *udpListener) cookieFor(m control, from netip.AddrPort, issued time.Duration) cookie {
	when := binary.BigEndian.AppendUint64(nil, uint64(issued))
	mac := macOf(l.cookieKey, slices.Concat(when, m.nonce[:], m.key[:], []byte(from.String())))
	return cookie(append(when, mac...))
}

func (c cookie) issued() time.Duration {
	return time.Duration(binary.BigEndian.Uint64(c[:cookieTimeBytes]))
}

func (c cookie) expired(now time.Duration) bool { return now-c.issued() > cookieLifetime }

func (l *udpListener) welcome(proof control, datagram []byte, back route, now time.Duration) []byte {
	k := l.endpoint.keyring().find(proof.key)
	genuine := l.cookieFor(proof, back.to, proof.cookie.issued())
	if k == nil || !hmac.Equal(genuine[:], proof.cookie[:]) || genuine.expired(now) || !signedWith(k.datagram, datagram) {
		return nil
	}
	// A repeated proof means a lost welcome or a replay. It never opens a second link.
	spi, repeated := l.spent[proof.cookie]
	if !repeated {
		spi = l.open(proof, k, back)
		maps.DeleteFunc(l.spent, func(c cookie, _ uint32) bool { return c.expired(now) })
		l.spent[proof.cookie] = spi
	}
	if l.link(spi) == nil {
		return nil
	}
	return control{kind: kindWelcome, nonce: proof.nonce, cookie: proof.cookie, key: k.id, spi: spi}.encode(k.datagram)
}

// open creates a link and offers it to Accept. If that has no room, the link is closed again.
func (l *udpListener) open(proof control, k *key, back route) (spi uint32) {
	fromDialer, fromListener := linkKeys(k, proof.nonce, proof.cookie)
	l.mu.Lock()
	for spi == 0 || l.links[spi] != nil {
		spi = mathrand.Uint32()
	}
	c := newUDPConn(l.endpoint, l.socket, route{back.to, bytes.Clone(back.source)}, spi, fromListener, fromDialer)
	l.links[spi] = c
	l.mu.Unlock()
	l.endpoint.admit(c, k)
	return spi
}

func (l *udpListener) link(spi uint32) *udpConn {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.links[spi]
}

func (l *udpListener) forget(spi uint32) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.links, spi)
}
