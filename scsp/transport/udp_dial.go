package transport

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"
)

const (
	// A handshake's messages are tiny, so a steady pace floods nothing and gets through heavy loss.
	handshakeResend = 250 * time.Millisecond
	// The listener's first packets may overtake its welcome. Keeping them saves a wait for the next Hello.
	earlyDatagramsMax = 16
)

// dialUDP tries a host's addresses in turn, each for its share of the time that is left.
func (e *Endpoint) dialUDP(ctx context.Context, address string, keys keyring) (Conn, error) {
	host, service, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	port, err := net.DefaultResolver.LookupPort(ctx, "udp", service)
	if err != nil {
		return nil, err
	}
	ips, err := net.DefaultResolver.LookupIPAddr(ctx, host)
	if err != nil {
		return nil, err
	}
	deadline, _ := ctx.Deadline()
	for i, ip := range ips {
		share, cancel := context.WithTimeout(ctx, time.Until(deadline)/time.Duration(len(ips)-i))
		to := &net.UDPAddr{IP: ip.IP, Port: port, Zone: ip.Zone}
		c, dialErr := e.dialUDPAddress(share, unmap(to.AddrPort()), keys)
		cancel()
		if dialErr == nil || errors.Is(dialErr, ErrWrongSecret) {
			return c, dialErr
		}
		err = cmp.Or(err, dialErr)
	}
	return nil, err
}

func (e *Endpoint) dialUDPAddress(ctx context.Context, to netip.AddrPort, keys keyring) (Conn, error) {
	if err := keys.permits(to.Addr()); err != nil {
		return nil, err
	}
	socket, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to))
	if err != nil {
		return nil, err
	}
	enlargeBuffers(socket)
	h := udpHandshake{socket: socket, keys: keys, buffer: make([]byte, packetBytesMax)}
	inTime := context.AfterFunc(ctx, func() { socket.Close() })
	welcome, err := h.run()
	if !inTime() {
		err = ctx.Err()
	}
	if err != nil {
		socket.Close()
		return nil, err
	}
	k := keys.find(welcome.key)
	fromDialer, fromListener := linkKeys(k, welcome.nonce, welcome.cookie)
	c := newUDPConn(e, socket, route{to: to}, welcome.spi, fromDialer, fromListener)
	for _, datagram := range h.early {
		c.deliver(datagram)
	}
	c.reader.Go(func() { c.readOwnSocket(h.buffer) })
	return c, e.adopt(c, k)
}

// udpHandshake is the dialer's side of knock, challenge, proof and welcome.
type udpHandshake struct {
	socket *net.UDPConn
	keys   keyring
	nonce  nonce
	buffer []byte
	early  [][]byte
}

func (h *udpHandshake) run() (welcome control, err error) {
	rand.Read(h.nonce[:])
	proof, err := h.ask(encodeKnock(h.nonce, h.keys), kindChallenge)
	if err != nil {
		return control{}, err
	}
	proof.kind = kindProof
	welcome, err = h.ask(proof.encode(h.keys.find(proof.key).datagram), kindWelcome)
	if err != nil {
		return control{}, err
	}
	return welcome, h.socket.SetReadDeadline(time.Time{})
}

// ask repeats a request until an authentic answer of the wanted kind comes, or the socket is closed.
func (h *udpHandshake) ask(request []byte, wanted controlKind) (control, error) {
	for {
		// Any other failure to send is a loss like another.
		if _, err := h.socket.Write(request); errors.Is(err, syscall.ECONNREFUSED) {
			return control{}, syscall.ECONNREFUSED
		}
		if answer, err := h.await(wanted, handshakeResend); !errors.Is(err, os.ErrDeadlineExceeded) {
			return answer, err
		}
	}
}

func (h *udpHandshake) await(wanted controlKind, patience time.Duration) (control, error) {
	if err := h.socket.SetReadDeadline(time.Now().Add(patience)); err != nil {
		return control{}, err
	}
	refused := false
	for {
		n, err := h.socket.Read(h.buffer)
		if refused && errors.Is(err, os.ErrDeadlineExceeded) {
			return control{}, ErrWrongSecret
		}
		if errno, ok := errors.AsType[syscall.Errno](err); ok {
			return control{}, errno
		}
		if err != nil {
			return control{}, err
		}
		m, ok := decodeControl(h.buffer[:n])
		if !ok && wanted == kindWelcome && len(h.early) < earlyDatagramsMax {
			h.early = append(h.early, bytes.Clone(h.buffer[:n]))
		}
		if !ok || m.nonce != h.nonce {
			continue
		}
		if k := h.keys.find(m.key); m.kind == wanted && k != nil && signedWith(k.datagram, h.buffer[:n]) {
			return m, nil
		}
		// Anyone on the path can forge a refusal, so it counts only if no challenge follows it.
		refused = refused || m.kind == kindRefusal && wanted == kindChallenge
	}
}
