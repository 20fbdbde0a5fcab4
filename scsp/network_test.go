package scsp

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"sort"
	"strings"
	"testing"
	"time"

	"github.com/rowcast/rowcast/scsp/internal/packet"
)

const ms = time.Millisecond

// faults describe a simulated network. The zero value delivers at once and in order.
type faults struct {
	loss, duplication float64
	delay, jitter     time.Duration
	bytesPerSecond    int           // of each sender; zero is unlimited
	queueMax          time.Duration // a longer queue drops packets; zero is unlimited
}

// network is a seeded simulation in virtual time.
type network struct {
	faults
	t         testing.TB
	random    *rand.Rand
	now       time.Duration
	flights   []flight // by time of arrival
	busyUntil map[ID]time.Duration
	drain     func() (deadline time.Duration)
}

type flight struct {
	at      time.Duration
	deliver func()
}

func newNetwork(t testing.TB, seed uint64, f faults) *network {
	return &network{faults: f, t: t, random: rand.New(rand.NewPCG(seed, 0)), busyUntil: map[ID]time.Duration{}}
}

func (n *network) carry(from ID, size int, deliver func()) {
	leaves := max(n.now, n.busyUntil[from])
	if n.queueMax > 0 && leaves-n.now > n.queueMax {
		return
	}
	if n.bytesPerSecond > 0 {
		leaves += time.Duration(size) * time.Second / time.Duration(n.bytesPerSecond)
		n.busyUntil[from] = leaves
	}
	for again := n.random.Float64() >= n.loss; again; again = n.random.Float64() < n.duplication {
		at := leaves + n.delay + time.Duration(n.random.Float64()*float64(n.jitter))
		i := sort.Search(len(n.flights), func(i int) bool { return n.flights[i].at > at })
		n.flights = slices.Insert(n.flights, i, flight{at, deliver})
	}
}

// runUntil drains only when a packet arrives or a deadline comes, so a missing deadline shows.
func (n *network) runUntil(what string, done func() bool) {
	n.t.Helper()
	for limit := n.now + 20*time.Minute; ; {
		next := n.drain()
		if done() {
			return
		}
		if len(n.flights) > 0 {
			next = min(next, n.flights[0].at)
		}
		n.now = max(n.now, next)
		if n.now > limit {
			n.t.Fatalf("never happened: %s", what)
		}
		for len(n.flights) > 0 && n.flights[0].at <= n.now {
			f := n.flights[0]
			n.flights = n.flights[1:]
			f.deliver()
		}
	}
}

func (n *network) runFor(d time.Duration) {
	end := n.now + d
	n.runUntil("time passing", func() bool { return n.now >= end })
}

// end is a session and a caller who offers some summaries and wants all of the neighbour's.
type end struct {
	*Session
	offers     []Summary
	offered    int
	holdAnswer bool
	solicited  []Summary
	records    []Record
	events     []string
	errs       []error
	mute       bool // its packets vanish
}

func (e *end) handle(w Work) {
	if w.Down {
		e.events, e.solicited = append(e.events, "down"), nil
	}
	if w.Up {
		e.events, e.offered = append(e.events, "up"), 0
	}
	if w.Aligned {
		e.events = append(e.events, "aligned")
	}
	if w.Err != nil {
		e.errs = append(e.errs, w.Err)
	}
	if w.NeedSummaries {
		page := e.offers[e.offered:min(e.offered+100, len(e.offers))]
		e.offered += len(page)
		e.Summarize(page, e.offered < len(e.offers))
	}
	if len(w.Summaries) > 0 {
		e.Solicit(w.Summaries)
	}
	e.solicited = append(e.solicited, w.Solicited...)
	for !e.holdAnswer && len(e.solicited) > 0 {
		e.Answer([]Record{{Summary: e.solicited[0], Data: []byte(e.solicited[0].Key)}})
		e.solicited = e.solicited[1:]
	}
	e.records = append(e.records, w.Records...)
}

// pair is two sessions, "a" and "b", on one link. The master is b.
type pair struct {
	*network
	a, b *end
	tap  func(encoded []byte) // sees every packet sent
	seen func(e *end, w Work)
}

func newEnd(t testing.TB, id ID, seed uint32, cfg Config) *end {
	t.Helper()
	cfg.ID, cfg.Seed = id, seed
	s, err := NewSession(cfg)
	if err != nil {
		t.Fatal(err)
	}
	return &end{Session: s}
}

func newPair(t testing.TB, seed uint64, cfg Config, f faults) *pair {
	p := &pair{network: newNetwork(t, seed, f), a: newEnd(t, "a", 100, cfg), b: newEnd(t, "b", 200, cfg)}
	p.drain = func() time.Duration { return min(p.drainEnd(p.a, &p.b), p.drainEnd(p.b, &p.a)) }
	return p
}

func (p *pair) drainEnd(e *end, to **end) time.Duration {
	for {
		w := e.Drain(p.now)
		if p.seen != nil {
			p.seen(e, w)
		}
		for _, encoded := range w.Packets {
			if len(encoded) > e.cfg.PacketBytesMax {
				p.t.Fatalf("a packet of %d bytes exceeds the limit", len(encoded))
			}
			if p.tap != nil {
				p.tap(encoded)
			}
			if !e.mute {
				p.carry(e.cfg.ID, len(encoded), func() { _ = (*to).Receive(p.now, encoded) })
			}
		}
		queued := len(e.outbox.records)
		e.handle(w)
		if !w.NeedSummaries && len(w.Summaries) == 0 && len(e.outbox.records) == queued {
			return w.Deadline
		}
	}
}

func (p *pair) align() *pair {
	p.t.Helper()
	p.runUntil("alignment", func() bool { return p.a.State() == Aligned && p.b.State() == Aligned })
	return p
}

func (p *pair) deliver(records int) {
	p.t.Helper()
	p.runUntil("delivery", func() bool { return len(p.b.records) >= records && p.a.Backlog() == 0 })
}

func summaries(originator ID, count int) []Summary {
	list := make([]Summary, count)
	for i := range list {
		list[i] = Summary{Key: fmt.Sprint("k", i), Originator: originator, Sequence: 1}
	}
	return list
}

// numbered returns a record whose data shows any shift or mix-up of its bytes.
func numbered(n, size int) Record {
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(n + i + i>>8)
	}
	return Record{Summary: Summary{Key: "m", Originator: "a", Sequence: int32(n)}, Data: data}
}

func wantRecords(t *testing.T, got, want []Record) {
	t.Helper()
	if len(got) != len(want) {
		t.Fatalf("got %d records, want %d", len(got), len(want))
	}
	for i := range want {
		if got[i].Summary != want[i].Summary || !bytes.Equal(got[i].Data, want[i].Data) {
			t.Fatalf("record %d is %v of %d bytes, want %v of %d",
				i, got[i].Summary, len(got[i].Data), want[i].Summary, len(want[i].Data))
		}
	}
}

func wantEvents(t *testing.T, e *end, want string) {
	t.Helper()
	if got := strings.Join(e.events, " "); got != want {
		t.Errorf("%s saw %q, want %q (errors: %v)", e.cfg.ID, got, want, e.errs)
	}
}

func wantError(t *testing.T, errs []error, text string) {
	t.Helper()
	if !strings.Contains(fmt.Sprint(errs), text) {
		t.Errorf("errors %v do not mention %q", errs, text)
	}
}

func mustDecode(t testing.TB, encoded []byte) packet.Packet {
	t.Helper()
	p, err := packet.Decode(encoded)
	if err != nil {
		t.Fatal(err)
	}
	return p
}
