package planner

import (
	"cmp"
	"slices"
	"time"
)

// Strategy is spelled as in the configuration.
type Strategy string

// The strategies.
const (
	Push       Strategy = "push"
	Lazy       Strategy = "lazy"
	Invalidate Strategy = "invalidate"
	Verify     Strategy = "verify"
	TTL        Strategy = "ttl"
	None       Strategy = "none"
)

// Strategies lists them all. Of two that cost the same, the earlier is chosen.
var Strategies = []Strategy{Push, Lazy, Invalidate, Verify, TTL, None}

// Full reports whether the strategy keeps every row.
func (s Strategy) Full() bool { return s == Push || s == Lazy }

// Model is what a replay needs beside the trace.
type Model struct {
	Sizes
	// RoundTrip is to the nearest full copy, and LocalRead is a read that asks nobody.
	RoundTrip, LocalRead time.Duration
	// LazyDelay is how long lazy holds changes back, and LazyVersions how many. Zero is no bound.
	LazyDelay    time.Duration
	LazyVersions int
	// TTL is how long ttl trusts a row. With Revalidate it then checks it, and else drops it.
	TTL        time.Duration
	Revalidate bool
	// MaxRows bounds a cache, unless it is zero.
	MaxRows int
	// WarmUp is the share of the trace that only fills the cache, and is not scored.
	WarmUp float64
	// Quiet is how long nothing has happened since the trace's last event.
	Quiet time.Duration
}

// Sizes are the bytes that each exchange puts on a link, both ways, with framing and acknowledgements.
type Sizes struct {
	// These are the sizes of messages with no rows in them. Cut is a pushed cut, Notice tells
	// a lazy node that changes are held back, Fetch is a cache's read at a full copy, Forward
	// is a cache's write, and Invalidation tells a cache that rows have changed.
	Cut, Notice, Fetch, Forward, Invalidation float64
	// Record is what each row adds to a cut beside its values, and Key what each adds to an invalidation.
	Record, Key float64
	// A byte of a row costs Pushed alone in a cut, Packed among others, and Fetched in a call.
	Pushed, Packed, Fetched float64
	// Subscription is what a cache costs a second while nothing happens.
	Subscription float64
}

// DefaultModel is for a table of which nothing is known. It has no Sizes.
var DefaultModel = Model{LocalRead: 100 * time.Microsecond, LazyDelay: 30 * time.Second, TTL: time.Minute, WarmUp: 0.25}

const defaultRoundTrip = 20 * time.Millisecond

// Measured returns the model with the delays of the trace, where it has any.
// Writes give the round trip only if nothing else does, since theirs includes capture.
func (m Model) Measured(events []Event) Model {
	var local, fetched, arrived []time.Duration
	for _, e := range events {
		switch {
		case e.Delay == 0:
		case e.Write && e.Remote:
			arrived = append(arrived, e.Delay)
		case e.Remote:
			fetched = append(fetched, e.Delay)
		case !e.Write:
			local = append(local, e.Delay)
		}
	}
	m.RoundTrip = cmp.Or(max(median(fetched)-cmp.Or(median(local), m.LocalRead), 0), m.RoundTrip, 2*median(arrived), defaultRoundTrip)
	// Take the mean, not the median: reads that find the node busy are part of what is
	// predicted.
	m.LocalRead = cmp.Or(mean(local), m.LocalRead)
	return m
}

func mean(delays []time.Duration) (sum time.Duration) {
	for _, d := range delays {
		sum += d
	}
	return sum / time.Duration(max(len(delays), 1))
}

func median(delays []time.Duration) time.Duration {
	if len(delays) == 0 {
		return 0
	}
	slices.Sort(delays)
	return delays[len(delays)/2]
}
