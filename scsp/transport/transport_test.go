package transport

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/scsp/internal/packet"
)

const (
	oldSecret   = "the old cluster secret"
	newSecret   = "the new cluster secret"
	otherSecret = "another cluster's secret"
)

// node is an endpoint whose log can be read.
type node struct {
	*Endpoint
	log testkit.Log
}

func listenAt(t testing.TB, address string, secrets ...string) *node {
	t.Helper()
	n := &node{}
	n.Endpoint = testkit.Must(Listen(address, Options{Secrets: secrets, Logger: slog.New(slog.NewTextHandler(&n.log, nil))}))
	t.Cleanup(func() {
		if err := n.Close(); err != nil {
			t.Error(err)
		}
	})
	return n
}

func listen(t testing.TB, secrets ...string) *node { return listenAt(t, "127.0.0.1:0", secrets...) }

func (n *node) port() int { return n.Addr().(*net.TCPAddr).Port }

func connect(t testing.TB, from, to *node, address string) (dialled, accepted Conn) {
	t.Helper()
	dialled, err := from.Dial(t.Context(), address)
	if err != nil {
		t.Fatal(err)
	}
	return dialled, testkit.Must(to.Accept(t.Context()))
}

func newLink(t testing.TB, scheme string) (dialled, accepted Conn) {
	to := listen(t, oldSecret)
	return connect(t, listen(t, oldSecret), to, scheme+to.Addr().String())
}

// numbered returns an SCSP packet of the given size that differs for each number.
func numbered(number, size int) []byte {
	p := packet.Packet{Type: packet.CSURequest, Sender: "a", Receiver: "b",
		Records: []packet.Record{{Hops: 1, Sequence: int32(number), Key: "k", Originator: "a"}}}
	p.Records[0].Data = bytes.Repeat([]byte{byte(number)}, size-p.Size())
	return p.Append(nil)
}

func send(t testing.TB, c Conn, packets ...[]byte) {
	t.Helper()
	if err := c.Send(packets); err != nil {
		t.Error(err)
	}
}

func expect(t testing.TB, c Conn, packets ...[]byte) {
	t.Helper()
	got := make([][]byte, len(packets))
	for i := range got {
		got[i] = testkit.Must(c.Receive())
	}
	// Compared only now, to show that a later Receive leaves an earlier one's bytes alone.
	for i, want := range packets {
		if !bytes.Equal(got[i], want) {
			t.Fatalf("packet %d is %.40x, want %.40x", i, got[i], want)
		}
	}
}

func exchange(t testing.TB, a, b Conn) {
	t.Helper()
	send(t, a, numbered(1, 100))
	expect(t, b, numbered(1, 100))
	send(t, b, numbered(2, 100))
	expect(t, a, numbered(2, 100))
}

func onBoth(t *testing.T, test func(t *testing.T, scheme string)) {
	t.Run("websocket", func(t *testing.T) { test(t, "") })
	t.Run("udp", func(t *testing.T) { test(t, "udp://") })
}

func TestLink_CarriesPacketsUpToItsLimit(t *testing.T) {
	onBoth(t, func(t *testing.T, scheme string) {
		dialled, accepted := newLink(t, scheme)
		for _, way := range [][2]Conn{{dialled, accepted}, {accepted, dialled}} {
			from, to := way[0], way[1]
			if from.Reliable() != (scheme == "") {
				t.Errorf("Reliable() = %v", from.Reliable())
			}
			var batch [][]byte
			for i := range 20 {
				batch = append(batch, numbered(i, from.PacketBytesMax()), numbered(i, 50+i))
			}
			var sender sync.WaitGroup
			sender.Go(func() { send(t, from, batch...) })
			expect(t, to, batch...)
			sender.Wait()
			if err := from.Send([][]byte{batch[0], make([]byte, from.PacketBytesMax()+1)}); err == nil {
				t.Error("an oversized packet was taken")
			}
		}
		exchange(t, dialled, accepted)
	})
}

func TestLink_CloseReachesBothSides(t *testing.T) {
	onBoth(t, func(t *testing.T, scheme string) {
		for _, dialerCloses := range []bool{true, false} {
			closer, other := newLink(t, scheme)
			if !dialerCloses {
				closer, other = other, closer
			}
			send(t, closer, numbered(1, 100))
			closer.Close()
			expect(t, other, numbered(1, 100))
			if _, err := other.Receive(); err != io.EOF {
				t.Errorf("the peer got %v, want EOF", err)
			}
			if _, err := closer.Receive(); !errors.Is(err, net.ErrClosed) {
				t.Errorf("Receive after Close: %v", err)
			}
			if err := closer.Send([][]byte{numbered(1, 100)}); !errors.Is(err, net.ErrClosed) {
				t.Errorf("Send after Close: %v", err)
			}
		}
	})
}

func TestEndpoint_CloseEndsLinksAndFreesThePort(t *testing.T) {
	onBoth(t, func(t *testing.T, scheme string) {
		from, to := listen(t), listen(t)
		dialled, _ := connect(t, from, to, scheme+to.Addr().String())
		to.Close()
		if _, err := dialled.Receive(); err != io.EOF {
			t.Errorf("the peer got %v, want EOF", err)
		}
		if _, err := to.Accept(t.Context()); !errors.Is(err, net.ErrClosed) {
			t.Errorf("Accept after Close: %v", err)
		}
		if _, err := from.Dial(t.Context(), scheme+to.Addr().String()); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("dialling a closed port: %v", err)
		}
		listenAt(t, to.Addr().String())
	})
}

