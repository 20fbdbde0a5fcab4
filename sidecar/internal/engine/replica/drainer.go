package replica

import (
	"time"

	"github.com/rowcast/rowcast/dbadapter"
)

// A drain whose rows are scattered over a table costs a database page and a page of versions for each
// row. The more such rows are drained at once, the more of them share pages. So after a scattered
// drain the next one waits a little, to let more writes gather in the log.
const (
	// scatteredPages is the least number of pages of versions that a scattered drain touches.
	scatteredPages = 512
	// scatteredPause is the longest wait for the next drain after a scattered one.
	scatteredPause = 200 * time.Millisecond
	// flushPauseMax takes the place of flushInterval after a scattered drain.
	flushPauseMax = time.Second
	// lull is a gap in the application's writes that ends the wait early, since no more writes are likely
	// to gather.
	lull = 40 * time.Millisecond

	// drainPauseMax bounds how long a drain waits for the neighbours to make room.
	drainPauseMax = time.Second
)

// drainer decides when the store drains the log.
type drainer struct {
	replica *Replica

	hasNews             bool // the database has told of writes since the last step
	lastNews, lastDrain time.Duration
	scattered           bool // the last drain's rows lay on many pages
}

// flushPause is the time from one flush to the next.
func (dr *drainer) flushPause() time.Duration {
	if dr.scattered {
		return flushPauseMax
	}
	return flushInterval
}

// nextDrain is the earliest time for another drain.
func (dr *drainer) nextDrain() time.Duration {
	switch {
	case dr.replica.allBehind():
		// The neighbours cannot keep up, so the backlog is best left in the log. If it were drained now it
		// would fall off the tail, and have to be read from the database a second time.
		return dr.lastDrain + drainPauseMax
	case dr.scattered && !dr.replica.store.InPieces():
		return min(dr.lastDrain+scatteredPause, dr.lastNews+lull)
	}
	return dr.lastDrain
}

// drainLog drains the log if a drain is wanted and nextDrain allows it.
func (dr *drainer) drainLog() {
	r := dr.replica
	if dr.hasNews {
		dr.hasNews, dr.lastNews = false, r.now
	}
	if !r.drain.wanted {
		return
	}
	if resume := dr.nextDrain(); r.now < resume {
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
		dr.lastDrain = r.now
		dr.scattered = pages >= scatteredPages && pages > rows/16
		if r.store.InPieces() {
			r.drain.schedule(r.now)
		}
		r.recount.schedule(r.now + time.Second)
		return err
	})
}
