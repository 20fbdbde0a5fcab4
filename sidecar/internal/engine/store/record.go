package store

import (
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// This file gives versions to this node's own writes, whether a drain found them or rowcast itself
// made them.

// record gives rows a new version of this node's, and adds them to its cut.
func (w *work) record(f changedRows) error {
	t, keys := f.table, keysOf(f.changes)
	places, err := w.locate(t, keys)
	if err != nil || len(keys) == 0 {
		return err
	}
	d, dot := w.draft(t), w.ownDot(t, false)
	w.markUnsent(d, dot)
	if err := w.addToOutbox(f, places); err != nil {
		return err
	}
	entries := make([]entry, len(keys))
	for i, c := range f.changes {
		old, existed := places[i].Get()
		next := ledger.Slot{Version: version.Version{Origin: dot.Origin, Seq: dot.Seq, Erased: f.rows[i] == nil}}
		if !next.Erased {
			isNewRow := old.Erased || !existed && (c.Inserted || len(d.state.Baselines) == 0)
			next.Born = isNewRow || old.Born && w.store.wroteUnder(old.Origin)
			next.Hash, next.Shape = rowHash(f.rows[i]), d.state.Shape
			next.HasExtraColumns = old.HasExtraColumns
		} else if old.HasExtraColumns {
			w.Put(ledger.Key(ledger.ExtraColumns, t.number(), c.Key), nil)
		}
		next.Stamp = w.stamp(c, old, next, floorFor(d, c, old, next))
		entries[i] = entry{key: c.Key, Slot: next, row: f.rows[i]}
		if old.Parked {
			if err := w.overwriteParked(t, old, entries[i]); err != nil {
				return err
			}
		}
		d.set(places[i], next)
	}
	if t.policy.ColumnVersions {
		if err := w.stampColumns(t, entries); err != nil {
			return err
		}
	}
	delta := w.own.Delta(t.Name())
	for _, c := range f.changes {
		delta.Writes += 1 + int(c.repeats)
	}
	return w.export(t, entries, delta)
}

// floorFor returns the purge floor that a change's stamp must exceed, or zero if there is none.
//
// A row that rowcast only sends again keeps its place in time, or it would beat a later delete
// that is still on its way here. The exception is a row too old for the list of purged keys: peers
// would take it for one that was deleted.
func floorFor(d *draft, c change, old, next ledger.Slot) int64 {
	sentAgain := c.Time == 0 && !next.Erased && !old.Erased
	listed := d.state.UnlistedUpTo == 0 || old.Stamp > d.state.UnlistedUpTo
	if sentAgain && listed && !d.table.IsSystem() {
		return 0
	}
	return d.state.PurgeFloor
}

// stamp returns the stamp of the version that a change gives a row.
func (w *work) stamp(c change, old, next ledger.Slot, floor int64) int64 {
	switch {
	case c.stamp != 0:
		return c.stamp
	case w.repeatsPiece(old, next):
		// The stamp rises as little as it can. A peer may have received the piece before the crash
		// and written over it, and the repeated write must not beat that one.
		return max(c.Time, version.Stamp(0, old.Stamp, floor))
	}
	return version.Stamp(c.Time, max(old.Stamp, floor)+c.repeats*version.WriteStep, 0)
}

// repeatsPiece reports whether next is the same write as old, drained a second time. A piece
// may be stored before its entries leave the log, so after a crash they are drained again,
// under a new origin.
func (w *work) repeatsPiece(old, next ledger.Slot) bool {
	fromEarlierRun := old.Origin != next.Origin && w.store.wroteUnder(old.Origin)
	sameRow := old.Erased == next.Erased && old.Hash == next.Hash
	return old.Dot().IsPiece() && fromEarlierRun && sameRow
}

// reissue sends the present state of rows again, as the least version of this
// node's that beats the one they have. It is how a decision made here, such as
// an erase or a merge, reaches the others.
func (w *work) reissue(t *Table, keys []dbadapter.Key) error {
	keys = slices.Compact(slices.Sorted(slices.Values(keys)))
	entries, err := w.entries(t, keys)
	if err != nil {
		return err
	}
	if err := w.reissueParked(t, keysWhere(entries, func(e *entry) bool { return e.Parked })); err != nil {
		return err
	}
	keys = keysWhere(entries, func(e *entry) bool { return !e.Parked })
	rows, err := w.rows(t, keys)
	if err != nil {
		return err
	}
	changes := make([]change, len(keys))
	for i, key := range keys {
		changes[i].Key = key
	}
	return w.record(changedRows{t, changes, rows})
}

// rowHash hashes a row's bytes. It never returns zero, which in a slot means that the hash is
// unknown.
func rowHash(row dbadapter.Row) uint32 { return max(uint32(xxh3.Hash(row)), 1) }
