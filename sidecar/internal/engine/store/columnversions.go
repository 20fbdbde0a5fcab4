package store

import (
	"encoding/binary"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// columnVersions has, under merge: column, the last change to each column of a row, by
// name. Triggers name no column, so a drain tells what changed by the hashes.
type columnVersions map[string]columnVersion

// columnVersion is the last write to one column of a row, and a hash of the value that it left.
type columnVersion struct {
	Version version.Version
	Hash    uint64
}

func columnHash(v dbadapter.Value, c *cut.Column) uint64 { return cut.HashValue(v, c.Class, 0) }

func (w *work) columnVersions(t *Table, keys []dbadapter.Key) (map[dbadapter.Key]columnVersions, error) {
	if len(keys) == 0 {
		return nil, nil
	}
	found := make(map[dbadapter.Key]columnVersions, len(keys))
	return found, w.Get(ledger.Keys(ledger.ColumnVersions, t.number(), keys), func(i int, value []byte) (err error) {
		found[keys[i]], err = decodeColumnVersions(value)
		return damaged(t, err)
	})
}

func decodeColumnVersions(value []byte) (columnVersions, error) {
	r, cells := pack.NewReader(value), columnVersions{}
	for r.More() {
		cells[string(r.Bytes())] = columnVersion{Version: version.Read(r), Hash: r.Uint64()}
	}
	return cells, r.Close()
}

// putColumnVersions stores a row's cells, or deletes them if there are none.
func (w *work) putColumnVersions(t *Table, key dbadapter.Key, cells columnVersions) {
	var value []byte
	for i := range t.layout.Columns {
		if cell, ok := cells.of(&t.layout.Columns[i]); ok {
			value = binary.BigEndian.AppendUint64(cell.Version.Append(pack.Bytes(value, t.layout.Columns[i].Name)), cell.Hash)
		}
	}
	w.Put(ledger.Key(ledger.ColumnVersions, t.number(), key), value)
}

// of finds a column's cell. A column that was added since the row's last write may have none.
func (rc columnVersions) of(c *cut.Column) (columnVersion, bool) {
	if cell, ok := rc[c.Name]; ok {
		return cell, true
	}
	for _, name := range c.Formerly {
		if cell, ok := rc[name]; ok {
			return cell, true
		}
	}
	return columnVersion{}, false
}

// appendVersions adds to a row the value that carries its cells.
func (rc columnVersions) appendVersions(row dbadapter.Row, layout *cut.Layout) dbadapter.Row {
	var blob []byte
	for i := range layout.Columns {
		cell, _ := rc.of(&layout.Columns[i])
		blob = cell.Version.Append(blob)
	}
	return row.Append(dbadapter.BlobValue(blob))
}

// stampColumns gives the columns that a write changed the write's version.
func (w *work) stampColumns(t *Table, entries []entry) error {
	stored, err := w.columnVersions(t, keysWhere(entries, func(e *entry) bool { return e.row != nil }))
	if err != nil {
		return err
	}
	for _, e := range entries {
		var cells columnVersions
		for i, v := range e.row.Values(nil) {
			column := &t.layout.Columns[i]
			cell, ok := stored[e.key].of(column)
			if !ok && stored[e.key] != nil && asAdded(v, &t.def.Columns[i]) {
				// Nobody has written the value that ADD COLUMN gave, so it loses to any write.
				cell, ok = columnVersion{Hash: columnHash(v, column)}, true
			}
			// An earlier piece of this cut may have read the value before its log entry.
			early := cell.Version.Origin == e.Origin && e.Origin == w.store.lastWhole.Origin && cell.Version.Seq > w.store.lastWhole.Seq && cell.Version.Dot().IsPiece()
			if hash := columnHash(v, column); !ok || hash != cell.Hash || early {
				cell = columnVersion{Version: e.Version, Hash: hash}
			}
			if cells == nil {
				cells = columnVersions{}
			}
			cells[column.Name] = cell
		}
		w.putColumnVersions(t, e.key, cells)
	}
	return nil
}

// initColumnVersions gives every row its cells, so that the first write to it can be told
// column by column. Cells left from an earlier time are checked like any others.
func (sc *Schema) initColumnVersions(t *Table) error {
	for cursor, more := []byte(nil), true; more; more = cursor != nil {
		for drained := false; !drained; drained = !sc.store.InPieces() {
			if err := sc.store.Drain(); err != nil {
				return err
			}
		}
		err := sc.store.view(func(w *work) (err error) {
			var entries []entry
			entries, cursor, err = w.scanRows(t, cursor)
			if err != nil {
				return err
			}
			if t.state.HasColumnVersions {
				return w.rehashColumns(t, entries)
			}
			return w.stampColumns(t, entries)
		})
		if err == nil {
			err = sc.store.Flush(dbadapter.Lazy)
		}
		if err != nil {
			return err
		}
	}
	sc.store.saveTable(t, func(state *tableState) { state.HasColumnVersions, state.UnversionedColumns = true, nil })
	return nil
}

// rehashColumns takes the values that a migration gave to added or retyped columns as
// they are. Otherwise the row's next write would seem to have changed those too.
func (w *work) rehashColumns(t *Table, entries []entry) error {
	stored, err := w.columnVersions(t, keysWhere(entries, func(*entry) bool { return true }))
	for _, e := range entries {
		cells := stored[e.key]
		if cells == nil {
			continue
		}
		for i, v := range e.row.Values(nil) {
			if column := &t.layout.Columns[i]; slices.Contains(t.state.UnversionedColumns, column.Name) {
				cell, _ := cells.of(column)
				cells[column.Name] = columnVersion{Version: cell.Version, Hash: columnHash(v, column)}
			}
		}
		w.putColumnVersions(t, e.key, cells)
	}
	return err
}

// remoteColumnVersions reads the cells of an arriving row, for the table's columns. A
// sender that merges by row changes every column with every write.
func (a *arrival) remoteColumnVersions() columnVersions {
	in := a.columnMap
	_, blob := in.split(a.Row)
	r, versions := pack.NewReader(blob), make([]version.Version, len(in.layout.Columns))
	for j := range versions {
		versions[j] = version.Read(r)
		if !r.OK() {
			versions[j] = a.Version
		}
	}
	cells := columnVersions{}
	for n, v := range a.converted.Values(nil) {
		column := &in.table.layout.Columns[in.columns[n]]
		cells[column.Name] = columnVersion{Version: versions[in.sourceAt[n]], Hash: columnHash(v, column)}
	}
	return cells
}
