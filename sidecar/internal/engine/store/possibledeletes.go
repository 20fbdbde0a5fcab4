package store

import (
	"encoding/binary"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// A possible delete is a logged insert or update whose row was gone when the log was drained,
// after the table had lost its triggers: see CaptureGap.LogPredatesGap. Most likely the
// application deleted the row, but it may have gone with its table. This file sees to it that such
// a delete is not silently forgotten.

// logUndonePossibleDeletes logs a conflict for each possible delete whose row an arrival brings
// back. The arrival stands even if it is the earlier, since the row may only have gone with its
// table.
func (m *applier) logUndonePossibleDeletes(arrivals []arrival) error {
	t := m.table
	if !t.state.InCaptureGap || t.state.Gap.Restoring {
		return nil
	}
	var undoing []*arrival
	var keys []dbadapter.Key
	for i := range arrivals {
		a := &arrivals[i]
		bringsRowBack := a.wins && !a.Version.Erased && a.old == nil && !a.local.Parked
		isNewWrite := !m.isRepeat() && !a.Version.IsBaseline()
		if bringsRowBack && isNewWrite {
			undoing, keys = append(undoing, a), append(keys, a.Key)
		}
	}
	return m.Get(ledger.Keys(ledger.PossibleDeletes, t.number(), keys), func(i int, value []byte) error {
		own := m.store.last.Next(false)
		deleted := cut.Record{Key: keys[i], Version: version.Version{Origin: own.Origin, Seq: own.Seq}}
		deleted.Version.Stamp, _ = binary.Varint(value)
		m.conflicts = append(m.conflicts, unloggedConflict(Unlogged, VersionedRow{t.layout, deleted}, undoing[i].remoteRow()))
		return nil
	})
}

// RecordPossibleDeletes gives tombstones to a piece of the possible deletes that still have no row
// and no later version. No neighbour has those rows, but a node out of reach may have written
// them. next is empty at the end.
func (rp Repairs) RecordPossibleDeletes(t *Table, cursor string) (next string, err error) {
	start := ledger.Prefix(ledger.PossibleDeletes, t.number())
	err = rp.store.view(func(w *work) error {
		possible, after, err := w.Scan(max(start, cursor), ledger.PrefixEnd(start), rp.store.opts.Limits.Piece.Rows)
		if err != nil {
			return err
		}
		if after != ledger.PrefixEnd(start) {
			next = after
		}
		keys, times := make([]dbadapter.Key, len(possible)), make([]int64, len(possible))
		for i, e := range possible {
			at, n := binary.Varint(e.Value)
			keys[i], times[i] = dbadapter.Key(e.Value[max(n, 0):]), at
		}
		entries, err := w.entries(t, keys)
		if err != nil {
			return err
		}
		rows, err := w.rows(t, keys)
		if err != nil {
			return err
		}
		deleted := changedRows{table: t}
		for i, e := range entries {
			if at := times[i]; rows[i] == nil && !e.Parked && e.Stamp < at {
				deleted.changes, deleted.rows = append(deleted.changes, change{Change: dbadapter.Change{Key: e.key, Time: at}}), append(deleted.rows, nil)
			}
		}
		return w.record(deleted)
	})
	return next, err
}
