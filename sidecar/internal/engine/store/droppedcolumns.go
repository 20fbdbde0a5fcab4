package store

import (
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
)

// This file remembers the columns that this node has dropped. Arriving values for them are thrown
// away, where those of other unknown columns are kept (extracolumns.go). A name is forgotten once
// no neighbour has it either, because a column of that name that comes later is a new one.

func hasField(shape []field, name string) bool {
	return slices.ContainsFunc(shape, func(f field) bool { return f.Name == name })
}

// HasDroppedColumns reports whether the table has dropped a column that peers may still have.
func (t *Table) HasDroppedColumns() bool { return len(t.state.DroppedColumns) > 0 }

// droppedAfter returns the new DroppedColumns for a table whose shape changes from before to now.
func (state *tableState) droppedAfter(before, now []field) []string {
	names := slices.Clone(state.DroppedColumns)
	for _, f := range before {
		names = append(names, f.Name)
	}
	return slices.DeleteFunc(names, func(name string) bool { return hasField(now, name) })
}

// ForgetDroppedColumns forgets the dropped columns that none of the neighbours' layouts has.
func (sc *Schema) ForgetDroppedColumns(t *Table, neighbours []*cut.Layout) {
	still := slices.DeleteFunc(slices.Clone(t.state.DroppedColumns), func(name string) bool {
		return !slices.ContainsFunc(neighbours, func(l *cut.Layout) bool {
			return slices.ContainsFunc(l.Columns, func(c cut.Column) bool { return c.Name == name })
		})
	})
	if len(still) < len(t.state.DroppedColumns) {
		sc.store.saveTable(t, func(state *tableState) { state.DroppedColumns = still })
		t.columnMaps = nil
	}
}
