package store

import (
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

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
			next.Born = old.Erased || !existed && (c.Inserted || len(d.state.Baselines) == 0) || old.Born && w.store.wroteUnder(old.Origin)
			next.Hash, next.Shape, next.HasExtraColumns = rowHash(f.rows[i]), d.state.Shape, old.HasExtraColumns
		} else if old.HasExtraColumns {
			w.Put(ledger.Key(ledger.ExtraColumns, t.number(), c.Key), nil)
		}
		next.Stamp = w.stamp(c, old, next, d.state.PurgeFloor)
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

// stamp is that of the version which a change gives a row.
func (w *work) stamp(c change, old, next ledger.Slot, floor int64) int64 {
	switch {
	case c.stamp != 0:
		return c.stamp
	case old.Dot().IsPiece() && old.Origin != next.Origin && w.store.wroteUnder(old.Origin) && old.Erased == next.Erased && old.Hash == next.Hash:
		// A piece is stored before its entries leave the log, so after a crash this is the
		// same write again. It must stay below one that a peer has since made over it.
		return max(c.Time, version.Stamp(0, old.Stamp, floor))
	}
	return version.Stamp(c.Time, max(old.Stamp, floor)+c.repeats*version.WriteStep, 0)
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

// rowHash is never zero, which means unknown.
func rowHash(row dbadapter.Row) uint32 { return max(uint32(xxh3.Hash(row)), 1) }
