package store

import (
	"maps"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

// This file follows changes to a table's columns. A shape is the list of columns that the table
// had at one time. Comparing shapes tells which columns were added, dropped or renamed.

// shapesMax is how many of a table's past lists of columns are remembered.
const shapesMax = 8

// reshape records a table's present columns in its state. It gives the table a
// fresh state if it had none, or if its keys have changed their meaning.
func (sc *Schema) reshape(f *wantedTable) (fresh bool, err error) {
	shape := make([]field, len(f.def.Columns))
	for i, name := range sharedNames(*f) {
		shape[i] = field{Name: name, Type: f.def.Columns[i].Type, ID: f.def.Columns[i].ID}
	}
	var identity []field
	for _, i := range f.def.Key {
		identity = append(identity, field{Name: shape[i].Name, Type: string(f.def.Columns[i].Class) + string(f.def.Columns[i].Fold)})
	}
	if t := f.table; t != nil {
		if f.def.Number != t.number() && t.state.Installed {
			// The gap is recorded before the triggers are put back. In the other order, a crash
			// between the two steps would leave a table with intact triggers and no sign that it
			// had missed writes.
			sc.triggersLost(t, f.def)
		}
		if !slices.Equal(shape, t.state.Shapes[len(t.state.Shapes)-1]) {
			renamed, err := sc.renames(f, shape)
			if err != nil {
				return false, err
			}
			sc.store.saveTable(t, func(state *tableState) { state.addShape(shape, renamed) })
		}
		if slices.Equal(identity, t.state.Identity) {
			return false, nil
		}
		if can, err := sc.canRekey(t, f.def, identity); err != nil {
			return false, err
		} else if can {
			sc.store.saveTable(t, func(state *tableState) { state.Identity, state.Retyped, state.Rekeying = identity, true, true })
			return false, nil
		}
		sc.store.opts.Logger.Warn("a table's key has changed; its rows will be merged with the peers' as on first joining", "table", f.def.Name)
		sc.store.saveTable(t, func(state *tableState) { state.Name = retiredName })
	}
	node := sc.store.node
	f.table = sc.store.userTable(tableState{Number: node.NextNumber, Name: f.settings.Name, shapeState: shapeState{Identity: identity, Shapes: [][]field{shape}}})
	sc.store.saveTable(f.table, func(*tableState) {})
	node.NextNumber++
	sc.store.saveNode(node)
	return true, nil
}

// renames finds the columns that have only changed their name, old name to new.
func (sc *Schema) renames(f *wantedTable, shape []field) (map[string]string, error) {
	before, renamed := f.table.state.Shapes[len(f.table.state.Shapes)-1], map[string]string{}
	lacks := func(shape []field, name string) bool {
		return !slices.ContainsFunc(shape, func(f field) bool { return f.Name == name })
	}
	rebuilt := f.def.Number != f.table.number()
	for i, now := range shape {
		if !lacks(before, now.Name) {
			continue
		}
		if now.ID != 0 && !rebuilt {
			if j := slices.IndexFunc(before, func(f field) bool { return f.ID == now.ID }); j >= 0 {
				renamed[before[j].Name] = now.Name
			}
			continue
		}
		// There is no column ID to go by. The column counts as renamed if it has the position and
		// type of one that is gone, and does not look newly added.
		replacesOne := i < len(before) && before[i].Type == now.Type && lacks(shape, before[i].Name)
		if !replacesOne || rebuilt && len(shape) != len(before) {
			continue
		}
		if rebuilt {
			// A table that was made again empty may have a new column in the place of an old one.
			if empty, err := sc.isEmpty(f.def); err != nil {
				return nil, err
			} else if empty {
				continue
			}
		}
		// ADD COLUMN appends, so a column that comes before an old one was not added that way.
		keptLater := !rebuilt && slices.ContainsFunc(shape[i+1:], func(f field) bool { return !lacks(before, f.Name) })
		if !keptLater && !slices.Contains(f.def.Key, i) {
			if added, err := sc.looksAdded(f.table, f.def, i); err != nil {
				return nil, err
			} else if added {
				continue
			}
		}
		renamed[before[i].Name] = now.Name
	}
	return renamed, nil
}

// looksAdded reports whether the first rows of a table are as ADD COLUMN and a backfill would
// have left them. Each has NULL or one default, or else was updated since the last drain. A rename
// writes no row, so it leaves rows that have other values and are not in the log.
func (sc *Schema) looksAdded(t *Table, def *dbadapter.Table, column int) (added bool, err error) {
	err = sc.store.read(func(w *work) error {
		updated, err := w.undrainedUpdates(t)
		if err != nil {
			return err
		}
		var first dbadapter.Row
		_, err = w.Reader.Scan(def, nil, 100, func(key dbadapter.Key, row dbadapter.Row) bool {
			if updated[key] {
				added = true
				return true
			}
			v := row.Values(nil)[column]
			if first == nil {
				first = dbadapter.NewRow(v)
			}
			added = (v.Kind == dbadapter.Null || def.Columns[column].Default != nil) && slices.Equal(first, dbadapter.NewRow(v))
			return added
		})
		return err
	})
	return added, err
}

// undrainedUpdates returns the keys of a table's rows that were updated since the last drain. To
// bound its memory, it reads no more of the log than one cut may hold.
func (w *work) undrainedUpdates(t *Table) (map[dbadapter.Key]bool, error) {
	log, err := w.Reader.Changes(w.store.drainer.mark, w.store.opts.Limits.Whole.Rows)
	updated := map[dbadapter.Key]bool{}
	for _, c := range log.Changes {
		if c.Table == t.number() && !c.Inserted && !c.Deleted {
			updated[c.Key] = true
		}
	}
	return updated, err
}

// addShape makes shape the table's present one. It gives renamed columns their new names in the
// earlier shapes too, and notes which columns were dropped and which need column versions.
func (state *tableState) addShape(shape []field, renamed map[string]string) {
	rename := func(fields []field) []field {
		fields = slices.Clone(fields)
		for i, f := range fields {
			if name, ok := renamed[f.Name]; ok {
				fields[i].Name = name
			}
		}
		return fields
	}
	var shapes [][]field
	for _, earlier := range state.Shapes[max(len(state.Shapes)-shapesMax+1, 0):] {
		shapes = append(shapes, rename(earlier))
	}
	for _, f := range shape {
		unchanged := func(then field) bool { return then.Name == f.Name && then.Type == f.Type }
		if state.HasColumnVersions && !slices.ContainsFunc(shapes[len(shapes)-1], unchanged) {
			state.UnversionedColumns = append(slices.Clone(state.UnversionedColumns), f.Name)
		}
	}
	state.DroppedColumns = state.droppedAfter(shapes[len(shapes)-1], shape)
	state.Shapes = append(shapes, shape)
	state.Shape++
	state.Identity = rename(state.Identity)
	formerly := map[string][]string{}
	for _, f := range shape {
		if names := state.Formerly[f.Name]; names != nil {
			formerly[f.Name] = names
		}
	}
	for _, old := range slices.Sorted(maps.Keys(renamed)) {
		formerly[renamed[old]] = append(slices.Clone(state.Formerly[old]), old)
	}
	state.Formerly = formerly
}
