package store

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
)

// entry is a row of this node's on its way out.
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

// export adds entries to a delta, whole: with what the ledger holds for them.
// A live version whose row has vanished is left out.
func (w *work) export(t *Table, entries []entry, delta *cut.Delta) error {
	parked, err := w.keptRows(ledger.Parked, t, keysWhere(entries, func(e *entry) bool { return e.Parked }))
	if err != nil {
		return err
	}
	spills, err := w.keptRows(ledger.ExtraColumns, t, keysWhere(entries, func(e *entry) bool { return e.HasExtraColumns && !e.Parked }))
	if err != nil {
		return err
	}
	cells, err := w.columnVersions(t, keysWhere(entries, func(e *entry) bool { return t.policy.ColumnVersions && e.row != nil }))
	if err != nil {
		return err
	}
	if len(entries) > 0 {
		delta.Reserve(t.layout, len(entries))
	}
	var widened, spare *cut.Layout
	for i := range entries {
		e := &entries[i]
		out := e.versionedRow(t)
		if h, ok := parked[e.key]; ok {
			delta.Add(h.Layout, cut.Record{Key: e.key, Version: e.Version, Row: h.Row})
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
		if h, ok := spills[e.key]; ok {
			if h.Layout != spare {
				spare, widened = h.Layout, cut.NewLayout(slices.Concat(t.layout.Columns, h.Layout.Columns))
			}
			out.Layout, out.Row = widened, slices.Concat(e.row, h.Row)
		}
		if c, ok := cells[e.key]; ok {
			out.Row = c.appendVersions(slices.Clip(out.Row), out.Layout)
		}
		delta.Add(out.Layout, out.Record)
	}
	return nil
}
