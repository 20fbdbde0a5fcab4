package memdb

import (
	"fmt"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

const maxLedgerKey = 2000

// tx works on a clone of the committed tree, and replaces that when it commits.
type tx struct {
	reader
	durability dbadapter.Durability
	locks      map[string]bool // rows and unique values; nil where the whole database is locked
	wrote      bool
}

// admit copies an application's transaction into x, unless it touched what x has
// locked. The order of the map does not matter, since its keys are independent.
func (x *tx) admit(work tree) error {
	for key := range work.touched {
		if x.locks[key] {
			return ErrLocked
		}
	}
	for key := range work.touched {
		x.tree.set(key, work.get(key))
	}
	return nil
}

// locking is the tree, for writes that take locks.
func (x *tx) locking() tree { return tree{items: x.tree.items, touched: x.locks} }

func (x *tx) Lock(want *dbadapter.Table, keys []dbadapter.Key) error {
	t, err := x.enterTable("Lock", want)
	if err != nil {
		return err
	}
	for _, key := range keys {
		if t.row(x.tree, key) != nil {
			x.locking().touch(t.rows + string(key))
		}
	}
	return nil
}

func (x *tx) Write(want *dbadapter.Table, e dbadapter.Edit) ([]dbadapter.Refusal, error) {
	t, err := x.enterTable("Write", want)
	if err != nil {
		return nil, err
	}
	if err := validate(e); err != nil {
		return nil, fmt.Errorf("write to %s: %w", t.Name, err)
	}
	x.wrote = true
	work := x.locking()
	for _, key := range e.Erase {
		t.remove(work, key)
	}
	// All the old rows leave before a new one comes, so that values may be swapped.
	olds, news := make([][]dbadapter.Value, len(e.Rows)), make([][]dbadapter.Value, len(e.Rows))
	for i, row := range e.Rows {
		olds[i], news[i] = t.remove(work, e.Keys[i]), slices.Clone(t.defaults)
		copy(news[i], olds[i])
		for _, c := range e.Columns {
			news[i][c], row, _ = row.Next()
		}
		if key := t.keyIn(news[i]); key != e.Keys[i] {
			return nil, fmt.Errorf("write to %s: the row given for key %q has key %q", t.Name, e.Keys[i], key)
		}
	}
	insert := func(i int, row []dbadapter.Value) bool {
		reason, _ := t.check(work, row)
		if reason == "" {
			t.insert(work, e.Keys[i], row)
		}
		return reason == ""
	}
	var refusals []dbadapter.Refusal
	for i, row := range news {
		if !insert(i, row) {
			refusals = append(refusals, dbadapter.Refusal{Row: i})
		}
	}
	for _, r := range refusals {
		if olds[r.Row] != nil {
			insert(r.Row, olds[r.Row])
		}
	}
	for i, r := range refusals {
		refusals[i].Reason, refusals[i].Holders = t.check(work, news[r.Row])
	}
	return refusals, nil
}

// validate catches a caller that breaks the contract, which an engine might not.
func validate(e dbadapter.Edit) error {
	if len(e.Keys) != len(e.Rows) {
		return fmt.Errorf("%d keys for %d rows", len(e.Keys), len(e.Rows))
	}
	for i, row := range e.Rows {
		if !row.Holds(len(e.Columns)) || e.Keys[i] == "" {
			return fmt.Errorf("row %d lacks a key, or one value for each of %d columns", i, len(e.Columns))
		}
	}
	return distinct(slices.Concat(e.Erase, e.Keys))
}

func distinct[S ~string](keys []S) error {
	slices.Sort(keys)
	for i := 1; i < len(keys); i++ {
		if keys[i] == keys[i-1] {
			return fmt.Errorf("key %q occurs twice", keys[i])
		}
	}
	return nil
}

func (x *tx) Put(entries []dbadapter.Entry) error {
	if err := x.enter("Put"); err != nil {
		return err
	}
	x.wrote = true
	keys := make([]string, len(entries))
	for i, e := range entries {
		if len(e.Key) > maxLedgerKey {
			return fmt.Errorf("a ledger key of %d bytes is too long", len(e.Key))
		}
		keys[i] = e.Key
		x.tree.set(ledgerSpace+e.Key, slices.Clone(e.Value))
	}
	return distinct(keys)
}

func (x *tx) Forget(upTo dbadapter.Mark) error {
	if err := x.enter("Forget"); err != nil {
		return err
	}
	x.wrote = true
	x.tree.clear(logSpace, func(serial string, _ []byte) bool { return serial <= string(upTo) })
	return nil
}

func (x *tx) Commit() error {
	defer x.Rollback()
	if err := x.enter("Commit"); err != nil {
		return err
	}
	x.db.store.commit(x.tree, x.durability)
	return nil
}

func (x *tx) Rollback() {
	if !x.ended {
		x.ended, x.db.tx = true, nil
	}
}
