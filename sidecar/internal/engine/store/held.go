package store

import (
	"slices"
	"strconv"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// VersionedRow is one version of a row, whole.
type VersionedRow struct {
	Layout *cut.Layout
	cut.Record
}

// Values are those of the layout's columns; an erase has none.
func (s VersionedRow) Values() []dbadapter.Value {
	values := s.Row.Values(nil)
	return values[:min(len(values), len(s.Layout.Columns))]
}

func (s VersionedRow) append(dst []byte) []byte {
	return pack.Bytes(pack.Bytes(s.Version.Append(pack.Bytes(dst, s.Key)), s.Layout.Encoded), s.Row)
}

// rowDecoder decodes sides, and each of their layouts once.
type rowDecoder struct{ last *cut.Layout }

func (sr *rowDecoder) read(r *pack.Reader) VersionedRow {
	s := VersionedRow{Record: cut.Record{Key: dbadapter.Key(r.Bytes()), Version: version.Read(r)}}
	if encoded := r.Bytes(); sr.last == nil || !slices.Equal(encoded, sr.last.Encoded) {
		var err error
		if sr.last, err = cut.DecodeLayout(encoded); err != nil {
			r.Fail()
		}
	}
	s.Layout, s.Row = sr.last, slices.Clone(r.Bytes())
	if r.OK() && len(s.Row) > 0 && len(s.Values()) < len(s.Layout.Columns) {
		r.Fail()
	}
	return s
}

// KeptRow is a row, or part of one, that the ledger keeps because its table cannot.
type KeptRow struct {
	VersionedRow
	Reason string
}

func (h KeptRow) encode() []byte { return h.append(pack.Bytes(nil, h.Reason)) }

func (sr *rowDecoder) kept(value []byte) (KeptRow, error) {
	r := pack.NewReader(value)
	h := KeptRow{Reason: string(r.Bytes())}
	h.VersionedRow = sr.read(r)
	return h, r.Close()
}

// keptRows reads what is held under keys: parked rows or spills, as kind says.
func (w *work) keptRows(kind byte, t *Table, keys []dbadapter.Key) (map[dbadapter.Key]KeptRow, error) {
	if len(keys) == 0 {
		return nil, nil
	}
	found := make(map[dbadapter.Key]KeptRow, len(keys))
	var sides rowDecoder
	return found, w.Get(ledger.Keys(kind, t.number(), keys), func(i int, value []byte) (err error) {
		found[keys[i]], err = sides.kept(value)
		return damaged(t, err)
	})
}

// keptRowsFrom reads up to a piece of what is held, from a cursor. next is empty at the end.
func (w *work) keptRowsFrom(kind byte, t *Table, cursor string) (found []KeptRow, next string, err error) {
	start := ledger.Prefix(kind, t.number())
	entries, next, err := w.Scan(max(start, cursor), ledger.PrefixEnd(start), w.store.opts.Limits.Piece.Rows)
	if next == ledger.PrefixEnd(start) {
		next = ""
	}
	var sides rowDecoder
	for _, e := range entries {
		h, err := sides.kept(e.Value)
		if err != nil {
			return nil, "", damaged(t, err)
		}
		found = append(found, h)
	}
	return found, next, err
}

// Parked lists a table's parked rows, a page at a time. next is empty at the end.
func (s *Store) Parked(t *Table, cursor string) (rows []KeptRow, next string, err error) {
	err = s.read(func(w *work) (err error) {
		rows, next, err = w.keptRowsFrom(ledger.Parked, t, cursor)
		return err
	})
	return rows, next, err
}

// RetryParked tries again to store a page of a table's parked rows. No cut may
// be part-way here, since a clash of unique values is now final.
func (s *Store) RetryParked(t *Table, cursor string) (next string, err error) {
	err = s.transact(func() contention { return contention{} }, func(w *work) (err error) {
		var rows []KeptRow
		if rows, next, err = w.keptRowsFrom(ledger.Parked, t, cursor); err != nil {
			return err
		}
		var delta cut.Delta
		for _, h := range rows {
			delta.Add(h.Layout, h.Record)
		}
		if d := w.draft(t); next == "" && d.state.HasDeferredRows {
			d.edit().HasDeferredRows = false
		}
		return (&applier{work: w, table: t, draft: w.draft(t), retry: true}).run(&delta)
	})
	return next, err
}

// overwriteParked logs a parked row that a local write replaces: the application never saw it.
func (w *work) overwriteParked(t *Table, old ledger.Slot, winner entry) error {
	parked, err := w.keptRows(ledger.Parked, t, []dbadapter.Key{winner.key})
	if h, ok := parked[winner.key]; ok && err == nil {
		h.Version = old.Version
		w.Put(ledger.Key(ledger.Parked, t.number(), winner.key), nil)
		return w.logConflicts(t, []Conflict{{Kind: Concurrent, Loser: h.VersionedRow, Winner: winner.versionedRow(t)}})
	}
	return err
}

// reissueParked is reissue for rows that stay parked.
func (w *work) reissueParked(t *Table, keys []dbadapter.Key) error {
	parked, err := w.keptRows(ledger.Parked, t, keys)
	if err != nil || len(keys) == 0 {
		return err
	}
	places, err := w.locate(t, keys)
	if err != nil {
		return err
	}
	d, dot := w.draft(t), w.ownDot(t, false)
	for i, key := range keys {
		h := parked[key]
		s, _ := places[i].Get()
		s.Version = version.Version{Origin: dot.Origin, Seq: dot.Seq, Stamp: version.Stamp(0, s.Stamp, d.state.PurgeFloor)}
		h.Version = s.Version
		d.set(places[i], s)
		w.Put(ledger.Key(ledger.Parked, t.number(), key), h.encode())
		w.own.Delta(t.Name()).Add(h.Layout, h.Record)
	}
	return nil
}

// entry is a row of this node's on its way out.
type entry struct {
	key dbadapter.Key
	ledger.Slot
	row dbadapter.Row // as the table has it
}

func (e *entry) versionedRow(t *Table) VersionedRow {
	return VersionedRow{t.layout, cut.Record{Key: e.key, Version: e.Version, Row: e.row}}
}

func keysWhere(entries []entry, where func(*entry) bool) (keys []dbadapter.Key) {
	for i := range entries {
		if where(&entries[i]) {
			keys = append(keys, entries[i].key)
		}
	}
	return keys
}

// export adds entries to a delta, whole: with what the ledger holds for them.
// A live version whose row has vanished is left out.
func (w *work) export(t *Table, entries []entry, delta *cut.Delta) error {
	parked, err := w.keptRows(ledger.Parked, t, keysWhere(entries, func(e *entry) bool { return e.Parked }))
	if err != nil {
		return err
	}
	spills, err := w.keptRows(ledger.ExtraColumns, t, keysWhere(entries, func(e *entry) bool { return e.HasExtraColumns && !e.Parked }))
	if err != nil {
		return err
	}
	cells, err := w.columnVersions(t, keysWhere(entries, func(e *entry) bool { return t.byCell && e.row != nil }))
	if err != nil {
		return err
	}
	if len(entries) > 0 {
		delta.Reserve(t.layout, len(entries))
	}
	var widened, spare *cut.Layout
	for i := range entries {
		e := &entries[i]
		out := e.versionedRow(t)
		if h, ok := parked[e.key]; ok {
			delta.Add(h.Layout, cut.Record{Key: e.key, Version: e.Version, Row: h.Row})
			continue
		}
		if over := len(e.row) > RowBytesMax && !t.IsSystem(); over || len(t.state.Oversize) > 0 {
			if w.draft(t).noteOversize(e.key, over); over {
				out = out.bounded()
				delta.Add(out.Layout, out.Record)
				continue
			}
		}
		if w.store.hasLostValues(t, *e) {
			if err := w.leaveOut(t, e); err != nil {
				return err
			}
			continue
		}
		if !e.Erased && e.row == nil {
			continue
		}
		if h, ok := spills[e.key]; ok {
			if h.Layout != spare {
				spare, widened = h.Layout, cut.NewLayout(slices.Concat(t.layout.Columns, h.Layout.Columns))
			}
			out.Layout, out.Row = widened, slices.Concat(e.row, h.Row)
		}
		if c, ok := cells[e.key]; ok {
			out.Row = c.appendVersions(slices.Clip(out.Row), out.Layout)
		}
		delta.Add(out.Layout, out.Record)
	}
	return nil
}

// fillAddedColumns moves spilled values into the columns that the table has gained.
// It runs before the drain, which would send those columns empty.
func (s *Store) fillAddedColumns(t *Table) error {
	for cursor, more := "", t.state.RowsWithExtraColumns > 0; more; more = cursor != "" {
		tx, err := s.db.Begin(s.ctx, dbadapter.Lazy)
		if err != nil {
			return err
		}
		w := s.newWork(tx)
		w.tx = tx
		if cursor, err = w.fillAddedColumns(t, cursor); err == nil {
			err = w.seal()
		}
		if err == nil {
			err = s.commit(tx, w, dbadapter.Lazy)
		}
		if tx.Rollback(); err != nil {
			return err
		}
		w.finish()
	}
	return nil
}

func (w *work) fillAddedColumns(t *Table, cursor string) (next string, err error) {
	spills, next, err := w.keptRowsFrom(ledger.ExtraColumns, t, cursor)
	if err != nil {
		return "", err
	}
	spills = slices.DeleteFunc(spills, func(h KeptRow) bool { return len(t.columnMap(h.Layout).columns) == 0 })
	keys := make([]dbadapter.Key, len(spills))
	for i, h := range spills {
		keys[i] = h.Key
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
	for i, h := range spills {
		in := t.columnMap(h.Layout)
		values, err := in.convert(&h.Record)
		if rows[i] == nil || err != nil {
			continue
		}
		// A value that the application has put into the new column is the newer.
		row := in.overlay(rows[i], values, func(i int, old dbadapter.Value) bool {
			return !written[h.Key] || asAdded(old, &t.def.Columns[i])
		})
		edit.Keys, edit.Rows = append(edit.Keys, h.Key), append(edit.Rows, row)
		slot, _ := places[i].Get()
		slot.Hash, slot.HasExtraColumns = 0, w.keepExtraColumns(t, in, &h.Record)
		w.draft(t).set(places[i], slot)
	}
	_, err = w.write(t, edit)
	return next, err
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
	for log := (dbadapter.Log{Mark: w.store.mark, More: true}); log.More; {
		var err error
		if log, err = w.Reader.Changes(log.Mark, w.store.opts.Limits.Whole.Rows); err != nil {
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
