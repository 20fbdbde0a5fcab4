package store

import (
	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// This file reads a table's rows together with their versions, for the services outside the
// engine.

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
	// Dropped says that the key lies in a partition which was dropped here. Only Lookup sets it.
	Dropped bool
}

func (t *Table) toRows(entries []entry) []Row {
	rows := make([]Row, len(entries))
	for i := range entries {
		e := &entries[i]
		rows[i] = Row{Key: e.key, Version: e.Version, Row: e.row, Parked: e.Parked, Integrity: t.integrity(e)}
	}
	return rows
}

// Scan reads one piece of a user's table, in the database's order, each row at
// its version. next is nil at the end.
func (rs Rows) Scan(t *Table, cursor []byte) (rows []Row, next []byte, err error) {
	if t.IsSystem() {
		return rs.scanSystem(t, cursor)
	}
	err = rs.store.view(func(w *work) (err error) {
		var entries []entry
		entries, next, err = w.scanRows(t, cursor)
		rows = t.toRows(entries)
		return err
	})
	return rows, next, err
}

func (rs Rows) scanSystem(t *Table, cursor []byte) (rows []Row, next []byte, err error) {
	items, after, err := rs.store.System().Items(t, string(cursor))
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
	rows, err = rs.Lookup(t, keys)
	return rows, next, err
}

// Lookup reads what the node has under each of keys, each row at its version.
func (rs Rows) Lookup(t *Table, keys []dbadapter.Key) (rows []Row, err error) {
	err = rs.store.view(func(w *work) error {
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
func (rs Rows) Export(t *Table, keys []dbadapter.Key) (delta cut.Delta, rest []dbadapter.Key, err error) {
	delta.Table = t.Name()
	err = rs.store.view(func(w *work) error {
		entries, err := w.entries(t, keys)
		if err != nil {
			return err
		}
		filled, unread, err := w.readRows(t, entries, &cut.Size{}, rs.store.opts.Limits.Piece)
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

// Estimate returns about the number of rows in a table, and zero only if there are none.
func (rs Rows) Estimate(t *Table) (rows int64, err error) {
	if t.IsSystem() {
		return int64(t.state.Rows), nil
	}
	err = rs.store.read(func(w *work) (err error) {
		rows, err = w.Reader.Count(t.def, dbadapter.AboutAll)
		return err
	})
	return rows + int64(t.state.Parked), err
}

// Recount brings Table.Unkeyed up to date where writes may have changed it.
func (sc *Schema) Recount() error {
	for _, t := range sc.store.tables {
		if !t.recount {
			continue
		}
		err := sc.store.read(func(w *work) (err error) {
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
