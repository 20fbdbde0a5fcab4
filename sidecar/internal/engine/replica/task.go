package replica

import (
	"errors"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
)

// task is work that is wanted at some time.
type task struct {
	wanted bool
	at     time.Duration
	// delay is the present back-off, and since when the database has been busy.
	delay, since time.Duration
	err          error // why it last failed
}

// schedule makes the chore due by a time, unless it is backing off.
func (c *task) schedule(at time.Duration) {
	if !c.wanted || c.delay == 0 && at < c.at {
		c.wanted, c.at = true, at
	}
}

const (
	backoffMin = time.Millisecond
	backoffMax = 250 * time.Millisecond
)

// run does a chore if it is due. do may schedule it again.
func (r *Replica) run(c *task, do func() error) {
	if !c.wanted || r.err != nil || r.needsRefresh && c != &r.refresh {
		return
	}
	if c.at <= r.now {
		c.wanted = false
		switch err := do(); {
		case err == nil:
			c.delay = 0
		case r.Recover(err):
			if c.delay == 0 {
				c.since = r.now
			}
			c.delay = min(max(2*c.delay, backoffMin), backoffMax)
			c.wanted, c.at, c.err = true, r.now+c.delay, err
		default:
			r.err = err
		}
	}
	if c.wanted {
		r.wake(c.at)
	}
}

// Recover reports whether an error of the store's will pass, and sees to it that it does.
func (r *Replica) Recover(err error) bool {
	failure := tableFailure(err)
	if failure != nil {
		r.suspensions.noteFailure(failure)
	}
	if failure != nil || errors.Is(err, dbadapter.ErrSchemaChanged) {
		r.Notice(dbadapter.News{Schema: true})
		return true
	}
	if r.store.InPieces() {
		r.drain.schedule(r.now)
	}
	return errors.Is(err, dbadapter.ErrBusy)
}
