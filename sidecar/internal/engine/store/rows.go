package store

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// entries returns the slots of keys, without their rows.
func (w *work) entries(t *Table, keys []dbadapter.Key) ([]entry, error) {
	places, err := w.locate(t, keys)
	entries := make([]entry, len(keys))
	for i, key := range keys {
		entries[i].key = key
		entries[i].Slot, _ = places[i].Get()
	}
	return entries, err
}

// scanRows reads one piece of a user's table, with the slot of each row.
func (w *work) scanRows(t *Table, cursor []byte) (entries []entry, next []byte, err error) {
	var keys []dbadapter.Key
	var rows []dbadapter.Row
	var kept arena
	limit, size := w.store.opts.Limits.Piece, 0
	if cursor != nil { // the table has filled a piece before
		keys, rows = make([]dbadapter.Key, 0, limit.Rows), make([]dbadapter.Row, 0, limit.Rows)
	}
	next, err = w.Reader.Scan(t.def, cursor, limit.Rows, func(key dbadapter.Key, row dbadapter.Row) bool {
		keys, rows, size = append(keys, key), append(rows, kept.keep(row)), size+len(row)
		return size < limit.Bytes
	})
	if err != nil {
		return nil, nil, err
	}
	entries, err = w.entries(t, keys)
	for i := range entries {
		entries[i].row = rows[i]
	}
	return entries, next, err
}

// Row is what a node has under one key.
type Row struct {
	Key dbadapter.Key
	// Version is zero for a baseline row, and for a key that has no row or tombstone.
	Version version.Version
	// Row is the table's, in its Layout, or nil. If Parked, it is older than Version.
	Row       dbadapter.Row
	Parked    bool
	Integrity Integrity
	// DroppedColumns, from Lookup, says that the key lies in a partition which was dropped here.
	Dropped bool
}

// Integrity says whether a row is as it was when it got its version.
type Integrity int

// The traces.
const (
	Unknown Integrity = iota // it has no version, or its columns have changed since
	Intact
	Altered // it was changed, erased or inserted unlogged
)

func (t *Table) toRows(entries []entry) []Row {
	rows := make([]Row, len(entries))
	for i := range entries {
		e := &entries[i]
		rows[i] = Row{Key: e.key, Version: e.Version, Row: e.row, Parked: e.Parked, Integrity: t.integrity(e)}
	}
	return rows
}

func (t *Table) integrity(e *entry) Integrity {
	switch {
	case e.IsBaseline() || e.Parked:
		return Unknown
	case e.Erased && e.row == nil:
		return Intact
	case e.Erased || e.row == nil:
		return Altered
	case e.Hash == 0:
		return Unknown
	}
	row, columns, ok := t.asShaped(e.row, e.Shape)
	switch {
	case !ok:
		return Unknown
	case e.Canonical && canonicalHash(row, columns) == e.Hash, !e.Canonical && rowHash(row) == e.Hash:
		return Intact
	}
	return Altered
}

// asShaped gives a row the columns that the table had under an earlier shape,
// if it still has them all.
func (t *Table) asShaped(row dbadapter.Row, shape uint8) (_ dbadapter.Row, columns []cut.Column, ok bool) {
	age, shapes := int(t.state.Shape-shape), t.state.Shapes
	if age == 0 || age >= len(shapes) {
		return row, t.layout.Columns, age == 0
	}
	values, now := row.Values(nil), shapes[len(shapes)-1]
	row = nil
	for _, then := range shapes[len(shapes)-1-age] {
		i := slices.IndexFunc(now, func(f field) bool { return f.Name == then.Name && f.Type == then.Type })
		if i < 0 {
			return nil, nil, false
		}
		row, columns = row.Append(values[i]), append(columns, t.layout.Columns[i])
	}
	return row, columns, true
}

// Scan reads one piece of a user's table, in the database's order, each row at
// its version. next is nil at the end.
func (s *Store) Scan(t *Table, cursor []byte) (rows []Row, next []byte, err error) {
	if t.IsSystem() {
		return s.scanSystem(t, cursor)
	}
	err = s.view(func(w *work) (err error) {
		var entries []entry
		entries, next, err = w.scanRows(t, cursor)
		rows = t.toRows(entries)
		return err
	})
	return rows, next, err
}

func (s *Store) scanSystem(t *Table, cursor []byte) (rows []Row, next []byte, err error) {
	items, after, err := s.Items(t, string(cursor))
	if err != nil {
		return nil, nil, err
	}
	keys := make([]dbadapter.Key, len(items))
	for i, item := range items {
		keys[i] = itemKey(item.Key)
	}
	if after != "" {
		next = []byte(after)
	}
	rows, err = s.Lookup(t, keys)
	return rows, next, err
}

// Lookup reads what the node has under each of keys, each row at its version.
func (s *Store) Lookup(t *Table, keys []dbadapter.Key) (rows []Row, err error) {
	err = s.view(func(w *work) error {
		entries, err := w.entries(t, keys)
		if err != nil {
			return err
		}
		found, err := w.rows(t, keys)
		if err != nil {
			return err
		}
		dropped, err := w.inDroppedPartitions(t, keys, true)
		for i := range entries {
			entries[i].row = found[i]
		}
		rows = t.toRows(entries)
		for i := range rows {
			rows[i].Dropped = dropped[i]
		}
		return err
	})
	return rows, err
}

// Export reads rows as they are sent, up to a piece of them. It leaves out keys
// with no row, and returns those that it had no room for.
func (s *Store) Export(t *Table, keys []dbadapter.Key) (delta cut.Delta, rest []dbadapter.Key, err error) {
	delta.Table = t.Name()
	err = s.view(func(w *work) error {
		entries, err := w.entries(t, keys)
		if err != nil {
			return err
		}
		filled, unread, err := w.readRows(t, entries, &cut.Size{}, s.opts.Limits.Piece)
		if err != nil {
			return err
		}
		rest = keysWhere(unread, func(*entry) bool { return true })
		return w.export(t, filled, &delta)
	})
	return delta, rest, err
}

// Reissue sends the present state of rows to the others again, as the least
// version that beats the one they have. A key with no row becomes a tombstone.
func (s *Store) Reissue(t *Table, keys []dbadapter.Key) error {
	return s.view(func(w *work) error {
		entries, err := w.entries(t, keys)
		if err != nil {
			return err
		}
		return w.reissue(t, keysWhere(entries, func(e *entry) bool { return !e.Parked }))
	})
}

// Estimate is about the number of rows in a table, and zero only if there are none.
func (s *Store) Estimate(t *Table) (rows int64, err error) {
	if t.IsSystem() {
		return int64(t.state.Rows), nil
	}
	err = s.read(func(w *work) (err error) {
		rows, err = w.Reader.Count(t.def, dbadapter.AboutAll)
		return err
	})
	return rows + int64(t.state.Parked), err
}

// Recount brings Table.Unkeyed up to date where writes may have changed it.
func (s *Store) Recount() error {
	for _, t := range s.tables {
		if !t.recount {
			continue
		}
		err := s.read(func(w *work) (err error) {
			t.unkeyed, err = w.Reader.Count(t.def, dbadapter.Unkeyed)
			return err
		})
		if err != nil {
			return err
		}
		t.recount = false
	}
	return nil
}
