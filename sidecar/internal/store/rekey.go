package store

import (
	"slices"
	"strconv"

	"github.com/rowcast/rowcast/dbadapter"
)

// A key column that goes from integer to text, or back, still names the same
// rows, but spells their keys differently. Their versions move to the new keys:
// starting afresh would bring deleted rows back.

func integerAndText(a, b dbadapter.Class) bool {
	return a == dbadapter.ClassInteger && b == dbadapter.ClassText || a == dbadapter.ClassText && b == dbadapter.ClassInteger
}

// canRekey reports whether two identities differ in nothing else.
func canRekey(before, now []field) bool {
	return slices.EqualFunc(before, now, func(a, b field) bool {
		return a == b || a.Name == b.Name && integerAndText(dbadapter.Class(a.Type), dbadapter.Class(b.Type))
	})
}

// conform spells a key as the table now does. One that is spelled so stays.
func (t *Table) conform(key dbadapter.Key) dbadapter.Key {
	values := key.Values(nil)
	for i, v := range values[:min(len(values), len(t.def.Key))] {
		switch class := t.def.Columns[t.def.Key[i]].Class; {
		case class == dbadapter.ClassText && v.Kind == dbadapter.Int:
			values[i] = dbadapter.TextValue(strconv.FormatInt(v.Int, 10))
		case class == dbadapter.ClassInteger && v.Kind == dbadapter.Text:
			if n, err := strconv.ParseInt(string(v.Bytes), 10, 64); err == nil {
				values[i] = dbadapter.IntValue(n)
			}
		}
	}
	return dbadapter.Key(dbadapter.NewRow(values...))
}

// rekey moves all that the ledger has of a table's rows to their present keys.
// After a crash it starts again, and finds less to move.
func (s *Store) rekey(t *Table) error {
	start := prefix(keyPage, t.number())
	for from, to := start, prefixEnd(start); from < to; {
		err := s.read(func(w *work) error {
			pages, next, err := w.scan(from, to, max(s.opts.Limits.Piece.Rows>>pageBits, 1))
			if from = next; err != nil {
				return err
			}
			return w.rekeyPages(t, pages)
		})
		if err == nil {
			err = s.Flush(dbadapter.Lazy)
		}
		if err != nil {
			return err
		}
	}
	s.saveTable(t, func(state *tableState) { state.Rekeying = false })
	return nil
}

func (w *work) rekeyPages(t *Table, pages []dbadapter.Entry) error {
	var old, now []dbadapter.Key
	for _, e := range pages {
		p := page{name: e.Key[prefixBytes:]}
		if err := p.decode(e.Value); err != nil {
			return damaged(t, err)
		}
		for index := range p.all {
			if key := p.keyAt(index); t.conform(key) != key {
				old, now = append(old, key), append(now, t.conform(key))
			}
		}
	}
	places, err := w.locate(t, slices.Concat(old, now))
	if err != nil {
		return err
	}
	d := w.draft(t)
	for i := range old {
		from, to := places[i], places[len(old)+i]
		moved, _ := from.get()
		d.set(from, slot{})
		// Two keys may become one, as '01' and '1' do.
		if other, taken := to.get(); taken && other.Compare(moved.Version) > 0 {
			now[i] = ""
		} else {
			d.set(to, moved)
		}
	}
	for _, kind := range []byte{keyParked, keySpill, keyCells} {
		if err := w.moveEntries(kind, t, old, now); err != nil {
			return err
		}
	}
	return nil
}

// moveEntries moves the entries of one kind from old keys to new ones, or drops them where that is empty.
func (w *work) moveEntries(kind byte, t *Table, old, now []dbadapter.Key) error {
	var sides sideReader
	keys := ledgerKeys(kind, t.number(), old)
	return w.get(keys, func(i int, value []byte) error {
		if value = slices.Clone(value); kind != keyCells {
			h, err := sides.held(value)
			if err != nil {
				return damaged(t, err)
			}
			h.Key = now[i]
			value = h.encode()
		}
		if w.put(keys[i], nil); now[i] != "" {
			w.put(ledgerKey(kind, t.number(), now[i]), value)
		}
		return nil
	})
}
