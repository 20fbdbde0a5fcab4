package audit

import (
	"context"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
)

// This file decides what a recovery does about each row that differs from a neighbour's.

// vanished reports whether a row that the neighbour has is gone from here, with no delete on
// record.
func vanished(d difference) bool {
	own := d.seen[here]
	return !own.Exists() && !own.Version.Erased && !d.parked()
}

// decideWhetherToRestore tells deletes from an accident. If over a tenth of the rows have
// vanished unlogged, or all have vanished, they are restored from the neighbours, not deleted
// there. The decision is stored, since a retry would count fewer once some are restored.
func (r *recovery) decideWhetherToRestore(ctx context.Context, p *pair) error {
	var gone, unlogged int64
	err := p.each(ctx, func(batch []difference) error {
		for _, d := range batch {
			if vanished(d) {
				gone++
				if d.seen[here].PossibleDelete == 0 {
					unlogged++
				}
			}
		}
		return nil
	})
	if err != nil {
		return err
	} else if p.lagging {
		return errLagging
	}
	return r.do(ctx, func(st *store.Store, t *store.Table) error {
		if had := p.ends[there].before + int64(r.gap.UnloggedUpdates); gone == 0 || gone < had && 10*unlogged <= had {
			return nil
		}
		r.gap.Restoring = true
		return st.Repairs().BeginRestoring(t)
	})
}

// remedy is what a recovery does about a difference.
type remedy int

const (
	leave   remedy = iota // it is the peer's to recover, or an audit's to repair
	write                 // it was written here
	restore               // it vanished with too many others
	choose                // either end may have written it, so the audit's rule decides
)

func (r *recovery) remedy(d difference, sameColumns bool) remedy {
	own, theirs := d.seen[here], d.seen[there]
	switch {
	case d.parked():
		return leave
	case (own.MayBeStale || own.WrittenOverPeer) && own.Exists():
		// A rebuild changed this row. No neighbour has the version on record, or undoRebuild
		// would have dealt with it.
		if !theirs.Exists() && theirs.Integrity == store.Altered {
			return write
		}
		return choose
	case vanished(d):
		// A row with no version on a peer that lost its triggers too may be new there.
		mayBeNew := theirs.Integrity == store.Altered || d.inCaptureGap[there] && theirs.Version.IsBaseline() && own.PossibleDelete == 0
		if !r.gap.Restoring && !mayBeNew && !own.MayBeStale && !own.WrittenOverPeer {
			return write
		} else if sameColumns {
			return restore
		}
		return leave
	case !own.Exists() || own.Integrity == store.Intact:
		return leave
	case !theirs.Exists():
		if own.Version.IsBaseline() && theirs.PossibleDelete == 0 {
			return write
		}
		return leave
	case theirs.Integrity == store.Altered:
		return leave
	case d.inCaptureGap[there] && theirs.Integrity != store.Intact, r.gainedColumn && own.Nulls > theirs.Nulls:
		// Either the neighbour had a capture gap too, or it may have filled a new column that
		// is empty here.
		return choose
	}
	return write
}

func (r *recovery) applyRemedies(ctx context.Context, p *pair, batch []difference) error {
	todo, sameColumns := map[remedy][]difference{}, p.sameColumns()
	for _, d := range batch {
		what := r.remedy(d, sameColumns)
		todo[what] = append(todo[what], d)
	}
	requests := make([]store.RepairRequest, len(todo[write]))
	for i, d := range todo[write] {
		requests[i] = store.RepairRequest{Key: dbadapter.Key(d.key), Own: d.seen[here], Peer: d.seen[there]}
	}
	if err := r.do(ctx, func(st *store.Store, t *store.Table) error { return st.Repairs().RecordUnlogged(t, requests) }); err != nil {
		return err
	}
	if err := p.repair(ctx, todo[restore], func(*difference) end { return there }); err != nil {
		return err
	}
	if r.gap.Restoring {
		r.restoredNow += len(todo[restore])
	}
	return p.repair(ctx, todo[choose], (*difference).winner)
}
