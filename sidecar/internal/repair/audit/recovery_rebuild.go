package audit

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
)

// peerRecoveryTimeMax bounds the wait for a neighbour that has rebuilt the table too,
// since that neighbour may in turn be waiting for this node.
const peerRecoveryTimeMax = 10 * time.Second

var errAbsentMember = errors.New("start that member, or remove it")

var errPeerRecovering = errors.New("a neighbour has rebuilt the table too, and is asking its other neighbours for the rows")

// undoRebuild deals with the rows that a rebuild of the table may have set back. A migration
// that copies a table and swaps the copy in loses the writes that arrived in between. Where a
// neighbour still has the version on record, one of the two rows is kept, and the other goes
// to the conflict log.
func (r *recovery) undoRebuild(ctx context.Context, pairs []*pair) error {
	if r.gap.Kind == store.InPlace {
		return nil
	}
	peerMayRecoverIt := false
	for _, p := range pairs {
		err := p.each(ctx, func(batch []difference) error {
			var undone []difference
			for _, d := range batch {
				switch {
				case !d.seen[here].MayBeStale && !d.seen[here].WrittenOverPeer || d.parked():
				case d.peerHasLoggedVersion():
					undone = append(undone, d)
				case d.inCaptureGap[there] && p.ends[there].neighbours > 1:
					peerMayRecoverIt = true
				}
			}
			return r.repairUndone(ctx, p, undone)
		})
		if err != nil {
			return err
		} else if p.lagging {
			return errLagging
		}
	}
	if peerMayRecoverIt && r.waitedForPeer.IsZero() {
		r.waitedForPeer = time.Now()
	}
	if peerMayRecoverIt && time.Since(r.waitedForPeer) < peerRecoveryTimeMax {
		return errPeerRecovering
	}
	return r.awaitAbsentMembers(ctx)
}

// awaitAbsentMembers fails while a member that is out of reach may have the only copy of a logged version.
func (r *recovery) awaitAbsentMembers(ctx context.Context) error {
	var leftOut bool
	err := r.do(ctx, func(st *store.Store, t *store.Table) (err error) {
		leftOut, err = st.Repairs().HasRowsLeftOut(t)
		return err
	})
	if err != nil || !leftOut {
		return err
	}
	if unreached := r.awaitLinks(ctx); len(unreached) > 0 {
		return fmt.Errorf("the rebuild changed rows that no neighbour has, and that %s may have: %w", strings.Join(unreached, " or "), errAbsentMember)
	}
	return nil
}

// peerHasLoggedVersion reports whether the neighbour has the row exactly as this node's
// version of it was written.
func (d *difference) peerHasLoggedVersion() bool {
	own, theirs := d.seen[here], d.seen[there]
	switch {
	case own.Exists() && (own.Version.Erased || own.Version.IsBaseline()):
		// The row was deleted. Either end may have purged its tombstone by now.
		return !theirs.Exists() && (theirs.Version.Erased || theirs.Version.IsBaseline())
	case own.Version != theirs.Version || theirs.Integrity == store.Altered:
		return false
	case own.Version.IsBaseline():
		// A row with no version on a peer that lost its triggers too may be new there.
		return !d.inCaptureGap[there]
	}
	return !theirs.MayBeStale && !theirs.WrittenOverPeer || !own.Exists()
}

func (r *recovery) repairUndone(ctx context.Context, p *pair, undone []difference) error {
	mine, theirs := p.ends[here].layout, p.ends[there].layout
	otherTable := hasMoreColumns(mine, theirs) && hasMoreColumns(theirs, mine)
	var written []difference
	var putBack keyList
	var erases []store.VersionedRow
	for _, d := range undone {
		goneWithMany := vanished(d) && r.gap.Restoring
		switch {
		case goneWithMany && otherTable:
			// The table was made again with other columns, so the peer's rows would be of no use.
		case d.seen[here].WrittenOverPeer && !goneWithMany:
			written = append(written, d)
		case !d.seen[there].Exists():
			erase := cut.Record{Key: dbadapter.Key(d.key), Version: d.seen[here].Version}
			erase.Version.Erased = true
			erases = append(erases, store.VersionedRow{Layout: mine, Record: erase})
		default:
			putBack = append(putBack, d.key)
			if goneWithMany {
				r.restoredNow++
			}
		}
	}
	refill := func(rows []store.VersionedRow) error {
		return r.do(ctx, func(st *store.Store, t *store.Table) error { return st.Repairs().Refill(t, rows) })
	}
	if len(erases) > 0 {
		if err := refill(erases); err != nil {
			return err
		}
	}
	if err := p.fetch(ctx, putBack, refill); err != nil {
		return err
	}
	return r.recordOverPeer(ctx, p, written)
}

// recordOverPeer records this node's rows as new writes, and puts the neighbour's rows that
// they replace in the conflict log.
func (r *recovery) recordOverPeer(ctx context.Context, p *pair, written []difference) error {
	if len(written) == 0 {
		return nil
	}
	rows, err := p.rows(ctx, written)
	if err != nil {
		return err
	}
	requests := make([]store.RepairRequest, len(written))
	for i, d := range written {
		requests[i] = store.RepairRequest{Key: dbadapter.Key(d.key), Own: d.seen[here], Peer: d.seen[there], Replaced: rows[there][i]}
	}
	return r.do(ctx, func(st *store.Store, t *store.Table) error { return st.Repairs().RecordUnlogged(t, requests) })
}
