package audit

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// This file decides when a recovery is tried, and what the status says of it meanwhile.

// A recovery that ends in one of these errors is not tried again until the table or its links
// change.
var (
	errNoPeer       = errors.New("no peer that shares it can be reached")
	errOtherColumns = errors.New("many of its rows have vanished, and no peer with the same columns can restore them")
)

const (
	retryMin          = 50 * time.Millisecond
	retryMax          = 5 * time.Second
	absentMemberRetry = time.Minute
	// noticeTime is how long the status tells of rows that were restored.
	noticeTime = 24 * time.Hour
)

// attempt is how the last recovery of a table ended.
type attempt struct {
	err error
	// inputsHash is the table's inputsHash when the attempt began.
	inputsHash uint64
	ended      time.Time
	backoff    time.Duration
	// scanned is the session's ID and the CaptureGap.Count for which recordAltered has
	// finished, so that a retry does not read the whole table again.
	scanned [2]uint64

	// waitedForPeer is when the recovery first waited for a neighbour's own recovery.
	waitedForPeer time.Time

	restored   int
	restoredAt time.Time
}

// inputsHash sums up what the result of a recovery depends on: the session, the capture gap,
// the table's columns, and the neighbours with their columns. While it stays the same, another
// try would meet the same obstacle.
func inputsHash(s *core.Session, t *store.Table) uint64 {
	sum := uint64(s.ID) + uint64(t.CaptureGap().Count) + t.Layout().ID
	for _, p := range sharingPeers(s, t.Name()) {
		sum += uint64(p.ID) ^ p.Link.Info(t.Name()).Layout.ID
	}
	return sum
}

func (at attempt) waitsForChange(s *core.Session, t *store.Table) bool {
	return (errors.Is(at.err, errNoPeer) || errors.Is(at.err, errOtherColumns)) && at.inputsHash == inputsHash(s, t)
}

func (at attempt) problem(s *core.Session, t *store.Table) string {
	const lost = "the triggers of table %s were lost, so some of its writes may not have replicated; "
	switch name := t.Def().Name; {
	case t.InCaptureGap() && at.err != nil && at.inputsHash == inputsHash(s, t):
		return fmt.Sprintf(lost+"it cannot be recovered yet: %v", name, at.err)
	case t.InCaptureGap():
		return fmt.Sprintf(lost+"it is being recovered", name)
	case at.restored > 0 && time.Since(at.restoredAt) < noticeTime:
		return fmt.Sprintf("%d rows of table %s vanished while its triggers were lost, and were restored from the peers; if they were meant to go, delete them again", at.restored, name)
	}
	return ""
}

// Recovering names a table whose recovery is due or under way, if there is one.
// It is for Core.Do.
func (a *Auditor) Recovering(s *core.Session) string {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, t := range s.Store().Tables() {
		// A recovery that waits for an unreachable member does not count, since callers wait
		// only for the members that can be reached.
		at := a.recoveries[t.Name()]
		outOfReach := errors.Is(at.err, errNoPeer) || errors.Is(at.err, errAbsentMember)
		if t.InCaptureGap() && !(outOfReach && at.inputsHash == inputsHash(s, t)) {
			return t.Def().Name
		}
	}
	return ""
}

// nextRecovery waits until a table needs a recovery. It returns nil if all that do are waiting
// out the delay after a failure.
func (a *Auditor) nextRecovery(ctx context.Context) (r *recovery, err error) {
	err = a.core.Await(ctx, func(s *core.Session) (needed bool, _ error) {
		for _, t := range s.Store().NotReady() {
			if !t.InCaptureGap() {
				continue
			}
			a.mu.Lock()
			last := a.recoveries[t.Name()]
			a.mu.Unlock()
			if last.waitsForChange(s, t) {
				continue
			}
			needed = true
			if time.Since(last.ended) >= last.backoff || last.inputsHash != inputsHash(s, t) {
				r = a.newRecovery(s, t, last)
				break
			}
		}
		return needed, nil
	})
	return r, err
}

func (a *Auditor) recordAttempt(r *recovery, err error) {
	at := r.attempt
	at.err, at.ended, at.backoff = err, time.Now(), 0
	switch {
	case err == nil:
		at.waitedForPeer = time.Time{}
		a.core.Logger.Info("a table whose triggers were lost has been recovered", "table", r.table, "writes", r.written)
	case errors.Is(err, errNoPeer) || errors.Is(err, errOtherColumns):
		a.core.Logger.Info("a table whose triggers were lost cannot be recovered yet", "table", r.table, "cause", err)
	case errors.Is(err, errAbsentMember):
		// Try again by the clock. That member may return, or be removed, without any change to
		// this node's own links.
		at.backoff = absentMemberRetry
	default:
		at.backoff = min(max(2*r.backoff, retryMin), retryMax)
		a.core.Logger.Debug("recover a table", "table", r.table, "error", err)
	}
	if r.restoredNow > 0 {
		at.restored, at.restoredAt = r.restoredNow, at.ended
		a.core.Logger.Warn("rows that vanished while a table's triggers were lost have been restored from the peers; if they were meant to go, delete them again",
			"table", r.table, "rows", r.restoredNow)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.recoveries[r.table] = at
}
