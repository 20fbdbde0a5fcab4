package transport

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/scsp/internal/packet"
)

// bench drives a listener by hand, one datagram at a time. Its socket's reader stays idle.
type bench struct {
	*node
	key  *key
	back route
}

func newBench(t testing.TB) *bench {
	caller := testkit.Must(net.ListenPacket("udp", "127.0.0.1:0"))
	t.Cleanup(func() { caller.Close() })
	return &bench{listen(t, oldSecret), newKey(oldSecret), route{to: caller.LocalAddr().(*net.UDPAddr).AddrPort()}}
}

func (b *bench) feed(datagram []byte) []byte { return b.udp.handle(datagram, b.back, 0) }

func (b *bench) proof(n nonce) control {
	m, _ := decodeControl(b.feed(encodeKnock(n, keyring{b.key})))
	m.kind = kindProof
	return m
}

// open makes a link. It returns the dialer's side, which can only sign, and the listener's.
func (b *bench) open(t testing.TB, n nonce) (proof []byte, dialer, accepted *udpConn) {
	proof = b.proof(n).encode(b.key.datagram)
	welcome, ok := decodeControl(b.feed(proof))
	if !ok || welcome.kind != kindWelcome {
		t.Fatal("a good proof got no welcome")
	}
	fromDialer, _ := linkKeys(b.key, n, welcome.cookie)
	dialer = &udpConn{spi: welcome.spi, sendKey: fromDialer, sendMAC: reusedMAC(fromDialer)}
	return proof, dialer, testkit.Must(b.Accept(t.Context())).(*udpConn)
}

// state is all that a datagram could change.
func (b *bench) state(c *udpConn) string {
	return fmt.Sprint(len(b.udp.spent), len(b.udp.links), len(b.accepted), len(c.queue), c.window.newest, c.route.Load().to, c.hasEnded())
}

func (b *bench) expectNoEffect(t testing.TB, c *udpConn, what string, datagram []byte) {
	t.Helper()
	before := b.state(c)
	for _, back := range []route{b.back, {to: netip.AddrPortFrom(b.back.to.Addr(), b.back.to.Port()^1)}} {
		if reply := b.udp.handle(datagram, back, 0); len(reply) > len(datagram) {
			t.Fatalf("%s of %d bytes drew a reply of %d", what, len(datagram), len(reply))
		}
	}
	if b.state(c) != before {
		t.Fatalf("%s changed the state", what)
	}
}

func TestUDP_ReplayedOrForgedDatagramsChangeNothing(t *testing.T) {
	b := newBench(t)
	oldProof, oldDialer, oldLink := b.open(t, nonce{1})
	oldLink.Close()
	proof, dialer, c := b.open(t, nonce{2})
	oldDialer.spi, oldDialer.sent = dialer.spi, 10
	data := dialer.sign(numbered(1, 100))
	b.feed(data)
	expect(t, c, numbered(1, 100))

	c.sent = 10
	for what, datagram := range map[string][]byte{
		"a knock":                   encodeKnock(nonce{2}, keyring{b.key}),
		"a stranger's knock":        encodeKnock(nonce{2}, newKeyring(nil)),
		"a short knock":             encodeKnock(nonce{2}, keyring{b.key})[:controlBytes-1],
		"a replayed proof":          proof,
		"a closed link's proof":     oldProof,
		"an earlier run's proof":    newBench(t).proof(nonce{3}).encode(b.key.datagram),
		"a stranger's proof":        b.proof(nonce{3}).encode(newKey(otherSecret).datagram),
		"a reflected challenge":     b.feed(encodeKnock(nonce{3}, keyring{b.key})),
		"a replayed packet":         data,
		"an unsigned packet":        numbered(2, 100),
		"a reflected packet":        c.sign(numbered(2, 100)),
		"an earlier link's packet":  oldDialer.sign(numbered(2, 100)),
		"an earlier link's goodbye": control{kind: kindGoodbye, spi: c.spi}.encode(oldDialer.sendKey),
		"a reflected goodbye":       control{kind: kindGoodbye, spi: c.spi}.encode(c.sendKey),
	} {
		b.expectNoEffect(t, c, what, datagram)
	}

	unspent := b.proof(nonce{4}).encode(b.key.datagram)
	if b.udp.handle(unspent, b.back, cookieLifetime+1) != nil {
		t.Error("an expired cookie was welcome")
	}
	goodbye := control{kind: kindGoodbye, spi: c.spi}.encode(dialer.sendKey)
	for _, genuine := range [][]byte{unspent, dialer.sign(numbered(3, 100)), goodbye} {
		for i := range genuine {
			altered := bytes.Clone(genuine)
			altered[i] ^= 0x10
			b.expectNoEffect(t, c, fmt.Sprintf("a datagram altered at byte %d", i), altered)
		}
		before := b.state(c)
		b.feed(genuine)
		if b.state(c) == before {
			t.Errorf("the unaltered %.8x had no effect either", genuine)
		}
	}
}

