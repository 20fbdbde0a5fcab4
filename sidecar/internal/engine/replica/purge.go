package replica

import (
	"errors"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Purged must follow a call of the store's Purge on t.
func (r *Replica) Purged(t *store.Table) {
	for _, l := range r.links {
		if l.byName[t.Name()] == t {
			l.receiver.noteMissedPurge(t)
			// What it sent before it had the tombstones may still be on its way.
			if len(l.receiver.stillAhead()[t.Name()]) > 0 && len(t.SyncState().Purged) > 0 {
				l.receiver.markMissedPurge(t)
			}
		}
	}
	r.Notice(dbadapter.News{Changes: true})
}

// noteMissedPurge remembers that the peer has missed purged tombstones. That lasts as
// long as the link, since a row that it wrote before may be on its way after.
func (rc *receiver) noteMissedPurge(t *store.Table) {
	if !rc.link.heard[t.Name()].CoversAll(t.SyncState().Purged) {
		rc.markMissedPurge(t)
	}
}

func (rc *receiver) markMissedPurge(t *store.Table) {
	ownWrite := func(dot version.Dot) bool { return dot.Origin.MayBe(rc.link.greeting.Name) }
	restored := rc.missedPurges[t.Name()].Restored || slices.ContainsFunc(t.Vector().Beyond(rc.link.heard[t.Name()]), ownWrite)
	rc.missedPurges[t.Name()] = store.MissedPurge{Floor: t.SyncState().PurgeFloor, Restored: restored}
}

// ErrPurgeCheckVoid ends a link so that its transfer starts again.
var ErrPurgeCheckVoid = errors.New("another neighbour brought old rows during a transfer, which must start again to take them in")

func (rc *receiver) voidPurgeCheck() {
	rc.replica.stats.PurgeChecksVoided++
	rc.link.drop(ErrPurgeCheckVoid)
}

// reliesOnVoidPurgeCheck reports whether a cut relies on a check for purged rows that no longer holds.
func (rc *receiver) reliesOnVoidPurgeCheck(c *cut.Cut) bool {
	return slices.ContainsFunc(c.Deltas, func(d cut.Delta) bool {
		return rc.purgeCheckVoid[d.Table] && d.SyncState != nil && (len(d.SyncState.Purged) > 0 || d.SyncState.Resume != nil && len(d.SyncState.Resume.PurgeChecked) > 0)
	})
}