func TestSecrets_AnySharedOneConnects(t *testing.T) {
	rings := [][]string{{oldSecret}, {oldSecret, newSecret}, {newSecret, oldSecret}, {otherSecret, oldSecret}}
	onBoth(t, func(t *testing.T, scheme string) {
		for _, ours := range rings {
			for _, theirs := range rings {
				to := listen(t, theirs...)
				dialled, accepted := connect(t, listen(t, ours...), to, fmt.Sprintf("%slocalhost:%d", scheme, to.port()))
				exchange(t, dialled, accepted)
				if log := to.log.String(); log != "" {
					t.Errorf("%q to %q logged %s", ours, theirs, log)
				}
			}
		}
	})
}

func TestSecrets_WrongOneIsRefusedAndLoggedOnce(t *testing.T) {
	onBoth(t, func(t *testing.T, scheme string) {
		for _, pair := range [][2]string{{oldSecret, otherSecret}, {"", oldSecret}, {oldSecret, ""}} {
			from, to := listen(t, pair[0]), listen(t, pair[1])
			for range 2 {
				if _, err := from.Dial(t.Context(), scheme+to.Addr().String()); !errors.Is(err, ErrWrongSecret) {
					t.Fatalf("%q: got %v", pair, err)
				}
			}
			to.Close() // waits for its handshakes
			log := to.log.String()
			if strings.Count(log, "wrong secret") != 1 || !strings.Contains(log, "127.0.0.1") || strings.Contains(log, oldSecret) {
				t.Errorf("%q: the log is %q", pair, log)
			}
			if len(to.accepted) != 0 {
				t.Errorf("%q: the caller got a link", pair)
			}
		}
	})
}

func TestSetSecrets_ShutsOutOnlyWhatWasDropped(t *testing.T) {
	onBoth(t, func(t *testing.T, scheme string) {
		from, to := listen(t, oldSecret), listen(t, oldSecret)
		address := scheme + to.Addr().String()
		dialled, accepted := connect(t, from, to, address)
		to.SetSecrets([]string{newSecret, oldSecret})
		exchange(t, dialled, accepted)

		to.SetSecrets([]string{newSecret})
		if _, err := dialled.Receive(); err != io.EOF {
			t.Errorf("the old secret's link gave %v, want EOF", err)
		}
		if _, err := from.Dial(t.Context(), address); !errors.Is(err, ErrWrongSecret) {
			t.Errorf("the old secret gave %v", err)
		}
		from.SetSecrets([]string{oldSecret, newSecret})
		dialled, accepted = connect(t, from, to, address)
		exchange(t, dialled, accepted)
	})
}

func TestNoSecret_KeepsToLoopback(t *testing.T) {
	for _, address := range []string{":0", "0.0.0.0:0", "[::]:0"} {
		if _, err := Listen(address, Options{}); err == nil || !strings.Contains(err.Error(), "needs a cluster secret") {
			t.Errorf("Listen(%q): %v", address, err)
		}
	}
	onBoth(t, func(t *testing.T, scheme string) {
		// Were the check gone, 0.0.0.0 would reach this very endpoint.
		n := listen(t)
		_, err := n.Dial(t.Context(), fmt.Sprintf("%s0.0.0.0:%d", scheme, n.port()))
		if err == nil || !strings.Contains(err.Error(), "needs a cluster secret") {
			t.Errorf("got %v", err)
		}
	})
}

func TestListen_ExplainsAPortInUse(t *testing.T) {
	onlyUDP := testkit.Must(net.ListenPacket("udp", "127.0.0.1:0"))
	defer onlyUDP.Close()
	for _, address := range []string{listen(t).Addr().String(), onlyUDP.LocalAddr().String()} {
		_, err := Listen(address, Options{})
		if !errors.Is(err, syscall.EADDRINUSE) || !strings.Contains(err.Error(), address) || !strings.Contains(err.Error(), "choose another") {
			t.Errorf("got %v", err)
		}
	}
}

func TestDial_GivesUpOnASilentPeer(t *testing.T) {
	tcp, udp, err := bind("127.0.0.1:0", newKeyring(nil))
	if err != nil {
		t.Fatal(err)
	}
	defer tcp.Close()
	defer udp.Close()
	onBoth(t, func(t *testing.T, scheme string) {
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		if _, err := listen(t).Dial(ctx, scheme+tcp.Addr().String()); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
	})
}

func TestRefusalLog_IsBounded(t *testing.T) {
	var l refusalLog
	now, news := time.Now(), 0
	for i := range 1000 {
		if l.isNews(refusal{level: slog.Level(i / 2)}, now) {
			news++
		}
	}
	if news != refusalsPerPeriod || !l.isNews(refusal{}, now.Add(refusalPeriod)) {
		t.Errorf("%d lines in one period, or none in the next", news)
	}
}

func BenchmarkRoundTrip(b *testing.B) {
	for name, scheme := range map[string]string{"websocket": "", "udp": "udp://"} {
		b.Run(name, func(b *testing.B) {
			dialled, accepted := newLink(b, scheme)
			for b.Loop() {
				exchange(b, dialled, accepted)
			}
		})
	}
}