func TestUDP_FollowsOnlyTheNewestPacketToANewAddress(t *testing.T) {
	b := newBench(t)
	_, dialer, c := b.open(t, nonce{1})
	moved := newBench(t).back
	early, late := dialer.sign(numbered(1, 100)), dialer.sign(numbered(2, 100))
	b.udp.handle(late, moved, 0)
	b.feed(early)
	expect(t, c, numbered(2, 100), numbered(1, 100))
	if got := c.RemoteAddr().String(); got != moved.to.String() {
		t.Errorf("the peer is at %s, want %s", got, moved.to)
	}
}

func TestUDP_QueueIsBounded(t *testing.T) {
	for size, want := range map[int]int{100: queuePacketsMax, 60_000: queueBytesMax / 60_000} {
		b := newBench(t)
		_, dialer, c := b.open(t, nonce{1})
		for i := range want + 10 {
			b.feed(dialer.sign(numbered(i, size)))
		}
		if len(c.queue) != want {
			t.Errorf("%d packets of %d bytes wait, want %d", len(c.queue), size, want)
		}
		expect(t, c, numbered(0, size))
		b.feed(dialer.sign(numbered(0, size)))
		if len(c.queue) != want {
			t.Error("Receive made no room")
		}
	}
}

func TestReplayWindow(t *testing.T) {
	var w replayWindow
	for i, step := range []struct {
		counter uint64
		fresh   bool
	}{
		{0, false}, {1, true}, {1, false}, {5, true}, {3, true}, {3, false}, {1025, true}, {1, false},
		{2, true}, {5000, true}, {3976, false}, {3977, true}, {4, false}, {1<<64 - 1, true}, {5001, false},
	} {
		if got := w.admit(step.counter); got != step.fresh {
			t.Errorf("step %d: admit(%d) = %v", i, step.counter, got)
		}
	}
}

// relay stands between a dialer and a listener as a NAT does. It loses the first of each
// handshake message, and doubles every packet.
type relay struct {
	address string
	lost    atomic.Int64
	largest atomic.Int64
}

