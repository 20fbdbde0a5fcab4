// Package lease decides who holds the locks of one table. It has no goroutine,
// socket or clock: times are those of the caller's monotonic clock.
package lease

import (
	"maps"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

const (
	// TermMax is the longest that a lease lasts without renewal, and TermMin the shortest.
	TermMax = 10 * time.Second
	TermMin = 100 * time.Millisecond
	// Recovery outlasts every lease that an earlier home may have granted.
	Recovery = TermMax + TermMax/marginDivisor
	// AskInterval is how often a waiting request must be repeated to keep its place.
	AskInterval = time.Second

	// The home keeps a lease a tenth longer than its holder trusts it, since their clocks may run at different rates.
	marginDivisor = 10
	placeKept     = 3 * AskInterval
	// requestsMax bounds the leases and waiting requests of one table.
	requestsMax = 4096
)

// Request asks for a lock. Repeating it does no harm.
type Request struct {
	ID uint64 `json:"id"`
	// Member is the key of the holder's node in the registry.
	Member string `json:"member"`
	// Row is a row's key as text, or empty for the whole table.
	Row       string        `json:"row,omitempty"`
	Exclusive bool          `json:"exclusive,omitempty"`
	Term      time.Duration `json:"term"`
	// Wait takes a place in the queue if the lock is not free.
	Wait bool `json:"wait,omitempty"`
}

// TrustedUntil is when the holder stops trusting a lease, if it sent the request
// that granted or renewed it at a time on its own clock.
func (r Request) TrustedUntil(sent time.Duration) time.Duration { return sent + r.term() }

func (r Request) term() time.Duration { return min(r.Term, TermMax) }

func (r Request) clashes(other Request) bool {
	return (r.Exclusive || other.Exclusive) && overlap(r.Row, other.Row)
}

func overlap(a, b string) bool { return a == "" || b == "" || a == b }

// Verdict is what became of a Request. It is sent.
type Verdict string

// The verdicts.
const (
	Granted    Verdict = "granted"
	Locked     Verdict = "locked"     // another holds the lock, or is ahead in the queue
	Recovering Verdict = "recovering" // leases of an earlier home may still be trusted
	Full       Verdict = "full"       // there are too many requests
)

// Answer is the home's reply to a Request.
type Answer struct {
	Verdict Verdict `json:"verdict"`
	// Blocker is the member that is in the way.
	Blocker string `json:"blocker,omitempty"`
	// Fence is greater than that of every earlier grant.
	Fence int64 `json:"fence,omitempty"`
	// Frontier covers the writes of the holders that have released, and Debts name the others.
	Frontier version.Vector `json:"frontier,omitempty"`
	Debts    []Debt         `json:"debts,omitempty"`
}

// Debt says that a member may have written under a lock that it never released.
type Debt struct {
	Member string `json:"member"`
	Row    string `json:"row,omitempty"`
	// Serial tells it from a later debt of the same member.
	Serial int64 `json:"serial"`
}

// Release gives up a lease, or a place in the queue.
type Release struct {
	ID uint64 `json:"id"`
	// Frontier covers what the holder wrote, unless Unsure says that it could not find out.
	Frontier version.Vector `json:"frontier,omitempty"`
	Unsure   bool           `json:"unsure,omitempty"`
	// Settled are the debts that the home may forget: Frontier covers their writes, or the holder went
	// on without them. Forgone is the part of the grant's frontier that the holder went on without.
	Settled []Debt         `json:"settled,omitempty"`
	Forgone version.Vector `json:"forgone,omitempty"`
}

type entry struct {
	Request
	expires time.Duration
	fence   int64
}

// Table is the locks of one table, at its home.
type Table struct {
	opens    time.Duration
	fence    int64
	leases   []entry
	queue    []entry
	frontier version.Vector
	debts    map[string]Debt
	serial   int64 // of the latest debt
}

// New returns the locks of a table that never had a home. Its fences are above a number.
func New(fence int64) *Table { return &Table{fence: fence, debts: map[string]Debt{}} }

// Recover returns the locks of a table whose earlier leases are not known: any of
// the members may hold one, or have written under one.
func Recover(now time.Duration, fence int64, members []string) *Table {
	t := New(fence)
	t.opens = now + Recovery
	for _, member := range members {
		t.owe(Request{Member: member})
	}
	return t
}

// Fence is the greatest that has been used.
func (t *Table) Fence() int64 { return t.fence }

// Acquire grants a request if it clashes with no lease and with no request ahead
// of it, so that readers cannot starve a writer.
func (t *Table) Acquire(now time.Duration, r Request) Answer {
	if t.Renew(now, r.ID) {
		return t.grant(t.leases[index(t.leases, r.ID)])
	}
	place := index(t.queue, r.ID)
	ahead := t.queue
	if place >= 0 {
		ahead = t.queue[:place]
	} else if len(t.leases)+len(t.queue) >= requestsMax {
		return Answer{Verdict: Full}
	}
	refusal := t.refusal(now, r, ahead)
	if refusal.Verdict != "" && r.Wait {
		if waiting := (entry{Request: r, expires: now + placeKept}); place >= 0 {
			t.queue[place] = waiting
		} else {
			t.queue = append(t.queue, waiting)
		}
		return refusal
	}
	if place >= 0 {
		t.queue = slices.Delete(t.queue, place, place+1)
	}
	if refusal.Verdict != "" {
		return refusal
	}
	t.fence++
	granted := entry{Request: r, expires: expiry(now, r), fence: t.fence}
	t.leases = append(t.leases, granted)
	return t.grant(granted)
}

func (t *Table) refusal(now time.Duration, r Request, ahead []entry) Answer {
	if now < t.opens {
		return Answer{Verdict: Recovering}
	}
	for _, others := range [][]entry{t.leases, ahead} {
		for _, other := range others {
			if r.clashes(other.Request) {
				return Answer{Verdict: Locked, Blocker: other.Member}
			}
		}
	}
	return Answer{}
}

func (t *Table) grant(e entry) Answer {
	answer := Answer{Verdict: Granted, Fence: e.fence, Frontier: t.frontier.Join(nil)}
	for _, member := range slices.Sorted(maps.Keys(t.debts)) {
		if debt := t.debts[member]; overlap(debt.Row, e.Row) {
			answer.Debts = append(answer.Debts, debt)
		}
	}
	return answer
}

func expiry(now time.Duration, r Request) time.Duration {
	return now + r.term() + r.term()/marginDivisor
}

func index(entries []entry, id uint64) int {
	return slices.IndexFunc(entries, func(e entry) bool { return e.ID == id })
}

// Renew extends a lease, unless it has ended.
func (t *Table) Renew(now time.Duration, id uint64) bool {
	t.expire(now)
	i := index(t.leases, id)
	if i >= 0 {
		t.leases[i].expires = expiry(now, t.leases[i].Request)
	}
	return i >= 0
}

// Release ends a lease or a wait. The holder has stopped trusting the lease before it sends this.
func (t *Table) Release(now time.Duration, r Release) {
	t.expire(now)
	t.queue = slices.DeleteFunc(t.queue, func(e entry) bool { return e.ID == r.ID })
	i := index(t.leases, r.ID)
	if i < 0 {
		return
	}
	if r.Unsure {
		t.end(t.leases[i])
	} else {
		maps.DeleteFunc(t.debts, func(_ string, debt Debt) bool { return slices.Contains(r.Settled, debt) })
		maps.DeleteFunc(t.frontier, func(origin version.Origin, seq uint32) bool { return r.Forgone[origin] == seq })
		t.frontier.Add(r.Frontier.Dots()...)
	}
	t.leases = slices.Delete(t.leases, i, i+1)
}

func (t *Table) expire(now time.Duration) {
	t.queue = slices.DeleteFunc(t.queue, func(e entry) bool { return e.expires <= now })
	t.leases = slices.DeleteFunc(t.leases, func(e entry) bool {
		if e.expires <= now {
			t.end(e)
		}
		return e.expires <= now
	})
}

// end takes note of a lease that ended without a release, so that nobody knows what was written
// under it.
func (t *Table) end(e entry) {
	if e.Exclusive {
		t.owe(e.Request)
	}
}

func (t *Table) owe(r Request) {
	if earlier, owes := t.debts[r.Member]; owes && earlier.Row != r.Row {
		r.Row = ""
	}
	t.serial++
	t.debts[r.Member] = Debt{Member: r.Member, Row: r.Row, Serial: t.serial}
}

// NextChange is the soonest after now that a refused request may be granted with no release.
func (t *Table) NextChange(now time.Duration) time.Duration {
	next := now + AskInterval
	if t.opens > now {
		next = min(next, t.opens)
	}
	for _, e := range slices.Concat(t.leases, t.queue) {
		next = min(next, e.expires)
	}
	return next
}

// Held counts the leases.
func (t *Table) Held(now time.Duration) (exclusive, shared int) {
	t.expire(now)
	for _, e := range t.leases {
		if e.Exclusive {
			exclusive++
		}
	}
	return exclusive, len(t.leases) - exclusive
}
