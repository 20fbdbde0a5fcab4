package planner

import (
	"cmp"
	"container/list"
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
	// RoundTrip is to the nearest full copy, and LocalRead is a read that asks nobody.
	RoundTrip, LocalRead time.Duration
	// LazyDelay is how long lazy holds changes back.
	LazyDelay time.Duration
	// TTL is how long ttl trusts a row. With Revalidate it then checks it, and else drops it.
	TTL        time.Duration
	Revalidate bool
	// MaxRows bounds a cache, unless it is zero.
	MaxRows int
	// MessageBytes is what a message costs beside its rows.
	MessageBytes int
	// WarmUp is the share of the trace that only fills the cache, and is not scored.
	WarmUp float64
}

// DefaultModel is for a table of which nothing is known.
var DefaultModel = Model{
	RoundTrip: 20 * time.Millisecond, LocalRead: 100 * time.Microsecond,
	LazyDelay: 30 * time.Second, TTL: time.Minute, MessageBytes: 100, WarmUp: 0.25,
}

// Measured returns the model with the median delays of the trace, where it has any.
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
	m.LocalRead = cmp.Or(median(local), m.LocalRead)
	m.RoundTrip = cmp.Or(max(median(fetched)-m.LocalRead, 0), 2*median(arrived), m.RoundTrip)
	return m
}

func median(delays []time.Duration) time.Duration {
	if len(delays) == 0 {
		return 0
	}
	slices.Sort(delays)
	return delays[len(delays)/2]
}

// Prediction is how a strategy would have fared.
type Prediction struct {
	// ReadTime is the mean.
	ReadTime time.Duration
	// StaleShare, from 0 to 1, is of the reads that missed a write made before them.
	StaleShare float64
	// BytesPerSecond crosses the node's links, both ways.
	BytesPerSecond float64
}

// spanMin keeps a short burst from passing for a lasting rate.
const spanMin = time.Second

// Replay predicts a strategy's figures from events in order of time.
func Replay(s Strategy, events []Event, m Model) (p Prediction) {
	if len(events) == 0 {
		return p
	}
	r := replay{Model: m, strategy: s, rows: make(map[uint64]*row, len(events))}
	first := min(max(int(m.WarmUp*float64(len(events))), 0), len(events)-1)
	for i, e := range events {
		if i == first {
			r.tally = tally{}
		}
		r.step(e)
	}
	if r.reads > 0 {
		p.ReadTime = m.LocalRead + m.RoundTrip*time.Duration(r.trips)/time.Duration(r.reads)
		p.StaleShare = float64(r.stale) / float64(r.reads)
	}
	p.BytesPerSecond = float64(r.bytes) / max(events[len(events)-1].At-events[first].At, spanMin).Seconds()
	return p
}

type tally struct{ reads, trips, stale, bytes int }

type replay struct {
	Model
	tally
	strategy Strategy
	rows     map[uint64]*row
	recent   list.List     // of the cached *row, the last used first
	batchAt  time.Duration // when lazy's open batch leaves
	batches  int
}

type row struct {
	cached    *list.Element
	fetchedAt time.Duration
	// behind says that there is a write which this node has not got. It hears of it at newsAt.
	behind bool
	newsAt time.Duration
	batch  int // the last of lazy's that carried the row
}

func (r *replay) step(e Event) {
	w := r.rows[e.Key]
	if w == nil {
		w = &row{}
		r.rows[e.Key] = w
	}
	switch {
	case !e.Write:
		r.read(e, w)
	case e.Remote:
		r.remoteWrite(e, w)
	default:
		r.bytes += r.MessageBytes + e.Bytes
		r.keep(e, w)
	}
}

func (r *replay) remoteWrite(e Event, w *row) {
	travel := cmp.Or(e.Delay, r.RoundTrip/2)
	switch r.strategy {
	case Push:
		r.bytes += r.MessageBytes + e.Bytes
		w.newsAt = e.At + travel
	case Lazy:
		if r.batches == 0 || e.At >= r.batchAt {
			r.batches, r.batchAt, r.bytes = r.batches+1, e.At+r.LazyDelay, r.bytes+r.MessageBytes
		}
		if w.batch != r.batches {
			w.batch, r.bytes = r.batches, r.bytes+e.Bytes
		}
		w.newsAt = r.batchAt + r.RoundTrip/2
	case Invalidate:
		if w.cached != nil && !w.behind {
			r.bytes += r.MessageBytes
			w.newsAt = e.At + travel
		}
	}
	w.behind = true
}

func (r *replay) read(e Event, w *row) {
	r.reads++
	expired := r.strategy == TTL && e.At-w.fetchedAt >= r.TTL
	switch {
	case r.strategy.Full():
		if w.behind && e.At < w.newsAt {
			r.stale++
		}
	case w.cached == nil, expired && !r.Revalidate, r.strategy == Invalidate && w.behind && e.At >= w.newsAt:
		r.ask(e, w, e.Bytes)
	case r.strategy != Verify && !expired:
		if r.recent.MoveToFront(w.cached); w.behind {
			r.stale++
		}
	case w.behind:
		r.ask(e, w, e.Bytes)
	default:
		r.ask(e, w, 0)
	}
}

func (r *replay) ask(e Event, w *row, answerBytes int) {
	r.trips++
	r.bytes += 2*r.MessageBytes + answerBytes
	r.keep(e, w)
}

// keep notes that the node has the row as it is now.
func (r *replay) keep(e Event, w *row) {
	w.behind, w.fetchedAt = false, e.At
	switch {
	case r.strategy.Full() || r.strategy == None:
	case w.cached != nil:
		r.recent.MoveToFront(w.cached)
	default:
		if w.cached = r.recent.PushFront(w); r.MaxRows > 0 && r.recent.Len() > r.MaxRows {
			r.recent.Remove(r.recent.Back()).(*row).cached = nil
		}
	}
}
