package store

import (
	"slices"
	"strconv"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
)

// While nodes have had different migrations, a row may arrive with columns that this table
// lacks. The ledger keeps those values, so that they pass through this node and are there
// once it has been migrated too. This file also finds the values that an arrival lacks.

// hasEarlierShape reports whether the sender's columns are those that this table had at an earlier
// time. If so, the sender has yet to add the other columns, and has not dropped them.
func (in *columnMap) hasEarlierShape() bool {
	return !in.complete() && slices.ContainsFunc(in.table.state.Shapes, func(shape []field) bool {
		return len(shape) == len(in.columns) && !slices.ContainsFunc(in.columns, func(c int) bool {
			return !hasField(shape, in.table.layout.Columns[c].Name)
		})
	})
}

// fillAddedColumns moves the values that the ledger has kept into the columns that the table has
// gained. It runs before the drain, which would send those columns empty.
func (sc *Schema) fillAddedColumns(t *Table) error {
	for cursor, more := "", t.state.RowsWithExtraColumns > 0; more; more = cursor != "" {
		tx, err := sc.store.db.Begin(sc.store.ctx, dbadapter.Lazy)
		if err != nil {
			return err
		}
		w := sc.store.newWork(tx)
		w.tx = tx
		cursor, err = w.fillAddedColumns(t, cursor)
		if err == nil {
			err = w.seal()
		}
		if err == nil {
			err = sc.store.commit(tx, w, dbadapter.Lazy)
		}
		tx.Rollback()
		if err != nil {
			return err
		}
		w.finish()
	}
	return nil
}

// fillAddedColumns fills one piece of the rows. next is empty at the end.
func (w *work) fillAddedColumns(t *Table, cursor string) (next string, err error) {
	extras, next, err := w.keptRowsFrom(ledger.ExtraColumns, t, cursor)
	if err != nil {
		return "", err
	}
	extras = slices.DeleteFunc(extras, func(kept KeptRow) bool { return len(t.columnMap(kept.Layout).columns) == 0 })
	keys := make([]dbadapter.Key, len(extras))
	for i, kept := range extras {
		keys[i] = kept.Key
	}
	if err := w.tx.Lock(t.def, keys); err != nil {
		return "", err
	}
	places, err := w.locate(t, keys)
	if err != nil {
		return "", err
	}
	rows, err := w.rows(t, keys)
	if err != nil {
		return "", err
	}
	written, err := w.undrained(t)
	if err != nil {
		return "", err
	}
	edit := dbadapter.Edit{Columns: allColumns(t)}
	for i, kept := range extras {
		in := t.columnMap(kept.Layout)
		values, err := in.convert(&kept.Record)
		if rows[i] == nil || err != nil {
			continue
		}
		// A value that the application has put into the new column is the newer.
		row := in.overlay(rows[i], values, func(i int, old dbadapter.Value) bool {
			return !written[kept.Key] || asAdded(old, &t.def.Columns[i])
		})
		edit.Keys, edit.Rows = append(edit.Keys, kept.Key), append(edit.Rows, row)
		slot, _ := places[i].Get()
		slot.Hash = 0
		slot.HasExtraColumns = w.keepExtraColumns(t, in, &kept.Record)
		w.draft(t).set(places[i], slot)
	}
	refusals, err := w.write(t, edit)
	if err != nil {
		return "", err
	}
	return next, w.parkUnfilled(t, edit, refusals)
}

// parkUnfilled parks the rows whose kept values the new columns refuse, as by a CHECK.
// Otherwise those values would be gone from this node, and its next write would erase them everywhere.
func (w *work) parkUnfilled(t *Table, edit dbadapter.Edit, refusals []dbadapter.Refusal) error {
	for _, refusal := range refusals {
		key := edit.Keys[refusal.Row]
		places, err := w.locate(t, []dbadapter.Key{key})
		if err != nil {
			return err
		}
		slot, _ := places[0].Get()
		if slot.Parked {
			continue // the ledger already has a later version of the row
		}
		row := VersionedRow{t.layout, cut.Record{Key: key, Version: slot.Version, Row: edit.Rows[refusal.Row]}}
		w.Put(ledger.Key(ledger.Parked, t.number(), key), KeptRow{VersionedRow: row, Reason: refusal.Reason}.encode())
		slot.Parked = true
		w.draft(t).set(places[0], slot)
	}
	return nil
}

// asAdded reports whether a value is what ADD COLUMN gave every row.
func asAdded(v dbadapter.Value, c *dbadapter.Column) bool {
	if c.Default == nil {
		return v.Kind == dbadapter.Null
	}
	if v.Kind == dbadapter.Int {
		return c.Default.Text == strconv.FormatInt(v.Int, 10)
	}
	return v.Kind != dbadapter.Null && cut.HashValue(v, c.Class, 0) == cut.HashValue(dbadapter.TextValue(c.Default.Text), c.Class, 0)
}

// undrained returns the keys of a table that the log names.
func (w *work) undrained(t *Table) (map[dbadapter.Key]bool, error) {
	keys := map[dbadapter.Key]bool{}
	for log := (dbadapter.Log{Mark: w.store.drainer.mark, More: true}); log.More; {
		var err error
		log, err = w.Reader.Changes(log.Mark, w.store.opts.Limits.Whole.Rows)
		if err != nil {
			return nil, err
		}
		for _, c := range log.Changes {
			if c.Table == t.number() {
				keys[c.Key] = true
			}
		}
	}
	return keys, nil
}

// keepExtraColumns keeps a record's values for the columns that the table lacks, so that
// they pass through this node and are there once it has been migrated too. It
// reports whether there were any.
func (w *work) keepExtraColumns(t *Table, in *columnMap, r *cut.Record) bool {
	var row dbadapter.Row
	values := r.Row.Values(nil)
	for _, j := range in.extraAt {
		row = row.Append(values[j]) // NULL too, as the column may come with a default
	}
	var value []byte
	if row != nil {
		value = KeptRow{VersionedRow: VersionedRow{in.extra, cut.Record{Key: r.Key, Row: row}}}.encode()
	}
	w.Put(ledger.Key(ledger.ExtraColumns, t.number(), r.Key), value)
	return row != nil
}

// leavesOldValues reports whether storing an arrival would keep a value that it does not carry.
func (a *arrival) leavesOldValues() bool {
	in := a.columnMap
	if a.local.HasExtraColumns && in.extra == nil {
		return true
	}
	if !in.senderLacksColumns {
		return false
	}
	for i, v := range a.old.Values(nil) {
		if !slices.Contains(in.columns, i) && !asAdded(v, &in.table.def.Columns[i]) {
			return true
		}
	}
	return false
}
