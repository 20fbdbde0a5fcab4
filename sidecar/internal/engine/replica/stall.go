package replica

import (
	"errors"
	"fmt"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
)

// Stall is work that makes no progress.
type Stall struct {
	// Table is a local name, or empty if the whole node is held up.
	Table string
	For   time.Duration
	Cause string
}

func (s Stall) String() string {
	if s.Table != "" {
		return fmt.Sprintf("table %s has not replicated for %s: %s", s.Table, s.For.Round(time.Second), s.Cause)
	}
	return fmt.Sprintf("replication has been held up for %s: %s", s.For.Round(time.Second), s.Cause)
}

const (
	// retryTimeMax is how long some work may keep failing before it counts as a stall.
	retryTimeMax           = 3 * time.Second
	stalledRefreshInterval = 5 * time.Second
	// silenceMax is how long a neighbour may have changes and send none. It outlasts
	// the waits for a pull and for another neighbour's transfer.
	silenceMax = grantPatience + 15*time.Second
)

// Stalls lists the work that makes no progress, with the cause of each.
func (r *Replica) Stalls(now time.Duration) (stalls []Stall) {
	if c := r.longestRetried(); c != nil && now-c.since > retryTimeMax {
		stalls = append(stalls, Stall{For: now - c.since, Cause: retryCause(c.err)})
	}
	for _, skipped := range r.store.Schema().Skipped() {
		if skipped.Stalled {
			stalls = append(stalls, Stall{Table: skipped.Table, For: now - r.suspensions.skippedSince[skipped.Table], Cause: skipped.Reason})
		}
	}
	for _, l := range r.links {
		if len(stalls) == 0 && l.Met() && l.receiver.waiting && now-l.receiver.waitingSince > silenceMax {
			cause := fmt.Sprintf("node %s has changes that do not arrive; see its status, and check the network between the two", l.greeting.Name)
			stalls = append(stalls, Stall{For: now - l.receiver.waitingSince, Cause: cause})
		}
	}
	return stalls
}

func (r *Replica) longestRetried() (longest *task) {
	chores := []*task{&r.refresh, &r.drain, &r.flush, &r.sync, &r.retry}
	for _, l := range r.links {
		chores = append(chores, &l.apply, &l.serve)
	}
	for _, c := range chores {
		if c.wanted && c.delay > 0 && (longest == nil || c.since < longest.since) {
			longest = c
		}
	}
	return longest
}

func retryCause(err error) string {
	if errors.Is(err, dbadapter.ErrBusy) {
		return fmt.Sprintf("a lock of the application's is in the way (%v); end its long transaction", err)
	}
	if failure, ok := errors.AsType[*dbadapter.TableError](err); ok {
		return fmt.Sprintf("the database keeps failing on table %s: %v", failure.Table, failure.Err)
	}
	return fmt.Sprintf("the database keeps failing: %v", err)
}

// noteSkipped follows each refresh, and keeps the time since which each table has stalled.
func (su *suspensions) noteSkipped() {
	since := map[string]time.Duration{}
	for _, skipped := range su.replica.store.Schema().Skipped() {
		began, known := su.skippedSince[skipped.Table]
		if trouble := su.troubles[skipped.Table]; trouble != nil {
			began = trouble.first
		} else if !known {
			began = su.replica.now
		}
		since[skipped.Table] = began
		if skipped.Stalled {
			// The database tells of no grant, so only looking again shows that the cause is gone.
			su.replica.refresh.schedule(su.replica.now + stalledRefreshInterval)
		}
	}
	su.skippedSince = since
}

// noteWaiting keeps the time since which a neighbour has had changes that this node
// lacks, while nothing has come and nothing is being compared.
func (rc *receiver) noteWaiting() {
	waiting := rc.link.Met() && len(rc.queue) == 0 && rc.link.comparer.theirs == nil && len(rc.overdue()) > 0
	if !waiting || !rc.waiting || rc.replica.lastApplied > rc.waitingSince {
		rc.waitingSince = rc.replica.now
	}
	rc.waiting = waiting
}

// LastFailure is why the work that has been retried for longest last failed.
func (r *Replica) LastFailure() error {
	if c := r.longestRetried(); c != nil {
		return c.err
	}
	return dbadapter.ErrSchemaChanged
}
