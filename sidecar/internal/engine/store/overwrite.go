package store

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
)

// ErrRefused is wrapped by the error of an Overwrite that the table would not take.
var ErrRefused = errors.New("the row cannot be stored")

// Overwrite stores rows, or erases those that are empty, as new writes of this
// node's. Each row that one replaces goes to the conflict log as kind. If one is
// refused, none is stored.
func (cs Conflicts) Overwrite(t *Table, rows []VersionedRow, kind ConflictKind) error {
	keys := make([]dbadapter.Key, len(rows))
	for i, r := range rows {
		keys[i] = r.Key
	}
	return cs.store.transact(func() contention { return contention{t: keys} }, func(w *work) error {
		places, err := w.locate(t, keys)
		if err != nil {
			return err
		}
		old, err := w.rows(t, keys)
		if err != nil {
			return err
		}
		if err := w.overwrite(t, rows); err != nil {
			return err
		}
		written := changedRows{table: t}
		written.rows, err = w.rows(t, keys)
		if err != nil {
			return err
		}
		var replaced []Conflict
		for i, key := range keys {
			written.changes = append(written.changes, change{Change: dbadapter.Change{Key: key, Time: cs.store.opts.Now().UnixMicro(), Inserted: old[i] == nil}})
			if slot, _ := places[i].Get(); old[i] != nil && !slices.Equal(old[i], written.rows[i]) {
				replaced = append(replaced, Conflict{Kind: kind, Winner: rows[i], Loser: VersionedRow{t.layout, cut.Record{Key: key, Version: slot.Version, Row: old[i]}}})
			}
		}
		if err := w.record(written); err != nil {
			return err
		}
		return w.logConflicts(t, replaced)
	})
}

// overwrite writes rows to the table one by one, and fails at the first that is refused. It gives
// them no versions.
func (w *work) overwrite(t *Table, rows []VersionedRow) error {
	for _, r := range rows {
		edit := dbadapter.Edit{Erase: []dbadapter.Key{r.Key}}
		if len(r.Row) > 0 {
			in := t.columnMap(r.Layout)
			if !in.keyed() {
				return fmt.Errorf("%w: it lacks the table's key (%s)", ErrRefused, strings.Join(t.def.Names(t.def.Key), ", "))
			}
			row, err := in.convert(&r.Record)
			if err != nil {
				return fmt.Errorf("%w: %w", ErrRefused, err)
			}
			edit = dbadapter.Edit{Columns: in.columns, Keys: []dbadapter.Key{r.Key}, Rows: []dbadapter.Row{row}}
		}
		refusals, err := w.write(t, edit)
		if err != nil {
			return err
		}
		if len(refusals) > 0 {
			return fmt.Errorf("%w: %s", ErrRefused, refusals[0].Reason)
		}
	}
	return nil
}
