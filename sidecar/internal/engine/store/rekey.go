package store

import (
	"slices"
	"strconv"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
)

// A key column that changes its type still names the same rows, though it may spell
// their keys differently. Their versions move to the new keys: starting afresh would
// bring deleted rows back.

func integerAndText(a, b dbadapter.Class) bool {
	return a == dbadapter.ClassInteger && b == dbadapter.ClassText || a == dbadapter.ClassText && b == dbadapter.ClassInteger
}

// canRekey reports whether a table's versions can be kept now that its key's columns are identity.
// If not, the table starts afresh.
func (sc *Schema) canRekey(t *Table, def *dbadapter.Table, identity []field) (bool, error) {
	before, plain := t.state.Identity, true
	if !slices.EqualFunc(before, identity, func(a, b field) bool { return a.Name == b.Name }) {
		return false, nil
	}
	for i, now := range identity {
		if now == before[i] || integerAndText(dbadapter.Class(before[i].Type), dbadapter.Class(now.Type)) {
			continue
		}
		// The new key must be worked out from the old one. That cannot be done if the old one was
		// folded, for example to lower case, or if the column changed to or from a blob.
		plain = false
		if !unfolded(before[i]) || (before[i].Type == string(dbadapter.ClassBlob)) != (now.Type == string(dbadapter.ClassBlob)) {
			return false, nil
		}
	}
	if plain {
		return true, nil
	}
	return sc.keysKeepTheirSpelling(t, def)
}

// unfolded reports whether a key column is compared exactly. Its Type is the column's class,
// followed by its fold if it has one.
func unfolded(f field) bool {
	return !slices.ContainsFunc([]dbadapter.Fold{dbadapter.FoldASCII, dbadapter.FoldCase, dbadapter.FoldSpaces}, func(fold dbadapter.Fold) bool {
		return strings.HasSuffix(f.Type, string(fold))
	})
}

// keysKeepTheirSpelling reports whether def would store each key that has a version as
// it is. Peers that have yet to migrate go on sending those keys.
func (sc *Schema) keysKeepTheirSpelling(t *Table, def *dbadapter.Table) (kept bool, err error) {
	start := ledger.Prefix(ledger.Pages, t.number())
	kept = true
	for from, to := start, ledger.PrefixEnd(start); from < to && kept && err == nil; {
		err = sc.store.read(func(w *work) (err error) {
			var pages []dbadapter.Entry
			pages, from, err = w.Scan(from, to, sc.store.opts.Limits.Piece.Rows)
			for _, e := range pages {
				p := ledger.Page{Name: e.Key[ledger.PrefixBytes:]}
				if err := p.Decode(e.Value); err != nil {
					return damaged(t, err)
				}
				for index, old := range p.All {
					key := p.KeyAt(index)
					stored, fits := asStored(def, key)
					kept = kept && (stored == key || !fits && old.Erased)
				}
			}
			return err
		})
	}
	return kept, err
}

// asStored returns the key that a row would have if def stored it with the given key's values.
// fits is false if def cannot store them.
func asStored(def *dbadapter.Table, key dbadapter.Key) (_ dbadapter.Key, fits bool) {
	values := key.Values(nil)
	for i, c := range def.Key {
		var err error
		values[i], err = dbadapter.Translate(values[i], &dbadapter.Column{}, &def.Columns[c], def.Engine)
		if err != nil {
			return "", false
		}
	}
	return def.KeyOf(values), true
}

// respellKey converts a key's values between integer and text, to match the table's present
// columns. A key that matches them already is unchanged.
func (t *Table) respellKey(key dbadapter.Key) dbadapter.Key {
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

// rekey moves the versions of a table's rows to their present keys, along with parked rows, extra
// columns, column versions and outbox entries. After a crash it starts again, and finds less to
// move.
func (sc *Schema) rekey(t *Table) error {
	start := ledger.Prefix(ledger.Pages, t.number())
	for from, to := start, ledger.PrefixEnd(start); from < to; {
		err := sc.store.read(func(w *work) error {
			pages, next, err := w.Scan(from, to, max(sc.store.opts.Limits.Piece.Rows>>ledger.PageBits, 1))
			from = next
			if err != nil {
				return err
			}
			return w.rekeyPages(t, pages)
		})
		if err == nil {
			err = sc.store.Flush(dbadapter.Lazy)
		}
		if err != nil {
			return err
		}
	}
	sc.store.saveTable(t, func(state *tableState) { state.Rekeying = false })
	return nil
}

// rekeyPages is the step of rekey for the rows of some pages.
func (w *work) rekeyPages(t *Table, pages []dbadapter.Entry) error {
	var old, now []dbadapter.Key
	for _, e := range pages {
		p := ledger.Page{Name: e.Key[ledger.PrefixBytes:]}
		if err := p.Decode(e.Value); err != nil {
			return damaged(t, err)
		}
		for index := range p.All {
			if key := p.KeyAt(index); t.respellKey(key) != key {
				old, now = append(old, key), append(now, t.respellKey(key))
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
		moved, _ := from.Get()
		d.set(from, ledger.Slot{})
		// Two keys may become one, as '01' and '1' do.
		if other, taken := to.Get(); taken && other.Compare(moved.Version) > 0 {
			now[i] = ""
		} else {
			d.set(to, moved)
		}
	}
	bases, err := w.outboxBases(t, old)
	if err != nil {
		return err
	}
	for i, key := range old {
		if base, unsent := bases[key]; unsent {
			w.Put(ledger.Key(ledger.Outbox, t.number(), key), nil)
			if now[i] != "" {
				w.putOutboxEntry(t, now[i], base)
			}
		}
	}
	for _, kind := range []byte{ledger.Parked, ledger.ExtraColumns, ledger.ColumnVersions} {
		if err := w.moveEntries(kind, t, old, now); err != nil {
			return err
		}
	}
	return nil
}

// moveEntries moves the entries of one kind from old keys to new ones, or drops them where that is empty.
func (w *work) moveEntries(kind byte, t *Table, old, now []dbadapter.Key) error {
	var decoder rowDecoder
	keys := ledger.Keys(kind, t.number(), old)
	return w.Get(keys, func(i int, value []byte) error {
		value = slices.Clone(value)
		if kind != ledger.ColumnVersions {
			kept, err := decoder.kept(value)
			if err != nil {
				return damaged(t, err)
			}
			kept.Key = now[i]
			value = kept.encode()
		}
		w.Put(keys[i], nil)
		if now[i] != "" {
			w.Put(ledger.Key(kind, t.number(), now[i]), value)
		}
		return nil
	})
}
