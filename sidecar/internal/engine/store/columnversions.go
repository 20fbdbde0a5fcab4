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

// A table with "merge: column" keeps a version for each column of each row, so that concurrent
// writes to different columns both survive. This file stores those versions and keeps them up to
// date.

// columnVersions has the last write to each column of a row, by the column's name. The log does
// not say which columns a write changed, so a drain finds them by comparing hashes.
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
	r, byColumn := pack.NewReader(value), columnVersions{}
	for r.More() {
		byColumn[string(r.Bytes())] = columnVersion{Version: version.Read(r), Hash: r.Uint64()}
	}
	return byColumn, r.Close()
}

// putColumnVersions stores a row's column versions, or deletes them if there are none.
func (w *work) putColumnVersions(t *Table, key dbadapter.Key, byColumn columnVersions) {
	var value []byte
	for i := range t.layout.Columns {
		if last, ok := byColumn.of(&t.layout.Columns[i]); ok {
			value = binary.BigEndian.AppendUint64(last.Version.Append(pack.Bytes(value, t.layout.Columns[i].Name)), last.Hash)
		}
	}
	w.Put(ledger.Key(ledger.ColumnVersions, t.number(), key), value)
}

// of finds a column's version, under its present name or a former one. A column that was added
// since the row's last write may have none.
func (rc columnVersions) of(c *cut.Column) (columnVersion, bool) {
	if last, ok := rc[c.Name]; ok {
		return last, true
	}
	for _, name := range c.Formerly {
		if last, ok := rc[name]; ok {
			return last, true
		}
	}
	return columnVersion{}, false
}

// appendVersions adds the column versions to a row that is being sent, as one more value.
func (rc columnVersions) appendVersions(row dbadapter.Row, layout *cut.Layout) dbadapter.Row {
	var blob []byte
	for i := range layout.Columns {
		last, _ := rc.of(&layout.Columns[i])
		blob = last.Version.Append(blob)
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
		var byColumn columnVersions
		for i, v := range e.row.Values(nil) {
			column := &t.layout.Columns[i]
			last, ok := stored[e.key].of(column)
			if !ok && stored[e.key] != nil && asAdded(v, &t.def.Columns[i]) {
				// Nobody has written the value that ADD COLUMN gave, so it loses to any write.
				last, ok = columnVersion{Hash: columnHash(v, column)}, true
			}
			// A piece reads the row as it is now, which may include a write whose log entry is
			// drained only in a later piece. The hash then shows no change, though the column has
			// the earlier write's stamp. So a column that an earlier piece of this cut stamped is
			// stamped again.
			sameOrigin := last.Version.Origin == e.Origin && e.Origin == w.store.lastWhole.Origin
			readByEarlierPiece := sameOrigin && last.Version.Seq > w.store.lastWhole.Seq && last.Version.Dot().IsPiece()
			if hash := columnHash(v, column); !ok || hash != last.Hash || readByEarlierPiece {
				last = columnVersion{Version: e.Version, Hash: hash}
			}
			if byColumn == nil {
				byColumn = columnVersions{}
			}
			byColumn[column.Name] = last
		}
		w.putColumnVersions(t, e.key, byColumn)
	}
	return nil
}

// initColumnVersions gives every row its column versions, so that a drain can tell which columns
// the row's next write changes. Versions left from an earlier use of the policy stay where their
// hashes still match.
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
		byColumn := stored[e.key]
		if byColumn == nil {
			continue
		}
		for i, v := range e.row.Values(nil) {
			if column := &t.layout.Columns[i]; slices.Contains(t.state.UnversionedColumns, column.Name) {
				last, _ := byColumn.of(column)
				byColumn[column.Name] = columnVersion{Version: last.Version, Hash: columnHash(v, column)}
			}
		}
		w.putColumnVersions(t, e.key, byColumn)
	}
	return err
}

// remoteColumnVersions reads the column versions of an arriving row, for the table's columns. A
// sender that merges by row sends none, and then every column has the row's version.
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
	byColumn := columnVersions{}
	for n, v := range a.converted.Values(nil) {
		column := &in.table.layout.Columns[in.columns[n]]
		byColumn[column.Name] = columnVersion{Version: versions[in.sourceAt[n]], Hash: columnHash(v, column)}
	}
	return byColumn
}
