package keyalias

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

// tx is a transaction that translates the keys of what it locks and writes.
type tx struct {
	reader
	inner dbadapter.Tx
}

func (x *tx) Put(entries []dbadapter.Entry) error { return x.inner.Put(entries) }
func (x *tx) Forget(upTo dbadapter.Mark) error    { return x.inner.Forget(upTo) }
func (x *tx) Commit() error                       { return x.inner.Commit() }
func (x *tx) Rollback()                           { x.inner.Rollback() }

func (x *tx) Lock(t *dbadapter.Table, keys []dbadapter.Key) error {
	locals, _, err := x.own(t, keys)
	if err != nil {
		return err
	}
	return x.inner.Lock(t, locals)
}

func (x *tx) Write(t *dbadapter.Table, e dbadapter.Edit) ([]dbadapter.Refusal, error) {
	erase, _, err := x.own(t, e.Erase)
	if err != nil {
		return nil, err
	}
	local, err := x.allLocal(t, e.Keys)
	if err != nil {
		return nil, err
	}
	e.Erase = erase
	if local && rowsSpellKeys(t, e) {
		return x.inner.Write(t, e)
	}
	// Erases are written first and on their own, since one of them may free a local key that a row with
	// another cluster key is about to take.
	if len(erase) > 0 {
		if _, err := x.inner.Write(t, dbadapter.Edit{Erase: erase}); err != nil {
			return nil, err
		}
	}
	w := &write{tx: x, table: t, edit: e}
	for _, step := range []func() error{w.place, w.store, w.record, w.nameHolders} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	slices.SortFunc(w.refusals, func(a, b dbadapter.Refusal) int { return a.Row - b.Row })
	return w.refusals, nil
}

// rowsSpellKeys reports whether each row's key columns have exactly the values in its key.
func rowsSpellKeys(t *dbadapter.Table, e dbadapter.Edit) bool {
	var space [128]byte
	for i, row := range e.Rows {
		key := dbadapter.Row(space[:0])
		for _, c := range t.Key {
			var v dbadapter.Value
			rest := row
			for range slices.Index(e.Columns, c) + 1 {
				v, rest, _ = rest.Next()
			}
			key = key.Append(v)
		}
		if string(key) != string(e.Keys[i]) {
			return false
		}
	}
	return true
}
