package store

import (
	"fmt"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
)

// A peer's table may have other columns than this node's, in another order, or in another engine.
// This file matches the two lists of columns and converts the values.

// columnMap is the plan for storing rows of one layout in one table.
type columnMap struct {
	table  *Table
	layout *cut.Layout
	// columns are the table's columns that the layout has, in the table's order,
	// and sourceAt where each of them is in the layout.
	columns, sourceAt []int
	// extra is the layout's columns that the table has yet to get, and extraAt where they are.
	extra   *cut.Layout
	extraAt []int
	// verbatim says that an arriving row can be stored without conversion. exact says that the
	// matched columns have the same engine and type, so a stored value reads back the same.
	verbatim, exact bool
	// senderLacksColumns says that the sender has yet to add some of the table's columns.
	senderLacksColumns bool
	// respelled says that a value may come back from the other engine in another spelling.
	respelled bool
	// mine and theirs hash the columns that both have, in this table's rows and in the sender's.
	mine, theirs cut.Probe
}

// columnMapsMax bounds a table's cache of plans.
const columnMapsMax = 64

func (t *Table) columnMap(layout *cut.Layout) *columnMap {
	if in := t.columnMaps[layout.ID]; in != nil {
		return in
	}
	if t.columnMaps == nil || len(t.columnMaps) >= columnMapsMax {
		t.columnMaps = map[uint64]*columnMap{}
	}
	in := &columnMap{table: t, layout: layout, exact: true}
	in.mine, in.theirs = t.layout.Probes(layout, t.def.Key)
	match := t.layout.Match(layout)
	for i := range t.layout.Columns {
		j := slices.Index(match, i)
		if j < 0 {
			continue
		}
		mine, theirs := &t.layout.Columns[i], &layout.Columns[j]
		in.columns, in.sourceAt = append(in.columns, i), append(in.sourceAt, j)
		in.exact = in.exact && mine.Engine == theirs.Engine && mine.Type == theirs.Type
		mayRespell := mine.Engine != theirs.Engine && (mine.Class != theirs.Class || hasSpellings(mine.Class))
		in.respelled = in.respelled || mayRespell
	}
	in.verbatim = in.exact && in.complete() && slices.Equal(match, in.columns)
	in.senderLacksColumns = in.hasEarlierShape()
	var extra []cut.Column
	for j, c := range layout.Columns {
		if match[j] < 0 && !slices.Contains(t.state.DroppedColumns, c.Name) {
			extra, in.extraAt = append(extra, c), append(in.extraAt, j)
		}
	}
	if extra != nil {
		in.extra = cut.NewLayout(extra)
	}
	t.columnMaps[layout.ID] = in
	return in
}

// hasSpellings reports whether one value of a class can be written in several ways, as a timestamp
// can.
func hasSpellings(c dbadapter.Class) bool {
	return c != dbadapter.ClassInteger && c != dbadapter.ClassText && c != dbadapter.ClassBlob
}

func allColumns(t *Table) []int {
	columns := make([]int, len(t.def.Columns))
	for i := range columns {
		columns[i] = i
	}
	return columns
}

// complete reports whether the layout has all the table's columns.
func (in *columnMap) complete() bool { return len(in.columns) == len(in.table.layout.Columns) }

// keyed reports whether the layout has the table's key.
func (in *columnMap) keyed() bool {
	return !slices.ContainsFunc(in.table.def.Key, func(c int) bool { return !slices.Contains(in.columns, c) })
}

// split divides a record's row into the values of its layout and the encoded column versions that
// may follow them.
func (in *columnMap) split(row dbadapter.Row) (values dbadapter.Row, versions []byte) {
	rest := row
	for range in.layout.Columns {
		_, rest, _ = rest.Next()
	}
	last, _, _ := rest.Next()
	return row[:len(row)-len(rest)], last.Bytes
}

// convert gives a record's values for in.columns, as this engine should store them.
func (in *columnMap) convert(r *cut.Record) (dbadapter.Row, error) {
	if in.verbatim {
		row, _ := in.split(r.Row)
		return row, nil
	}
	var space [16]dbadapter.Value
	values, def := r.Row.Values(space[:0]), in.table.def
	row := make(dbadapter.Row, 0, len(r.Row)+8)
	for n, i := range in.columns {
		v, from, to := values[in.sourceAt[n]], &in.layout.Columns[in.sourceAt[n]], &def.Columns[i]
		if k := slices.Index(def.Key, i); k >= 0 && def.Engine == dbadapter.SQLite && from.Engine != def.Engine && spelledByKey(from.Class, to) {
			v = r.Key.Values(nil)[k]
		} else if from.Engine != def.Engine || def.Engine == dbadapter.Postgres && from.Class != to.Class {
			var err error
			v, err = dbadapter.Translate(v, &from.Column, to, def.Engine)
			if err != nil {
				return nil, fmt.Errorf("column %s: %w", to.Name, err)
			}
		}
		row = row.Append(v)
	}
	return row, nil
}

// spelledByKey reports whether PostgreSQL normalises a key column's values, so
// that only the Key still has the spelling that SQLite knows the row by.
func spelledByKey(from dbadapter.Class, to *dbadapter.Column) bool {
	switch from {
	case dbadapter.ClassUUID, dbadapter.ClassDate, dbadapter.ClassTime, dbadapter.ClassTimestamp, dbadapter.ClassInstant, dbadapter.ClassBool:
		return to.Fold == dbadapter.FoldNone
	}
	return false
}

// overlay returns a whole row of the table: old, with the values of a converted
// row in those columns for which take says so.
func (in *columnMap) overlay(old, converted dbadapter.Row, take func(column int, old dbadapter.Value) bool) dbadapter.Row {
	values := old.Values(nil)
	for n, v := range converted.Values(nil) {
		if i := in.columns[n]; take(i, values[i]) {
			values[i] = v
		}
	}
	return dbadapter.NewRow(values...)
}

// unchanged reports, for each of the table's columns, whether a record has the
// same meaning there as the stored row.
func (in *columnMap) unchanged(old dbadapter.Row, r *cut.Record) []bool {
	mine, theirs := old.Values(nil), r.Row.Values(nil)
	same := make([]bool, len(mine))
	for n, c := range in.mine {
		same[c.Index] = cut.HashValue(mine[c.Index], c.Class, 0) == cut.HashValue(theirs[in.theirs[n].Index], c.Class, 0)
	}
	return same
}

// canonicalHash is rowHash for a row that the database may store in another spelling.
func canonicalHash(row dbadapter.Row, columns []cut.Column) uint32 {
	var sum uint64
	for i := range columns {
		var v dbadapter.Value
		v, row, _ = row.Next()
		sum += cut.HashValue(v, columns[i].Class, uint64(i)<<8)
	}
	return max(uint32(sum), 1)
}
