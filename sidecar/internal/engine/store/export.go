package store

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
)

// This file turns this node's rows into the records that are sent to peers.

// entry is what this node has under one key: the slot from the ledger and, once it has been read,
// the row.
type entry struct {
	key dbadapter.Key
	ledger.Slot
	row dbadapter.Row // as the table has it
}

func (e *entry) versionedRow(t *Table) VersionedRow {
	return VersionedRow{t.layout, cut.Record{Key: e.key, Version: e.Version, Row: e.row}}
}

func keysWhere(entries []entry, where func(*entry) bool) (keys []dbadapter.Key) {
	for i := range entries {
		if where(&entries[i]) {
			keys = append(keys, entries[i].key)
		}
	}
	return keys
}

// export adds entries to a delta, each with what the ledger keeps for it: a parked row, extra
// columns and column versions. A live version whose row has vanished is left out.
func (w *work) export(t *Table, entries []entry, delta *cut.Delta) error {
	parked, err := w.keptRows(ledger.Parked, t, keysWhere(entries, func(e *entry) bool { return e.Parked }))
	if err != nil {
		return err
	}
	extras, err := w.keptRows(ledger.ExtraColumns, t, keysWhere(entries, func(e *entry) bool { return e.HasExtraColumns && !e.Parked }))
	if err != nil {
		return err
	}
	versions, err := w.columnVersions(t, keysWhere(entries, func(e *entry) bool { return t.policy.ColumnVersions && e.row != nil }))
	if err != nil {
		return err
	}
	if len(entries) > 0 {
		delta.Reserve(t.layout, len(entries))
	}
	var combinedLayout, extraLayout *cut.Layout
	for i := range entries {
		e := &entries[i]
		out := e.versionedRow(t)
		if kept, ok := parked[e.key]; ok {
			delta.Add(kept.Layout, cut.Record{Key: e.key, Version: e.Version, Row: kept.Row})
			continue
		}
		if over := len(e.row) > RowBytesMax && !t.IsSystem(); over || len(t.state.Oversize) > 0 {
			w.draft(t).noteOversize(e.key, over)
			if over {
				out = out.bounded()
				delta.Add(out.Layout, out.Record)
				continue
			}
		}
		if w.store.hasLostValues(t, *e) {
			if err := w.leaveOut(t, e); err != nil {
				return err
			}
			continue
		}
		if !e.Erased && e.row == nil {
			continue
		}
		if kept, ok := extras[e.key]; ok {
			if kept.Layout != extraLayout {
				extraLayout, combinedLayout = kept.Layout, cut.NewLayout(slices.Concat(t.layout.Columns, kept.Layout.Columns))
			}
			out.Layout, out.Row = combinedLayout, slices.Concat(e.row, kept.Row)
		}
		if c, ok := versions[e.key]; ok {
			out.Row = c.appendVersions(slices.Clip(out.Row), out.Layout)
		}
		delta.Add(out.Layout, out.Record)
	}
	return nil
}