func newRelay(t *testing.T, to *node) *relay {
	socket := testkit.Must(net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	r := &relay{address: "udp://" + socket.LocalAddr().String()}
	var running sync.WaitGroup
	t.Cleanup(func() { socket.Close(); running.Wait() })
	running.Go(func() {
		listener, dialer := unmap(to.Addr().(*net.TCPAddr).AddrPort()), netip.AddrPort{}
		buffer, seen := make([]byte, packetBytesMax), map[controlKind]bool{}
		for {
			n, from, err := socket.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			r.largest.Store(max(r.largest.Load(), int64(n)))
			next := dialer
			if from != listener {
				dialer, next = from, listener
			}
			m, isControl := decodeControl(buffer[:n])
			if isControl && m.kind != kindGoodbye && !seen[m.kind] {
				seen[m.kind] = true
				r.lost.Add(1)
				continue
			}
			socket.WriteToUDPAddrPort(buffer[:n], next)
			if !isControl {
				socket.WriteToUDPAddrPort(buffer[:n], next)
			}
		}
	})
	return r
}

func TestUDP_ThroughALossyNAT(t *testing.T) {
	to := listen(t, oldSecret)
	r := newRelay(t, to)
	var accepted Conn
	var acceptor sync.WaitGroup
	acceptor.Go(func() {
		accepted = testkit.Must(to.Accept(t.Context()))
		send(t, accepted, numbered(9, 100)) // overtakes the welcome, which is lost
	})
	dialled := testkit.Must(listen(t, oldSecret).Dial(t.Context(), r.address))
	acceptor.Wait()
	expect(t, dialled, numbered(9, 100))
	if r.lost.Load() != 4 || len(to.accepted) != 0 {
		t.Errorf("%d messages lost and %d extra links; want 4 and 0", r.lost.Load(), len(to.accepted))
	}
	for i := range 3 {
		full := numbered(i, dialled.PacketBytesMax())
		send(t, dialled, full)
		expect(t, accepted, full)
		send(t, accepted, full)
		expect(t, dialled, full)
	}
	if got := r.largest.Load(); got != defaultDatagramBytes {
		t.Errorf("the largest datagram had %d bytes, want %d", got, defaultDatagramBytes)
	}
}

func TestUDP_ForgedRefusalDoesNotBeatAChallenge(t *testing.T) {
	listener := testkit.Must(net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	defer listener.Close()
	socket := testkit.Must(net.DialUDP("udp", nil, listener.LocalAddr().(*net.UDPAddr)))
	defer socket.Close()
	h := udpHandshake{socket: socket, keys: newKeyring([]string{oldSecret}), buffer: make([]byte, packetBytesMax)}
	k := h.keys[0]
	for _, datagram := range [][]byte{
		control{kind: kindRefusal}.encode(nil),
		control{kind: kindChallenge, key: k.id, cookie: cookie{1}}.encode(newKey(otherSecret).datagram),
		control{kind: kindChallenge, key: k.id, cookie: cookie{2}, nonce: nonce{9}}.encode(k.datagram),
		control{kind: kindChallenge, key: k.id, cookie: cookie{3}}.encode(k.datagram),
	} {
		testkit.Must(listener.WriteTo(datagram, socket.LocalAddr()))
	}
	if m, err := h.await(kindChallenge, time.Minute); err != nil || m.cookie != (cookie{3}) {
		t.Errorf("got cookie %d, %v; want 3", m.cookie[0], err)
	}
}

func TestUDP_AnswersFromTheAddressThatWasDialled(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has all of 127/8, and only there is the reply's address chosen")
	}
	secret := rand.Text()
	from, to := listen(t, secret), listenAt(t, ":0", secret)
	dialled, accepted := connect(t, from, to, fmt.Sprintf("udp://127.0.0.2:%d", to.port()))
	exchange(t, dialled, accepted)
}

func TestUDP_SendRefusesWhatIsNoPacket(t *testing.T) {
	dialled, _ := newLink(t, "udp://")
	if err := dialled.Send([][]byte{[]byte("x")}); !errors.Is(err, packet.ErrMalformed) {
		t.Errorf("got %v", err)
	}
}

// The wanted bytes were computed apart from this package, from the description in the docs.
func TestUDP_GoldenBytes(t *testing.T) {
	k := newKey(oldSecret)
	fromDialer, _ := linkKeys(k, nonce{1}, cookie{2})
	got := slices.Concat(control{kind: kindWelcome, nonce: nonce{1}, cookie: cookie{2}, key: k.id, spi: 7}.encode(k.datagram), fromDialer)
	const want = "52430105010000000000000000000000000000000200000000000000000000000000000000000000000000004fa512c7aca8e72c00000007" +
		"c1531926781b2ca77542afe183f8e9386b923b75ba308ce22e81194d21789ad4" +
		"04b4c6f263eee1e7412c1fb509a34202439363cfc19964c223ce49606f93ae5e"
	if hex.EncodeToString(got) != want {
		t.Errorf("got %x", got)
	}
}

func FuzzDatagram(f *testing.F) {
	b := newBench(f)
	proof, dialer, c := b.open(f, nonce{1})
	data := dialer.sign(numbered(1, 100))
	b.feed(data)
	f.Add(data)
	f.Add(proof)
	f.Add(numbered(1, 100))
	f.Add(encodeKnock(nonce{1}, keyring{b.key}))
	f.Add(control{kind: kindGoodbye, spi: c.spi}.encode(nil))
	f.Fuzz(func(t *testing.T, datagram []byte) {
		b.expectNoEffect(t, c, "the datagram", datagram)
		// Few inputs name the link's random SPI, so hand it to the link as well.
		if c.deliver(datagram) || len(c.queue) != 1 || c.hasEnded() {
			t.Fatal("the link took the datagram")
		}
	})
}
