package planner

import (
	"cmp"
	"container/list"
	"math"
	"time"
)

// Prediction is how a strategy would have fared.
type Prediction struct {
	// ReadTime is the mean.
	ReadTime time.Duration
	// StaleShare, from 0 to 1, is of the reads that missed a write made before them.
	StaleShare float64
	// BytesPerSecond crosses the node's links, both ways.
	BytesPerSecond float64
}

const (
	// spanMin keeps a short burst from passing for a lasting rate.
	spanMin = time.Second
	// longAgo and never are before and after any trace, and leave room to add to them.
	longAgo, never = time.Duration(math.MinInt64 / 2), time.Duration(math.MaxInt64 / 2)
)

// Replay predicts a strategy's figures from events in order of time.
func Replay(s Strategy, events []Event, m Model) (p Prediction) {
	if len(events) == 0 {
		return p
	}
	r := replay{Model: m, strategy: s, cutAt: longAgo, invalidationLeaves: longAgo}
	rows := r.recall(events)
	first := min(max(int(m.WarmUp*float64(len(events))), 0), len(events)-1)
	for i, e := range events {
		if i == first {
			r.tally = tally{}
		}
		switch {
		case !e.Write:
			r.read(e, rows[i])
		case e.Remote:
			r.remoteWrite(e, rows[i])
		default:
			r.localWrite(e, rows[i])
		}
	}
	if r.reads > 0 {
		p.ReadTime = m.LocalRead + r.waited/time.Duration(r.reads)
		p.StaleShare = float64(r.stale) / float64(r.reads)
	}
	p.BytesPerSecond = r.bytes / max(events[len(events)-1].At+m.Quiet-events[first].At, spanMin).Seconds()
	if !s.Full() {
		p.BytesPerSecond += m.Subscription
	}
	return p
}

type tally struct {
	reads, stale int
	waited       time.Duration
	bytes        float64
}

type replay struct {
	Model
	tally
	strategy Strategy
	recent   list.List // of the cached *row, the last used first
	// cutAt is when the last cut arrived, and invalidationLeaves is when the latest invalidation
	// leaves the full copy.
	cutAt, invalidationLeaves time.Duration
	batch                     *batch // lazy's latest
}

// batch is the changes that lazy sends together.
type batch struct {
	leaves   time.Duration
	versions int
}

type row struct {
	cached *list.Element
	// The last fetch left this node at fetchedAt, and is back at landsAt.
	fetchedAt, landsAt time.Duration
	// behind says that there is a write which this node has not got. It hears of it at invalidatedAt, or with batch.
	behind        bool
	invalidatedAt time.Duration
	batch         *batch
}

func (r *replay) localWrite(e Event, w *row) {
	if r.strategy.Full() {
		r.send(e, e.At+e.Delay, r.Cut, r.Pushed, r.Packed)
	} else {
		r.send(e, e.At+e.Delay, r.Forward, r.Fetched, r.Fetched)
	}
	r.keep(w, e.At)
}

// send charges a row, and its message too unless the last row's arrives at the same moment.
func (r *replay) send(e Event, arrives time.Duration, message, alone, among float64) {
	if arrives == r.cutAt {
		message, alone = 0, among
	}
	r.cutAt, r.bytes = arrives, r.bytes+message+r.Record+alone*float64(e.Bytes)
}

func (r *replay) remoteWrite(e Event, w *row) {
	arrives := e.At + cmp.Or(e.Delay, r.RoundTrip/2)
	// The full copy knows of it from then on.
	known := arrives - r.RoundTrip/2
	switch {
	case r.strategy == Push:
		r.send(e, arrives, r.Cut, r.Pushed, r.Packed)
		w.invalidatedAt = arrives
	case r.strategy == Lazy:
		r.holdBack(e, w, known)
	case e.At < w.landsAt-r.RoundTrip/2:
		return // a fetch on its way there brings it
	case r.strategy == Invalidate && w.cached != nil && !w.behind:
		// A cache asks for the next invalidations only once it has the last, so they pile up
		// for a round trip and travel together.
		if known > r.invalidationLeaves {
			r.invalidationLeaves, r.bytes = max(known, r.invalidationLeaves+r.RoundTrip), r.bytes+r.Invalidation
		}
		w.invalidatedAt, r.bytes = r.invalidationLeaves+r.RoundTrip/2, r.bytes+r.Key
	}
	w.behind = true
}

func (r *replay) holdBack(e Event, w *row, known time.Duration) {
	if r.batch == nil || known > r.batch.leaves {
		r.batch, r.bytes = &batch{leaves: known + cmp.Or(r.LazyDelay, never/2)}, r.bytes+r.Notice+r.Cut
	}
	if w.batch != r.batch {
		w.batch, r.bytes = r.batch, r.bytes+r.Record+r.Packed*float64(e.Bytes)
	}
	r.batch.versions++
	if r.LazyVersions > 0 && r.batch.versions > r.LazyVersions {
		r.batch.leaves = known
	}
}

func (r *replay) read(e Event, w *row) {
	r.reads++
	if r.strategy.Full() {
		if w.batch != nil {
			w.invalidatedAt = w.batch.leaves + r.RoundTrip/2
		}
		if w.behind && e.At < w.invalidatedAt {
			r.stale++
		}
		return
	}
	// A read waits for the row's fetch, and takes its answer if that was asked for no earlier.
	at := max(e.At, w.landsAt)
	r.waited += at - e.At
	if w.fetchedAt >= e.At && w.landsAt > e.At {
		return
	}
	expired := r.strategy == TTL && at-w.fetchedAt >= r.TTL
	switch {
	case w.cached == nil, expired && !r.Revalidate, r.strategy == Invalidate && w.behind && at >= w.invalidatedAt:
		r.fetch(w, at, e.Bytes)
	case r.strategy != Verify && !expired:
		r.recent.MoveToFront(w.cached)
		if w.behind {
			r.stale++
		}
	case w.behind:
		r.fetch(w, at, e.Bytes)
	default:
		r.fetch(w, at, 0)
	}
}

func (r *replay) fetch(w *row, at time.Duration, rowBytes int) {
	r.waited, r.bytes = r.waited+r.RoundTrip, r.bytes+r.Fetch+r.Fetched*float64(rowBytes)
	r.keep(w, at)
	w.landsAt = at + r.RoundTrip
}

// keep records that the node has the row as it was at a time.
func (r *replay) keep(w *row, at time.Duration) {
	w.behind, w.fetchedAt = false, at
	switch {
	case r.strategy.Full() || r.strategy == None:
	case w.cached != nil:
		r.recent.MoveToFront(w.cached)
	default:
		w.cached = r.recent.PushFront(w)
		if r.MaxRows > 0 && r.recent.Len() > r.MaxRows {
			r.recent.Remove(r.recent.Back()).(*row).cached = nil
		}
	}
}
