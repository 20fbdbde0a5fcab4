// Package audit compares the real rows of a table's copies, and repairs what differs.
// Replication trusts the triggers to see every write, and the audit is the check on that.
//
// An audit runs on request or on a schedule (verify.go). It walks a tree of links (walk.go),
// and compares the two copies at the ends of each (pair.go, differences.go, compare.go). It
// also looks for rows whose foreign key has no parent (orphans.go). A recovery (recovery*.go)
// uses the same comparison to find the writes that a table took during a capture gap, that is,
// while its triggers were missing.
//
// Rows are only ever compared across one link that carries their table, so they reach no node
// that does not share it. A cache asks a full copy in its group to compare.
package audit

import (
	"context"
	"sync"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// Auditor runs this node's audits and recoveries, and answers those of other nodes. It is safe
// for concurrent use.
type Auditor struct {
	core *core.Core
	// awaitLinks waits briefly for links that are being made, and names the members that are
	// still out of reach.
	awaitLinks func(context.Context) (unreached []string)

	mu     sync.Mutex
	copies map[uint64]*openCopy
	// failedRepairs has the fingerprints of the differences that a repair did not remove.
	failedRepairs map[uint64]bool
	last          *api.Audit
	recoveries    map[string]attempt // by table
	// refetched has, by table, the parkedInputsHash at which its parked rows were last asked
	// for.
	refetched map[string]uint64
}

// New makes the node answer the audits of others.
func New(c *core.Core, awaitLinks func(context.Context) (unreached []string)) *Auditor {
	a := &Auditor{core: c, awaitLinks: awaitLinks, copies: map[uint64]*openCopy{}, failedRepairs: map[uint64]bool{}, recoveries: map[string]attempt{}, refetched: map[string]uint64{}}
	a.serveCopies()
	askLinks.Handle(c.Mesh, a.links)
	askWalk.Handle(c.Mesh, a.serveWalk)
	return a
}

// Describe adds the last audit, and the state of recoveries, to a status.
func (a *Auditor) Describe(s *core.Session, status *api.Status) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.last != nil {
		last := *a.last
		status.LastAudit = &last
	}
	for _, t := range s.UserTables() {
		if problem := a.recoveries[t.Name()].problem(s, t); problem != "" {
			status.Problems = append(status.Problems, problem)
		}
	}
}

// Run recovers each table that has a capture gap, and asks again for parked rows, until ctx
// ends.
func (a *Auditor) Run(ctx context.Context) {
	var parked sync.WaitGroup
	defer parked.Wait()
	parked.Go(func() { a.refetchParked(ctx) })
	for ctx.Err() == nil {
		changed := a.core.Changed()
		r, err := a.nextRecovery(ctx)
		if err != nil {
			select {
			case <-changed:
			case <-ctx.Done():
			}
		} else if r == nil {
			pause(ctx, retryMin)
		} else {
			a.recordAttempt(r, r.run(ctx))
		}
	}
}
