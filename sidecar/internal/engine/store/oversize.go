package store

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
)

// This file deals with rows that are too large to send.

const (
	// RowBytesMax is the largest row that replicates. It is limited because one message must have
	// room for a whole cut, one row more, and a conflict for each of those rows, which itself has
	// two rows.
	RowBytesMax = 128 << 20
	// TablesMax is the most tables that replicate. Every catalog names them all.
	TablesMax = 5000
)

// oversizeLayout is that of the stand-in for a row over the limit, which has only the row's size.
// The row stays where it was written, and its version travels with the stand-in, which the other
// nodes park. So they know that their copy is out of date, and the rest of the cut still
// replicates.
var oversizeLayout = cut.NewLayout([]cut.Column{{Column: dbadapter.Column{Name: "(bytes in a row over the limit)", Class: dbadapter.ClassInteger}}})

var (
	errOversizeThere = fmt.Errorf("the row is over the limit of %d MiB, so only the node that wrote it has it; make it smaller there", RowBytesMax>>20)
	errOversizeHere  = errors.New("it would replace a row that is over the size limit, and so has no other copy; make that row smaller, or delete it")
)

// bounded returns the row, or its stand-in if it is over the limit.
func (s VersionedRow) bounded() VersionedRow {
	if len(s.Row) > RowBytesMax {
		s.Layout, s.Row = oversizeLayout, dbadapter.NewRow(dbadapter.IntValue(int64(len(s.Row))))
	}
	return s
}

// Oversize lists the keys of the table's rows that were found to be over RowBytesMax.
func (t *Table) Oversize() (keys []dbadapter.Key) {
	for _, key := range t.state.Oversize {
		keys = append(keys, dbadapter.Key(key))
	}
	return keys
}

func (d *draft) oversizeAt(key dbadapter.Key) int {
	return slices.IndexFunc(d.state.Oversize, func(k []byte) bool { return string(k) == string(key) })
}

// noteOversize adds a key to the table's list of rows over the limit, or removes it.
func (d *draft) noteOversize(key dbadapter.Key, over bool) {
	if i := d.oversizeAt(key); over && i < 0 {
		d.edit().Oversize = append(slices.Clone(d.state.Oversize), []byte(key))
	} else if !over && i >= 0 {
		d.edit().Oversize = slices.Delete(slices.Clone(d.state.Oversize), i, i+1)
	}
}

// sizeProblem says why the limit keeps an arrival out of the table, if it does.
func (m *applier) sizeProblem(a *arrival) error {
	switch {
	case a.columnMap.layout.ID == oversizeLayout.ID:
		return errOversizeThere
	case len(a.old) > RowBytesMax && !m.table.IsSystem():
		m.draft.noteOversize(a.Key, true)
		return errOversizeHere
	case m.draft.oversizeAt(a.Key) >= 0:
		return errOversizeHere
	}
	return nil
}

// keptRowsWithin counts how many of the first entries fit in about limit bytes, going by their
// parked rows and extra columns. It counts at least one, and also returns their size.
func (w *work) keptRowsWithin(t *Table, entries []entry, limit int) (count, bytes int, err error) {
	if t.state.Parked+t.state.RowsWithExtraColumns == 0 {
		return len(entries), 0, nil
	}
	for step := 1; count < len(entries) && (count == 0 || bytes < limit) && err == nil; step = min(2*step, 256) {
		next := entries[count:min(count+step, len(entries))]
		keys := append(ledger.Keys(ledger.Parked, t.number(), keysWhere(next, func(e *entry) bool { return e.Parked })),
			ledger.Keys(ledger.ExtraColumns, t.number(), keysWhere(next, func(e *entry) bool { return e.HasExtraColumns }))...)
		err = w.Get(keys, func(_ int, value []byte) error {
			bytes += len(value)
			return nil
		})
		count += len(next)
	}
	return count, bytes, err
}
