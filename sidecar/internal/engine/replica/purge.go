package replica

import (
	"errors"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Once a tombstone is purged, nothing stops a peer that never had it from sending the deleted row
// again. This file keeps track of the peers for which that is so.

// Purged must follow a call of the store's Purge on t.
func (r *Replica) Purged(t *store.Table) {
	for _, l := range r.links {
		if l.byName[t.Name()] == t {
			l.receiver.noteMissedPurge(t)
			// The peer may have the tombstones by now, but rows that it sent before it got them may still be on
			// their way here.
			if len(l.receiver.stillAhead()[t.Name()]) > 0 && len(t.SyncState().Purged) > 0 {
				l.receiver.markMissedPurge(t)
			}
		}
	}
	r.Notice(dbadapter.News{Changes: true})
}

// noteMissedPurge records it if the peer lacks tombstones that have been purged here. The record lasts
// as long as the link. Even after the peer has caught up, a row that it wrote earlier may still
// arrive.
func (rc *receiver) noteMissedPurge(t *store.Table) {
	if !rc.link.heard[t.Name()].CoversAll(t.SyncState().Purged) {
		rc.markMissedPurge(t)
	}
}

// markMissedPurge records that the peer has missed a purge. If it also lacks writes of its own, its
// database is taken to have been restored from a backup.
func (rc *receiver) markMissedPurge(t *store.Table) {
	ownWrite := func(dot version.Dot) bool { return dot.Origin.MayBe(rc.link.greeting.Name) }
	restored := rc.missedPurges[t.Name()].Restored || slices.ContainsFunc(t.Vector().Beyond(rc.link.heard[t.Name()]), ownWrite)
	rc.missedPurges[t.Name()] = store.MissedPurge{Floor: t.SyncState().PurgeFloor, Restored: restored}
}

// ErrPurgeCheckVoid ends a link so that its transfer starts again.
var ErrPurgeCheckVoid = errors.New("another neighbour brought old rows during a transfer, which must start again to take them in")

// voidPurgeCheck ends the link, so that the next transfer checks for purged rows again.
func (rc *receiver) voidPurgeCheck() {
	rc.replica.stats.PurgeChecksVoided++
	rc.link.drop(ErrPurgeCheckVoid)
}

// reliesOnVoidPurgeCheck reports whether a cut relies on a check for purged rows that has since become
// void. For example: A checks that this node has no row whose tombstone A has purged. Then B sends
// this node just such a row. If this node now took over A's purge, its vector would cover the
// tombstone, and nothing would ever delete the row.
func (rc *receiver) reliesOnVoidPurgeCheck(c *cut.Cut) bool {
	return slices.ContainsFunc(c.Deltas, func(d cut.Delta) bool {
		state := d.SyncState
		if !rc.purgeCheckVoid[d.Table] || state == nil {
			return false
		}
		return len(state.Purged) > 0 || state.Resume != nil && len(state.Resume.PurgeChecked) > 0
	})
}
