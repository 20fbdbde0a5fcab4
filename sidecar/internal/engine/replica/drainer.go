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
		// The log is the cheapest place for a backlog: what falls off the tail
		// must be read a second time.
		return dr.lastDrain + drainPauseMax
	case dr.scattered && !dr.replica.store.InPieces():
		return min(dr.lastDrain+scatteredPause, dr.lastNews+lull)
	}
	return dr.lastDrain
}

func (dr *drainer) drainLog() {
	if dr.hasNews {
		dr.hasNews, dr.lastNews = false, dr.replica.now
	}
	if !dr.replica.drain.wanted {
		return
	}
	if resume := dr.nextDrain(); dr.replica.now < resume {
		dr.replica.drain.at = resume
		return
	}
	if dr.replica.drain.delay == 0 {
		dr.replica.drain.at = dr.replica.now
	}
	dr.replica.run(&dr.replica.drain, func() error {
		if dr.replica.store.Unflushed() > unflushedMax {
			if err := dr.replica.store.Flush(dbadapter.Lazy); err != nil {
				return err
			}
		}
		before := dr.replica.store.Stats()
		err := dr.replica.store.Drain()
		after := dr.replica.store.Stats()
		rows, pages := after.Drained-before.Drained, after.Pages-before.Pages
		dr.lastDrain, dr.scattered = dr.replica.now, pages >= scatteredPages && pages > rows/16
		if dr.replica.store.InPieces() {
			dr.replica.drain.schedule(dr.replica.now)
		}
		dr.replica.recount.schedule(dr.replica.now + time.Second)
		return err
	})
}
