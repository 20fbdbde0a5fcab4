package replica

import (
	"errors"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
)

// task is the schedule of one kind of work, which is retried with a growing delay if it fails.
type task struct {
	wanted bool
	at     time.Duration
	// delay is the present back-off, which is zero unless the last run failed. since is when the failures
	// began.
	delay, since time.Duration
	err          error // why it last failed
}

// schedule makes the task due no later than at. It does not shorten a back-off.
func (t *task) schedule(at time.Duration) {
	if !t.wanted || t.delay == 0 && at < t.at {
		t.wanted, t.at = true, at
	}
}

const (
	backoffMin = time.Millisecond
	backoffMax = 250 * time.Millisecond
)

// run calls do if the task is due; do may schedule the task again. After an error that will pass, the
// task is retried later. Any other error ends the replica.
func (r *Replica) run(t *task, do func() error) {
	if !t.wanted || r.err != nil || r.needsRefresh && t != &r.refresh {
		return
	}
	if t.at <= r.now {
		t.wanted = false
		switch err := do(); {
		case err == nil:
			t.delay = 0
		case r.Recover(err):
			if t.delay == 0 {
				t.since = r.now
			}
			t.delay = min(max(2*t.delay, backoffMin), backoffMax)
			t.wanted, t.at = true, r.now+t.delay
			t.err = err
		default:
			r.err = err
		}
	}
	if t.wanted {
		r.wake(t.at)
	}
}

// Recover reports whether the work that met an error of the store may be tried again. It also
// schedules what must happen first, such as a refresh after a change of the schema.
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
