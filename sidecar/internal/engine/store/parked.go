package store

import (
	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/merge"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Parked lists a table's parked rows, a page at a time. next is empty at the end.
func (rs Rows) Parked(t *Table, cursor string) (rows []KeptRow, next string, err error) {
	err = rs.store.read(func(w *work) (err error) {
		rows, next, err = w.keptRowsFrom(ledger.Parked, t, cursor)
		return err
	})
	return rows, next, err
}

// RetryParked tries again to store a page of a table's parked rows. No cut may
// be part-way here, since a clash of unique values is now final.
func (s *Store) RetryParked(t *Table, cursor string) (next string, err error) {
	err = s.transact(func() contention { return contention{} }, func(w *work) (err error) {
		var rows []KeptRow
		rows, next, err = w.keptRowsFrom(ledger.Parked, t, cursor)
		if err != nil {
			return err
		}
		var delta cut.Delta
		for _, h := range rows {
			delta.Add(h.Layout, h.Record)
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
	if h, ok := parked[winner.key]; ok && err == nil {
		h.Version = old.Version
		w.Put(ledger.Key(ledger.Parked, t.number(), winner.key), nil)
		return w.logConflicts(t, []Conflict{{Kind: Concurrent, Loser: h.VersionedRow, Winner: winner.versionedRow(t)}})
	}
	return err
}

// reissueParked is reissue for rows that stay parked.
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
		h := parked[key]
		s, _ := places[i].Get()
		s.Version = version.Version{Origin: dot.Origin, Seq: dot.Seq, Stamp: version.Stamp(0, s.Stamp, d.state.PurgeFloor)}
		h.Version = s.Version
		d.set(places[i], s)
		w.Put(ledger.Key(ledger.Parked, t.number(), key), h.encode())
		w.own.Delta(t.Name()).Add(h.Layout, h.Record)
	}
	return nil
}
