package scsp

import (
	"errors"
	"fmt"
	"hash/fnv"
	"slices"
	"testing"
	"time"

	"github.com/rowcast/rowcast/scsp/internal/packet"
)

var hostile = faults{loss: 0.2, duplication: 0.1, delay: 5 * ms, jitter: 20 * ms}

func TestSession_AlignsInFourRoundTripsWithoutATimer(t *testing.T) {
	p := newPair(t, 1, Config{}, faults{delay: ms}).align()
	if p.now > 8*ms || p.a.Peer() != "b" || !p.a.Extended() {
		t.Errorf("aligned after %v with %q, extended %v", p.now, p.a.Peer(), p.a.Extended())
	}
	wantEvents(t, p.a, "up aligned")
	wantEvents(t, p.b, "up aligned")
}

func TestSession_MeetsALateNeighbourAtOnce(t *testing.T) {
	p := newPair(t, 1, Config{Reliable: true}, faults{delay: ms})
	p.a.Drain(0) // its Hello finds nobody
	p.now = 5 * ms
	p.align()
	if p.now > 15*ms {
		t.Errorf("aligned after %v", p.now)
	}
}

func TestSession_LoneRecordLeavesInTheNextDrain(t *testing.T) {
	p := newPair(t, 1, Config{}, faults{}).align()
	p.a.Flood(numbered(1, 20))
	packets := p.a.Drain(p.now).Packets
	if len(packets) != 1 || len(mustDecode(t, packets[0]).Records) != 1 {
		t.Fatalf("sent %d packets", len(packets))
	}
}

func TestSession_OrderAndFragmentsOverAHostileNetwork(t *testing.T) {
	for seed := range uint64(40) {
		cfg := Config{PacketBytesMax: 256 + 37*int(seed), WindowBytesMax: 32 << 10}
		p := newPair(t, seed, cfg, hostile)
		p.seen = func(e *end, _ Work) {
			if held := max(e.sender.heldBytes, e.receiver.earlyBytes); held > cfg.WindowBytesMax {
				t.Fatalf("seed %d: %d bytes held", seed, held)
			}
		}
		var want []Record
		for n := range 150 {
			want = append(want, numbered(n, p.random.IntN(1<<p.random.IntN(16))))
			p.a.Flood(want[n])
			p.b.Flood(want[n])
			if n%20 == 19 {
				p.runFor(30 * ms)
			}
		}
		p.deliver(len(want))
		p.runUntil("the way back", func() bool { return p.b.Backlog() == 0 })
		wantRecords(t, p.a.records, want)
		wantRecords(t, p.b.records, want)
		wantEvents(t, p.a, "up aligned")
		if c := p.a.Counters(); c.Resends == 0 || c.RTT < 10*ms || c.RTT > 100*ms {
			t.Errorf("seed %d: %d resends at a round trip of %v", seed, c.Resends, c.RTT)
		}
	}
}

func TestSession_SameSeedSamePackets(t *testing.T) {
	run := func(plain bool) uint64 {
		p, hash := newPair(t, 7, Config{Plain: plain}, hostile), fnv.New64a()
		p.tap = func(encoded []byte) { hash.Write(encoded) }
		p.a.offers, p.b.offers = summaries("a", 500), summaries("b", 500)
		p.align()
		return hash.Sum64()
	}
	for _, plain := range []bool{false, true} {
		if first, second := run(plain), run(plain); first != second {
			t.Errorf("plain %v: two runs differ", plain)
		}
	}
}

