package replica

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
)

// One table's trouble must not stop the others. A table on which the database keeps
// failing is suspended, and is tried again at growing intervals.

const (
	// A table is suspended once it has failed failuresMax times, over at least failingTimeMax. A migration
	// of many steps also causes failures, but fewer, and each change of the catalog between its steps
	// resets the count.
	failuresMax    = 5
	failingTimeMax = 2 * time.Second
	// failureGapMax is how long a table must go without a failure for its count to start again.
	failureGapMax = 10 * time.Second

	resumeDelayMin = 2 * time.Second
	resumeDelayMax = 30 * time.Second
)

// suspensions decides when a table is suspended, and when it is tried again.
// Its maps are by the tables' local names.
type suspensions struct {
	replica      *Replica
	troubles     map[string]*tableTrouble
	skippedSince map[string]time.Duration
}

// tableTrouble is the recent failures of one table.
type tableTrouble struct {
	failures    int
	first, last time.Duration
	// delay is the length of the present or last suspension, and zero if there has been none.
	delay     time.Duration
	suspended bool
	resumeAt  time.Duration
}

// tableFailure returns the error as one table's failure, or nil if no table is to blame. A lock goes
// away by itself, and a lost connection or a cancellation concerns the whole database.
func tableFailure(err error) *dbadapter.TableError {
	for _, other := range []error{dbadapter.ErrBusy, dbadapter.ErrUnavailable, context.Canceled, context.DeadlineExceeded} {
		if errors.Is(err, other) {
			return nil
		}
	}
	failure, _ := errors.AsType[*dbadapter.TableError](err)
	return failure
}

// noteFailure counts a failure, and suspends the table if it keeps failing. A table that fails again
// soon after a suspension is suspended at once, for twice as long.
func (su *suspensions) noteFailure(failure *dbadapter.TableError) {
	r := su.replica
	trouble := su.troubles[failure.Table]
	if trouble == nil || !trouble.suspended && r.now > max(trouble.last, trouble.resumeAt)+failureGapMax {
		trouble = &tableTrouble{first: r.now}
		su.troubles[failure.Table] = trouble
	}
	trouble.failures++
	trouble.last = r.now
	failsAgain := trouble.delay > 0
	keepsFailing := trouble.failures >= failuresMax && r.now >= trouble.first+failingTimeMax
	if trouble.suspended || !failsAgain && !keepsFailing {
		return
	}
	if !failsAgain {
		r.opts.Logger.Warn("the database keeps failing on a table, so the others go on without it; rowcast will keep trying", "table", failure.Table, "error", failure.Err)
	}
	trouble.delay = min(max(2*trouble.delay, resumeDelayMin), resumeDelayMax)
	trouble.suspended, trouble.resumeAt = true, r.now+trouble.delay
	r.store.Schema().Suspend(failure.Table, failure.Err)
}

// forgiveFailures forgets the failures of the tables that have not been suspended. It follows a change
// of the catalog, because a changing schema explains those failures.
func (su *suspensions) forgiveFailures() {
	maps.DeleteFunc(su.troubles, func(_ string, trouble *tableTrouble) bool { return trouble.delay == 0 })
}

// resumeTables tries suspended tables again when they are due.
func (su *suspensions) resumeTables() {
	r := su.replica
	for table, trouble := range su.troubles {
		if !trouble.suspended {
			continue
		}
		// Resuming a table changes the catalog, which makes every comparison start again. If the table kept
		// failing, a long comparison would never end, so the table waits for it.
		if slices.ContainsFunc(r.links, func(l *Link) bool { return l.comparer.mine != nil || l.comparer.theirs != nil }) {
			trouble.resumeAt = max(trouble.resumeAt, r.now+resumeDelayMin)
		}
		if r.now < trouble.resumeAt {
			r.wake(trouble.resumeAt)
			continue
		}
		trouble.suspended = false
		r.store.Schema().Resume(table)
		r.Notice(dbadapter.News{Schema: true})
	}
}

// HasFailingTable reports whether a table has failed since the catalog last changed, or has ever
// been suspended by this replica.
func (r *Replica) HasFailingTable() bool { return len(r.suspensions.troubles) > 0 }
