package store

import (
	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/merge"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// A parked row is one that arrived and could not be stored, for example because it breaks a
// constraint here. The ledger keeps it until it fits or is replaced. applier.park puts it there.

// Parked lists a table's parked rows, a page at a time. next is empty at the end.
func (rs Rows) Parked(t *Table, cursor string) (rows []KeptRow, next string, err error) {
	err = rs.store.read(func(w *work) (err error) {
		rows, next, err = w.keptRowsFrom(ledger.Parked, t, cursor)
		return err
	})
	return rows, next, err
}

// RetryParked tries again to store a page of a table's parked rows. It must not be called while
// only part of a cut is here: a clash of unique values now erases the loser, though a later piece
// might have freed the value.
func (s *Store) RetryParked(t *Table, cursor string) (next string, err error) {
	err = s.transact(func() contention { return contention{} }, func(w *work) (err error) {
		var rows []KeptRow
		rows, next, err = w.keptRowsFrom(ledger.Parked, t, cursor)
		if err != nil {
			return err
		}
		var delta cut.Delta
		for _, kept := range rows {
			delta.Add(kept.Layout, kept.Record)
		}
		if d := w.draft(t); next == "" && d.state.HasDeferredRows {
			d.edit().HasDeferredRows = false
		}
		return (&applier{work: w, table: t, draft: w.draft(t), source: merge.FromParked}).run(&delta)
	})
	return next, err
}

// overwriteParked logs a parked row that a local write replaces: the application never saw it.
func (w *work) overwriteParked(t *Table, old ledger.Slot, winner entry) error {
	parked, err := w.keptRows(ledger.Parked, t, []dbadapter.Key{winner.key})
	if kept, ok := parked[winner.key]; ok && err == nil {
		kept.Version = old.Version
		w.Put(ledger.Key(ledger.Parked, t.number(), winner.key), nil)
		return w.logConflicts(t, []Conflict{{Kind: Concurrent, Loser: kept.VersionedRow, Winner: winner.versionedRow(t)}})
	}
	return err
}

// reissueParked gives parked rows a new version of this node's, as reissue does for rows in the
// table. They stay parked.
func (w *work) reissueParked(t *Table, keys []dbadapter.Key) error {
	parked, err := w.keptRows(ledger.Parked, t, keys)
	if err != nil || len(keys) == 0 {
		return err
	}
	places, err := w.locate(t, keys)
	if err != nil {
		return err
	}
	d, dot := w.draft(t), w.ownDot(t, false)
	for i, key := range keys {
		kept := parked[key]
		s, _ := places[i].Get()
		s.Version = version.Version{Origin: dot.Origin, Seq: dot.Seq, Stamp: version.Stamp(0, s.Stamp, d.state.PurgeFloor)}
		kept.Version = s.Version
		d.set(places[i], s)
		w.Put(ledger.Key(ledger.Parked, t.number(), key), kept.encode())
		w.own.Delta(t.Name()).Add(kept.Layout, kept.Record)
	}
	return nil
}
