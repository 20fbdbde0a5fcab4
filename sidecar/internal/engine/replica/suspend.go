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
	// A table is suspended once it has failed failuresMax times and for failingTimeMax.
	// A migration of many steps causes less, and changes the catalog in between.
	failuresMax    = 5
	failingTimeMax = 2 * time.Second
	// failureGapMax is the longest time between two failures that count as one spell.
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
	// delay is how long its last suspension lasted, or lasts until resumeAt.
	delay     time.Duration
	suspended bool
	resumeAt  time.Duration
}

// tableFailure returns the table that is to blame for an error, if one is. A lock
// passes by itself, and a lost connection is the whole database's trouble.
func tableFailure(err error) *dbadapter.TableError {
	for _, other := range []error{dbadapter.ErrBusy, dbadapter.ErrUnavailable, context.Canceled, context.DeadlineExceeded} {
		if errors.Is(err, other) {
			return nil
		}
	}
	failure, _ := errors.AsType[*dbadapter.TableError](err)
	return failure
}

func (su *suspensions) noteFailure(failure *dbadapter.TableError) {
	trouble := su.troubles[failure.Table]
	if trouble == nil || !trouble.suspended && su.replica.now > max(trouble.last, trouble.resumeAt)+failureGapMax {
		trouble = &tableTrouble{first: su.replica.now}
		su.troubles[failure.Table] = trouble
	}
	trouble.failures++
	trouble.last = su.replica.now
	failsAgain := trouble.delay > 0
	if trouble.suspended || !failsAgain && (trouble.failures < failuresMax || su.replica.now < trouble.first+failingTimeMax) {
		return
	}
	if !failsAgain {
		su.replica.opts.Logger.Warn("the database keeps failing on a table, so the others go on without it; rowcast will keep trying", "table", failure.Table, "error", failure.Err)
	}
	trouble.delay = min(max(2*trouble.delay, resumeDelayMin), resumeDelayMax)
	trouble.suspended, trouble.resumeAt = true, su.replica.now+trouble.delay
	su.replica.store.Schema().Suspend(failure.Table, failure.Err)
}

// forgiveFailures follows a change of the catalog, which explains the failures so far.
func (su *suspensions) forgiveFailures() {
	maps.DeleteFunc(su.troubles, func(_ string, trouble *tableTrouble) bool { return trouble.delay == 0 })
}

// resumeTables tries suspended tables again when they are due.
func (su *suspensions) resumeTables() {
	for table, trouble := range su.troubles {
		if !trouble.suspended {
			continue
		}
		// A change of the catalog would make a comparison start again, so a long one would never end.
		if slices.ContainsFunc(su.replica.links, func(l *Link) bool { return l.comparer.mine != nil || l.comparer.theirs != nil }) {
			trouble.resumeAt = max(trouble.resumeAt, su.replica.now+resumeDelayMin)
		}
		if su.replica.now < trouble.resumeAt {
			su.replica.wake(trouble.resumeAt)
			continue
		}
		trouble.suspended = false
		su.replica.store.Schema().Resume(table)
		su.replica.Notice(dbadapter.News{Schema: true})
	}
}

// HasFailingTable reports whether a table has failed lately, or is suspended.
func (r *Replica) HasFailingTable() bool { return len(r.suspensions.troubles) > 0 }
