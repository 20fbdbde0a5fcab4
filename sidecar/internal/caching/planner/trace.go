// Package planner finds a table's best strategy by replaying its recent reads
// and writes under each. It reads no clock and starts no goroutine.
package planner

import (
	"cmp"
	"math"
	"slices"
	"sync"
	"time"
)

// DefaultTraceEvents is how many events a trace keeps unless told otherwise.
const DefaultTraceEvents = 500

// Event is a read of one row at this node, or a write to it anywhere.
type Event struct {
	// At is when it began, counted from any moment that the whole trace shares.
	At time.Duration
	// Key is a hash of the row's key.
	Key uint32
	// Bytes is the row's size: 0 for one that is absent or deleted.
	Bytes int
	Write bool
	// Remote marks a write made at another node, or a read that had to ask one.
	Remote bool
	// Delay is how long a read took, or a write took to be committed here; 0 if
	// unknown. Writes that end at one moment came in one cut.
	Delay time.Duration
	// Idle is how long before a read its row was last read, and Age how long before
	// it ttl would have fetched the row. Both are 0 if no earlier read is known.
	Idle, Age time.Duration
}

const (
	// These bound the samples of rows: how many are kept, how many bytes of each, and how
	// often they are renewed.
	samplesMax, sampleBytesMax, sampleTime = 8, 4096, time.Second
	// keysPerEvent sizes a generation of the keys whose last reads are remembered.
	keysPerEvent = 4
)

// Trace keeps one table's latest events. It is safe for concurrent use.
type Trace struct {
	limit int

	mu sync.Mutex
	// Reads and writes are kept apart, since other nodes ask for the writes alone.
	reads, writes ring
	lastReads     [2]map[uint32]lastRead
	demand        float64
	demandAt      time.Duration
	samples       [samplesMax]sample
}

type lastRead struct{ at, fetchedAt time.Duration }

type sample struct {
	row []byte
	at  time.Duration
}

// NewTrace returns a trace of so many events, or of DefaultTraceEvents for zero.
func NewTrace(events int) *Trace { return &Trace{limit: cmp.Or(events, DefaultTraceEvents)} }

// Limit is how many events it has at most.
func (t *Trace) Limit() int { return t.limit }

// AddWrite records a write, and takes its size from the row.
func (t *Trace) AddWrite(e Event, row []byte) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e.Write = true
	t.add(&t.writes, e, row)
}

// AddRead records a read of a table whose rows would be trusted for ttl.
func (t *Trace) AddRead(e Event, row []byte, ttl time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	last, known := t.lastReads[0][e.Key]
	if !known {
		last, known = t.lastReads[1][e.Key]
	}
	if known {
		e.Idle, e.Age = e.At-last.at, e.At-last.fetchedAt
	}
	last.at = e.At
	if !known || e.Age >= ttl {
		last.fetchedAt = e.At
	}
	if t.lastReads[0] == nil || len(t.lastReads[0]) >= keysPerEvent*t.limit {
		t.lastReads = [2]map[uint32]lastRead{{}, t.lastReads[0]}
	}
	t.lastReads[0][e.Key] = last
	t.demand, t.demandAt = t.demandAsOf(e.At)+1, e.At
	t.add(&t.reads, e, row)
}

func (t *Trace) add(to *ring, e Event, row []byte) {
	e.Bytes = len(row)
	to.add(e, t.limit)
	// Samples are placed by key. Otherwise one row that is read often would fill them all, and
	// the table would seem to compress very well.
	if s := &t.samples[e.Key%samplesMax]; len(row) > 0 && (s.row == nil || e.At >= s.at+sampleTime) {
		*s = sample{slices.Clone(row[:min(len(row), sampleBytesMax)]), e.At}
	}
}

// Demand counts the reads so far. Older reads count for less: the weight of each falls by a
// factor of e in every DefaultHorizon.
func (t *Trace) Demand(now time.Duration) float64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.demandAsOf(now)
}

func (t *Trace) demandAsOf(now time.Duration) float64 {
	return t.demand * math.Exp((t.demandAt-now).Seconds()/DefaultHorizon.Seconds())
}

// Samples are parts of a few recent rows, by which to tell how well they compress.
func (t *Trace) Samples() (rows [][]byte) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, s := range t.samples {
		if s.row != nil {
			rows = append(rows, s.row)
		}
	}
	return rows
}

// Writes returns a copy of the latest writes, in order of time.
func (t *Trace) Writes() []Event {
	t.mu.Lock()
	writes := t.writes.list()
	t.mu.Unlock()
	sortByTime(writes)
	return writes
}

// Events returns the latest of the reads and of some writes, in order of time.
func (t *Trace) Events(writes []Event) []Event {
	t.mu.Lock()
	events := append(t.reads.list(), writes...)
	t.mu.Unlock()
	sortByTime(events)
	return events[max(len(events)-t.limit, 0):]
}

func sortByTime(events []Event) {
	slices.SortStableFunc(events, func(a, b Event) int { return cmp.Compare(a.At, b.At) })
}

type ring struct {
	events []Event
	oldest int
}

func (r *ring) add(e Event, limit int) {
	if len(r.events) < limit {
		r.events = append(r.events, e)
		return
	}
	r.events[r.oldest] = e
	r.oldest = (r.oldest + 1) % len(r.events)
}

func (r *ring) list() []Event { return slices.Concat(r.events[r.oldest:], r.events[:r.oldest]) }