// Each record names the adjacency in which it was flooded, and its place there. Meanwhile the
// sides abort and restart, and packets of the past come back.
func TestSession_AdjacenciesNeverMix(t *testing.T) {
	for seed := range uint64(60) {
		p := newPair(t, seed, Config{}, hostile)
		var past [][]byte
		p.tap = func(encoded []byte) { past = append(past, encoded) }
		var sending, sent, receiving, received, delivered int
		p.seen = func(e *end, w Work) {
			if w.Up && e == p.a {
				sending, sent = sending+1, 0
			} else if w.Up {
				received = 0
			}
			for _, r := range w.Records {
				var adjacency int
				if _, err := fmt.Sscan(r.Key, &adjacency); err != nil {
					t.Fatal(err)
				}
				if int(r.Sequence) != received || received == 0 && adjacency <= receiving || received > 0 && adjacency != receiving {
					t.Fatalf("seed %d: record %d of adjacency %d came after %d of %d", seed, r.Sequence, adjacency, received, receiving)
				}
				receiving, received, delivered = adjacency, received+1, delivered+1
			}
		}
		for step := range uint32(200) {
			victim := []**end{&p.a, &p.b}[p.random.IntN(2)]
			switch p.random.IntN(40) {
			case 0:
				(*victim).abort(nil)
			case 1:
				*victim = newEnd(t, (*victim).cfg.ID, 1000*(step+1), Config{})
			}
			p.runFor(20 * ms)
			_ = (*victim).Receive(p.now, past[p.random.IntN(len(past))])
			if p.a.announced {
				p.a.Flood(Record{Summary: Summary{Key: fmt.Sprint(sending), Sequence: int32(sent)}, Data: make([]byte, 2000)})
				sent++
			}
		}
		p.runUntil("recovery", func() bool {
			return p.a.State() == Aligned && p.b.State() == Aligned && p.a.Backlog() == 0 && p.a.hello.epoch == p.b.hello.peerEpoch
		})
		if sending < 2 || delivered == 0 {
			t.Errorf("seed %d: only %d adjacencies and %d records", seed, sending, delivered)
		}
	}
}

func TestSession_ReplayedPacketsChangeNothing(t *testing.T) {
	p := newPair(t, 1, Config{}, faults{delay: ms})
	var past [][]byte
	p.tap = func(encoded []byte) { past = append(past, encoded) }
	for n := range 2 {
		p.a.abort(nil)
		p.align().a.Flood(numbered(n, 10))
		p.deliver(n + 1)
	}
	for _, encoded := range slices.Clone(past) {
		_, _ = p.a.Receive(p.now, encoded), p.b.Receive(p.now, encoded)
		p.runFor(5 * ms)
	}
	wantRecords(t, p.b.records, []Record{numbered(0, 10), numbered(1, 10)})
	wantEvents(t, p.b, "up aligned down up aligned")
}

func TestSession_RestartShowsAsDown(t *testing.T) {
	for _, seed := range []uint32{200, 7} { // its earlier seed, and a new one
		p := newPair(t, 1, Config{}, faults{delay: ms}).align()
		p.runFor(10 * ms)
		p.b = newEnd(t, "b", seed, Config{})
		start := p.now
		p.align()
		if p.now-start > 20*ms {
			t.Errorf("seed %d: aligned again after %v", seed, p.now-start)
		}
		wantEvents(t, p.a, "up aligned down up aligned")
	}
}

func TestSession_FloodBeforeDownIsSeenIsDropped(t *testing.T) {
	p := newPair(t, 1, Config{}, faults{}).align()
	p.a.Flood(numbered(1, 10))
	p.a.abort(nil)
	p.a.Flood(numbered(2, 10))
	p.align().a.Flood(numbered(3, 10))
	p.deliver(1)
	wantRecords(t, p.b.records, []Record{numbered(3, 10)})
}

