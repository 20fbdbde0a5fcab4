package lease

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

func TestReadersDoNotStarveAWriter(t *testing.T) {
	table := New(0)
	reader := Request{ID: 1, Member: "a", Term: TermMax}
	writer := Request{ID: 2, Member: "b", Term: TermMax, Exclusive: true, Wait: true}
	late := Request{ID: 3, Member: "c", Term: TermMax, Row: "7", Wait: true}
	want := func(r Request, verdict Verdict) {
		t.Helper()
		if got := table.Acquire(0, r); got.Verdict != verdict {
			t.Fatalf("%+v got %+v, want %s", r, got, verdict)
		}
	}
	want(reader, Granted)
	want(writer, Locked)
	want(late, Locked)
	table.Release(0, Release{ID: reader.ID})
	want(late, Locked)
	want(writer, Granted)
	table.Release(0, Release{ID: writer.ID})
	want(late, Granted)
	want(Request{ID: 4, Term: TermMax, Row: "8", Exclusive: true}, Granted)
}

func TestNextHolderLearnsOfTheLast(t *testing.T) {
	table, written := New(0), version.Vector{9: 4}
	writer := func(id uint64) Request {
		return Request{ID: id, Member: fmt.Sprint(id), Term: time.Second, Exclusive: true}
	}
	table.Acquire(0, writer(1))
	table.Release(0, Release{ID: 1, Frontier: written})
	table.Acquire(0, writer(2))
	third := table.Acquire(2*time.Second, writer(3))
	if third.Verdict != Granted || !third.Frontier.CoversAll(written) || len(third.Debts) != 1 || third.Debts[0].Member != "2" {
		t.Fatalf("after a release and an expiry: %+v", third)
	}
	table.Release(2*time.Second, Release{ID: 3, Settled: third.Debts, Forgone: written})
	if fourth := table.Acquire(2*time.Second, writer(4)); len(fourth.Debts)+len(fourth.Frontier) > 0 {
		t.Fatalf("after a holder went on without them: %+v", fourth)
	}
}

// holder is a simulated one, whose clock runs at its own rate.
type holder struct {
	Request
	rate  float64
	fence int64
	until time.Duration
}

func (h *holder) clock(now time.Duration) time.Duration { return time.Duration(float64(now) * h.rate) }

// world is holders and a home, over a network that loses, repeats and delays messages.
type world struct {
	*rand.Rand
	now      time.Duration
	table    *Table
	holders  []*holder
	inFlight map[time.Duration][]func()
	serial   uint64
	grants   int
	// recover stands in for Recover, and slowest is the least rate of a holder's clock.
	recover func(now time.Duration, fence int64, members []string) *Table
	slowest float64
}

const tick = 50 * time.Millisecond

func (w *world) send(deliver func()) {
	for range []int{0, 1, 1, 1, 1, 1, 1, 2}[w.IntN(8)] {
		at := w.now + tick*time.Duration(1+w.IntN(300)>>(w.IntN(5)*2))
		w.inFlight[at] = append(w.inFlight[at], deliver)
	}
}

func (w *world) act(h *holder) {
	request, sent := h.Request, h.clock(w.now)
	switch {
	case h.fence != 0 && (sent >= h.until || w.IntN(6) == 0):
		if w.IntN(2) == 0 { // or else it has died
			w.send(func() { w.table.Release(w.now, Release{ID: request.ID}) })
		}
		fallthrough
	case h.ID == 0:
		w.serial++
		h.Request = Request{ID: w.serial, Row: []string{"", "1", "2"}[w.IntN(3)], Exclusive: w.IntN(2) == 0, Term: TermMax >> w.IntN(3), Wait: w.IntN(2) == 0}
		h.fence, h.until = 0, 0
	case h.fence != 0:
		w.send(func() {
			if w.table.Renew(w.now, request.ID) {
				w.send(func() {
					if h.ID == request.ID {
						h.until = max(h.until, request.TrustedUntil(sent))
					}
				})
			}
		})
	default:
		w.send(func() {
			if answer := w.table.Acquire(w.now, request); answer.Verdict == Granted {
				w.send(func() {
					if h.ID == request.ID && h.fence == 0 {
						h.fence, h.until, w.grants = answer.Fence, request.TrustedUntil(sent), w.grants+1
					}
				})
			}
		})
	}
}

func (w *world) run() error {
	var past []holder
	for ; w.now < 3*time.Minute; w.now += tick {
		for _, deliver := range w.inFlight[w.now] {
			deliver()
		}
		delete(w.inFlight, w.now)
		if w.IntN(1500) == 0 {
			w.table = w.recover(w.now, w.table.Fence(), nil)
		}
		var trusting []*holder
		for _, h := range w.holders {
			if w.IntN(20) == 0 {
				w.act(h)
			}
			if h.clock(w.now) >= h.until {
				continue
			}
			clash := func(other Request) bool {
				return (h.Exclusive || other.Exclusive) && (h.Row == "" || other.Row == "" || h.Row == other.Row)
			}
			if slices.ContainsFunc(trusting, func(other *holder) bool { return clash(other.Request) }) {
				return fmt.Errorf("at %v, %+v is not alone", w.now, h)
			}
			trusting = append(trusting, h)
			if slices.ContainsFunc(past, func(p holder) bool { return p.ID == h.ID }) {
				continue
			}
			if slices.ContainsFunc(past, func(p holder) bool { return clash(p.Request) && p.fence >= h.fence }) {
				return fmt.Errorf("at %v, the fence of %+v has not grown", w.now, h)
			}
			past = append(past, *h)
		}
	}
	return nil
}

func simulate(seeds uint64, change func(*world)) (grants int, err error) {
	for seed := range seeds {
		w := &world{Rand: rand.New(rand.NewPCG(seed, 7)), table: New(0), inFlight: map[time.Duration][]func(){}, recover: Recover, slowest: 0.95}
		change(w)
		for range 2 + w.IntN(4) {
			w.holders = append(w.holders, &holder{rate: w.slowest + w.Float64()/10})
		}
		if err := w.run(); err != nil {
			return grants, fmt.Errorf("seed %d: %w", seed, err)
		}
		grants += w.grants
	}
	return grants, nil
}

func TestSimulatedHoldersExcludeEachOther(t *testing.T) {
	grants, err := simulate(300, func(*world) {})
	if err != nil || grants < 3000 {
		t.Fatalf("after %d grants: %v", grants, err)
	}
}

func TestSimulationNoticesBrokenRules(t *testing.T) {
	for name, change := range map[string]func(*world){
		"a restarted home grants at once": func(w *world) {
			w.recover = func(_ time.Duration, fence int64, _ []string) *Table { return New(fence) }
		},
		"fences start again": func(w *world) {
			w.recover = func(now time.Duration, _ int64, members []string) *Table { return Recover(now, 0, members) }
		},
		"clocks run at half speed": func(w *world) { w.slowest = 0.5 },
	} {
		if _, err := simulate(300, change); err == nil {
			t.Errorf("nothing was noticed when %s", name)
		}
	}
}
