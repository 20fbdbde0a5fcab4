// Package planner finds a table's best strategy by replaying its recent reads
// and writes under each. It reads no clock and starts no goroutine.
package planner

import (
	"cmp"
	"slices"
	"sync"
	"time"
)

// DefaultTraceEvents is how many events a trace keeps unless told otherwise.
const DefaultTraceEvents = 500

// Event is a read of one row at this node, or a write to it anywhere.
type Event struct {
	// At counts from any moment that the whole trace shares.
	At time.Duration
	// Key is a hash of the row's key.
	Key uint64
	// Bytes is the row's size: 0 for one that is absent or deleted.
	Bytes int
	Write bool
	// Remote marks a write made at another node, or a read that had to ask one.
	Remote bool
	// Delay is how long a read took, or a remote write took to arrive; 0 if unknown.
	Delay time.Duration
}

// Trace keeps one table's latest events. It is safe for concurrent use, and its
// zero value keeps DefaultTraceEvents.
type Trace struct {
	mu     sync.Mutex
	limit  int
	ring   []Event
	oldest int
}

// NewTrace returns a trace that keeps so many events.
func NewTrace(events int) *Trace { return &Trace{limit: max(events, 0)} }

// Add records an event, in place of the oldest once the trace is full.
func (t *Trace) Add(e Event) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.ring) < cmp.Or(t.limit, DefaultTraceEvents) {
		t.ring = append(t.ring, e)
		return
	}
	t.ring[t.oldest] = e
	t.oldest = (t.oldest + 1) % len(t.ring)
}

// Events returns a copy of the events, in order of time.
func (t *Trace) Events() []Event {
	t.mu.Lock()
	events := slices.Concat(t.ring[t.oldest:], t.ring[:t.oldest])
	t.mu.Unlock()
	sortByTime(events)
	return events
}

func sortByTime(events []Event) {
	slices.SortStableFunc(events, func(a, b Event) int { return cmp.Compare(a.At, b.At) })
}
