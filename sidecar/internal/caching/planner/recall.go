package planner

import (
	"math"
	"time"
)

// past is what a trace tells of a row's state before it began.
type past struct {
	row
	firstRead, lastWrite *Event
}

// recall returns each event's row, as it stood when the trace began. A trace is short
// beside the life of a cache, so starting from nothing would count misses that do not
// happen, and overlook staleness that does. Reads say when their rows were last
// read, and the writes before the trace are taken to have been like those in it.
func (r *replay) recall(events []Event) []*row {
	rows, pasts, index := make([]*row, len(events)), make([]past, 0, len(events)), make(map[uint32]int, len(events))
	reads, writes := 0, 0
	for i := range events {
		e := &events[i]
		n, known := index[e.Key]
		if !known {
			n, index[e.Key] = len(pasts), len(pasts)
			pasts = append(pasts, past{row: row{fetchedAt: longAgo, landsAt: longAgo, invalidatedAt: longAgo}})
		}
		p := &pasts[n]
		rows[i] = &p.row
		if !e.Write {
			reads++
			if p.firstRead == nil {
				p.firstRead = e
			}
		} else if e.Remote {
			writes, p.lastWrite = writes+1, e
		}
	}
	h := history{began: events[0].At, span: max(events[len(events)-1].At-events[0].At, spanMin)}
	var read, written float64
	for i := range pasts {
		if pasts[i].firstRead != nil {
			read++
			if pasts[i].lastWrite != nil {
				written++
			}
		}
	}
	h.unwritten = 1 - written/max(read, 1)
	if r.strategy == Lazy {
		r.recallBatch(pasts, &h, writes)
	} else if !r.strategy.Full() {
		r.recallCache(pasts, &h, reads)
	}
	return rows
}

// history guesses at the writes before a trace.
type history struct {
	began, span time.Duration
	// unwritten is the share of the rows read that are not written within a span.
	unwritten float64
	// carry is the fraction of a row that is left over from the shares given out so far.
	carry float64
}

// writtenSince takes the span before the trace to have had the same writes. Further
// back, all rows that are read have the same chance.
func (h *history) writtenSince(p *past, since time.Duration) bool {
	if p.lastWrite != nil && p.lastWrite.At-h.span > since {
		return true
	}
	spans := max(float64(h.began-h.span-since)/float64(h.span), 0)
	h.carry += 1 - math.Pow(h.unwritten, spans)
	if h.carry < 0.5 {
		return false
	}
	h.carry--
	return true
}

func (r *replay) recallCache(pasts []past, h *history, reads int) {
	for i := range pasts {
		p := &pasts[i]
		e := p.firstRead
		// Each read since may have pushed it one place towards eviction.
		if e == nil || e.Idle == 0 || r.MaxRows > 0 && float64(reads)*e.Idle.Seconds()/h.span.Seconds() > float64(r.MaxRows) {
			continue
		}
		fetchedAt := e.At - e.Idle
		if r.strategy == TTL {
			fetchedAt = e.At - e.Age
		}
		r.keep(&p.row, min(fetchedAt, h.began))
		p.behind = h.writtenSince(p, fetchedAt)
	}
}

// recallBatch begins halfway through a batch, if one outlasts the trace.
func (r *replay) recallBatch(pasts []past, h *history, writes int) {
	lasts := never.Seconds()
	if r.LazyDelay > 0 {
		lasts = r.LazyDelay.Seconds()
	}
	if r.LazyVersions > 0 && writes > 0 {
		lasts = min(lasts, h.span.Seconds()*float64(r.LazyVersions)/float64(writes))
	}
	if lasts <= h.span.Seconds() {
		return
	}
	half := time.Duration(lasts / 2 * float64(time.Second))
	r.batch = &batch{leaves: h.began + half}
	// The earlier writes have a batch of their own, so that those in the trace are still charged.
	earlier := &batch{leaves: h.began + half}
	for i := range pasts {
		if p := &pasts[i]; p.firstRead != nil && h.writtenSince(p, h.began-half) {
			p.behind, p.batch = true, earlier
		}
	}
}