func TestSession_KeepsLinksBusyWithoutFloodingThem(t *testing.T) {
	const rate, size = 2 << 20, 16 << 20
	for _, c := range []struct {
		name            string
		faults          faults
		useMin, sentMax float64
	}{
		{"deep queue", faults{queueMax: 100 * ms}, 0.8, 1.25},
		{"shallow queue", faults{queueMax: 5 * ms}, 0.7, 1.6},
		{"a fifth lost", faults{queueMax: 100 * ms, loss: 0.2}, 0.5, 1.6},
	} {
		c.faults.delay, c.faults.bytesPerSecond = 20*ms, rate
		p := newPair(t, 1, Config{}, c.faults).align()
		start := p.now
		p.a.Flood(Record{Data: make([]byte, size)})
		p.deliver(1)
		use := size / (p.now - start).Seconds() / rate
		sent := float64(p.a.Counters().CSURequest.SentBytes) / size
		t.Logf("%s: data fills %.0f%% of the link; %.2f bytes sent for each", c.name, 100*use, sent)
		if use < c.useMin || sent > c.sentMax || p.a.Counters().Resends == 0 {
			t.Errorf("%s: want at least %v and at most %v, with resends", c.name, c.useMin, c.sentMax)
		}
	}
}

func TestSession_DataIsASignOfLife(t *testing.T) {
	cfg := Config{Reliable: true, PacketBytesMax: packet.BytesMax}
	p := newPair(t, 1, cfg, faults{delay: ms, bytesPerSecond: 50_000}).align()
	p.a.Flood(numbered(1, 3<<20)) // the next Hello waits a minute behind it
	p.deliver(1)
	wantEvents(t, p.b, "up aligned")
	if resends := p.a.Counters().Resends; resends > 0 || p.now < time.Minute {
		t.Errorf("%d resends in %v", resends, p.now)
	}
}

func TestSession_ResendsBackOffAndGiveUp(t *testing.T) {
	p := newPair(t, 1, Config{Timers: Timers{CSUResendMax: 4}}, faults{delay: ms}).align()
	var times []time.Duration
	p.tap = func(encoded []byte) {
		if mustDecode(t, encoded).Type == packet.CSURequest {
			times = append(times, p.now)
		}
	}
	p.a.Flood(numbered(0, 10))
	p.deliver(1)
	p.a.mute, times = true, nil
	p.a.Flood(numbered(1, 10))
	p.runUntil("giving up", func() bool { return p.a.State() < Aligned })
	start := times[0]
	for i := range times {
		times[i] -= start
	}
	if want := []time.Duration{0, 27 * ms, 81 * ms, 189 * ms, 405 * ms}; !slices.Equal(times, want) {
		t.Errorf("sent at %v, want %v", times, want)
	}
	wantError(t, p.a.errs, "none of 4 resends")
}

func TestSession_GapOnAReliableTransportEndsTheAdjacency(t *testing.T) {
	p := newPair(t, 1, Config{Reliable: true}, faults{}).align()
	p.a.Flood(numbered(1, 2000))
	if err := p.b.Receive(p.now, p.a.Drain(p.now).Packets[1]); !errors.Is(err, errGap) {
		t.Fatalf("got %v", err)
	}
	p.align()
	wantEvents(t, p.a, "up aligned down up aligned")
}

func TestSession_RecordOverTheLimitEndsTheAdjacency(t *testing.T) {
	for _, strict := range []ID{"a", "b"} {
		p := newPair(t, 1, Config{}, faults{delay: ms})
		refuser := map[ID]*end{"a": p.a, "b": p.b}[strict]
		refuser.cfg.RecordBytesMax = 5000
		p.align().a.Flood(numbered(1, 5000))
		p.deliver(1)
		p.a.Flood(numbered(2, 5001))
		p.a.Flood(numbered(3, 1))
		p.runFor(time.Second)
		wantRecords(t, p.b.records, []Record{numbered(1, 5000)})
		wantEvents(t, p.a, "up aligned down up aligned")
		wantError(t, refuser.errs, "raise RecordBytesMax")
	}
}

func TestSession_ClaimedLengthReservesNothing(t *testing.T) {
	var r streamReceiver
	for i := range uint32(3) {
		if _, err := r.join(numbered(1, 100), 1<<29-100*i, 1<<30); err != nil {
			t.Fatal(err)
		}
	}
	if got := cap(r.partial.Data); got > 4*300 {
		t.Errorf("300 bytes arrived and %d are reserved", got)
	}
	if _, err := r.join(numbered(1, 100), 5, 1<<30); !errors.Is(err, errBadFragment) {
		t.Errorf("a fragment that changes the length gave %v", err)
	}
}

