package replica

import (
	"errors"
	"fmt"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
)

// This file finds work that makes no progress and names its cause, for the node's status.

// Stall is work that makes no progress.
type Stall struct {
	// Table is a local name, or empty if the whole node is stalled.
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
	// silenceMax is how long a neighbour may have changes and send none before that counts as a stall. It
	// is longer than the ordinary waits, for a pull and for another neighbour's transfer.
	silenceMax = grantPatience + 15*time.Second
)

// Stalls lists the work that makes no progress, with the cause of each.
func (r *Replica) Stalls(now time.Duration) (stalls []Stall) {
	if t := r.longestRetried(); t != nil && now-t.since > retryTimeMax {
		stalls = append(stalls, Stall{For: now - t.since, Cause: retryCause(t.err)})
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

// longestRetried returns the task that has been failing for the longest time, or nil if none is
// failing.
func (r *Replica) longestRetried() (longest *task) {
	tasks := []*task{&r.refresh, &r.drain, &r.flush, &r.sync, &r.retry}
	for _, l := range r.links {
		tasks = append(tasks, &l.apply, &l.serve)
	}
	for _, t := range tasks {
		if t.wanted && t.delay > 0 && (longest == nil || t.since < longest.since) {
			longest = t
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
	r := su.replica
	since := map[string]time.Duration{}
	for _, skipped := range r.store.Schema().Skipped() {
		began, known := su.skippedSince[skipped.Table]
		if trouble := su.troubles[skipped.Table]; trouble != nil && trouble.suspended {
			began = trouble.first
		} else if !known {
			began = r.now
		}
		since[skipped.Table] = began
		if skipped.Stalled {
			// The database sends no news when, for example, a missing privilege is granted. Only another refresh
			// can show that the cause has gone.
			r.refresh.schedule(r.now + stalledRefreshInterval)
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

// LastFailure returns the latest error of the task that has been failing for the longest time. If no
// task is failing, it returns dbadapter.ErrSchemaChanged.
func (r *Replica) LastFailure() error {
	if t := r.longestRetried(); t != nil {
		return t.err
	}
	return dbadapter.ErrSchemaChanged
}
