package replica

import (
	"time"

	"github.com/rowcast/rowcast/dbadapter"
)

// Rows that lie scattered over a table cost a page of the database each, and a
// page of versions. The more of them are handled at once, the more pages they
// share, so such work is left to gather. Other work is never delayed.
const (
	// scatteredPages is how many pages of versions make a drain a scattered one.
	scatteredPages = 512
	scatteredPause = 200 * time.Millisecond
	flushPauseMax  = time.Second
	// lull is a gap in the application's writes, after which no more is likely to gather.
	lull = 40 * time.Millisecond

	// drainPauseMax bounds how long a drain waits for the neighbours to make room.
	drainPauseMax = time.Second
)

// flushPause is the time from one flush to the next.
func (r *Replica) flushPause() time.Duration {
	if r.scattered {
		return flushPauseMax
	}
	return flushInterval
}

// nextDrain is the earliest time for another drain.
func (r *Replica) nextDrain() time.Duration {
	switch {
	case r.allBehind():
		// The log is the cheapest place for a backlog: what falls off the tail
		// must be read a second time.
		return r.lastDrain + drainPauseMax
	case r.scattered && !r.store.InPieces():
		return min(r.lastDrain+scatteredPause, r.lastNews+lull)
	}
	return r.lastDrain
}

func (r *Replica) drainLog() {
	if r.hasNews {
		r.hasNews, r.lastNews = false, r.now
	}
	if !r.drain.wanted {
		return
	}
	if resume := r.nextDrain(); r.now < resume {
		r.drain.at = resume
		return
	}
	if r.drain.delay == 0 {
		r.drain.at = r.now
	}
	r.run(&r.drain, func() error {
		if r.store.Unflushed() > unflushedMax {
			if err := r.store.Flush(dbadapter.Lazy); err != nil {
				return err
			}
		}
		before := r.store.Stats()
		err := r.store.Drain()
		after := r.store.Stats()
		rows, pages := after.Drained-before.Drained, after.Pages-before.Pages
		r.lastDrain, r.scattered = r.now, pages >= scatteredPages && pages > rows/16
		if r.store.InPieces() {
			r.drain.schedule(r.now)
		}
		r.recount.schedule(r.now + time.Second)
		return err
	})
}