func TestSession_RequestListIsBounded(t *testing.T) {
	const count, listMax = 5000, 100
	for _, f := range []faults{{delay: ms}, hostile} {
		p := newPair(t, 1, Config{RequestListMax: listMax}, f)
		p.a.offers, p.b.offers = summaries("a", count), summaries("b", count)
		p.seen = func(e *end, _ Work) {
			if length := len(e.requests.list); length > listMax+1200/12 {
				t.Fatalf("the request list has %d entries", length)
			}
		}
		p.a.holdAnswer = true
		p.runFor(time.Minute)
		if p.b.State() != Summarizing || len(p.b.requests.list) <= listMax {
			t.Fatalf("without answers b is %v with %d requests", p.b.State(), len(p.b.requests.list))
		}
		p.a.holdAnswer = false
		p.align()
		var want []Record
		for _, summary := range p.a.offers {
			want = append(want, Record{Summary: summary, Data: []byte(summary.Key)})
		}
		wantRecords(t, p.b.records, want)
		wantEvents(t, p.b, "up aligned")
	}
}

func TestSession_FallsBackToThePlainRFC(t *testing.T) {
	for seed := range uint64(20) {
		p := newPair(t, seed, Config{}, faults{loss: 0.15, delay: 5 * ms})
		plain := []*end{p.a, p.b}[seed%2]
		plain.cfg.Plain = true
		p.tap = func(encoded []byte) {
			sent := mustDecode(t, encoded)
			if len(sent.Extensions) > 0 && (sent.Type != packet.Hello || ID(sent.Sender) == plain.cfg.ID) {
				t.Fatalf("%s sent an extension in a %v", sent.Sender, sent.Type)
			}
		}
		p.a.offers = summaries("a", 1000)
		p.align().a.Flood(numbered(1, 5000))
		p.a.Flood(numbered(2, 50))
		p.deliver(1001)
		got := map[Summary]bool{}
		for _, r := range p.b.records {
			got[r.Summary] = true
		}
		if len(got) != 1001 || !got[numbered(2, 0).Summary] || p.a.Counters().Resends+p.b.Counters().Resends == 0 {
			t.Errorf("seed %d: %d distinct records, counters %+v", seed, len(got), p.a.Counters())
		}
		wantError(t, p.a.errs, "takes no fragments")
	}
}

func TestSession_OverlongKeyIsReported(t *testing.T) {
	p := newPair(t, 1, Config{}, faults{delay: ms})
	p.a.offers = []Summary{{Key: string(make([]byte, 256))}}
	p.runUntil("the report", func() bool { return len(p.a.errs) > 0 })
	wantError(t, p.a.errs, "a key of 256 bytes")
	p.a.offers = nil
	p.align()
}

func TestConfig_NamesWhatIsWrong(t *testing.T) {
	for want, cfg := range map[string]Config{
		"ID must":        {},
		"0xFF":           {ID: "\xff\xff"},
		"PacketBytesMax": {ID: "a", PacketBytesMax: 1 << 16},
		"WindowBytesMax": {ID: "a", WindowBytesMax: 100},
		"HelloInterval":  {ID: "a", Timers: Timers{HelloInterval: -time.Second}},
	} {
		_, err := NewSession(cfg)
		wantError(t, []error{err}, want)
	}
}

func BenchmarkSession_Reliable(b *testing.B) {
	for _, size := range []int{100, 64 << 10, 64 << 20} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			p := newPair(b, 1, Config{Reliable: true, PacketBytesMax: packet.BytesMax}, faults{}).align()
			r := numbered(1, size)
			b.SetBytes(int64(size))
			for b.Loop() {
				p.a.Flood(r)
				p.deliver(1)
				p.b.records = p.b.records[:0]
			}
		})
	}
}
