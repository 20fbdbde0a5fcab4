package keyalias

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

// write stores the rows of an Edit whose keys may need aliases. Its steps are place, store, record and
// nameHolders, in that order.
type write struct {
	*tx
	table    *dbadapter.Table
	edit     dbadapter.Edit
	rows     []placed
	refusals []dbadapter.Refusal
}

// placed is a row of the Edit, and where it goes.
type placed struct {
	row      dbadapter.Row
	local    dbadapter.Key
	owner    dbadapter.Key // the cluster key that local has stood for so far
	occupied bool          // a row of another owner is there
	refused  bool

	// from and old are the earlier local key and values of a row that must move. That happens when, for
	// example, 'Ann' becomes 'ANN' at a sender that ignores case: the cluster key is the same, but here
	// the local key changes.
	from dbadapter.Key
	old  dbadapter.Row
}

// place finds the local key of each row, whether another row is there, and whether the row must move.
func (w *write) place() error {
	current, err := w.locals(w.table, w.edit.Keys)
	if err != nil {
		return err
	}
	w.rows = make([]placed, len(current))
	targets := make([]dbadapter.Key, len(current))
	var moving []int
	for i := range w.rows {
		w.rows[i].row, targets[i], err = w.respell(i, current[i])
		if err != nil {
			return err
		}
		if targets[i] != current[i] {
			moving = append(moving, i)
		}
	}
	owners, err := w.owners(w.table, targets)
	if err != nil {
		return err
	}
	var foreign []int
	for i := range w.rows {
		w.rows[i].local, w.rows[i].owner = targets[i], owners[i]
		if owners[i] != w.edit.Keys[i] {
			foreign = append(foreign, i)
		}
	}
	if err := fetchSome(w.inner, w.table, targets, foreign, func(i int, _ dbadapter.Row) { w.rows[i].occupied = true }); err != nil {
		return err
	}
	return fetchSome(w.reader, w.table, w.edit.Keys, moving, func(i int, row dbadapter.Row) {
		w.rows[i].from, w.rows[i].old = current[i], slices.Clone(row)
	})
}

// fetchSome fetches the rows of the keys at indexes, and visits each with its index in keys.
func fetchSome(r dbadapter.Reader, t *dbadapter.Table, keys []dbadapter.Key, indexes []int, visit func(int, dbadapter.Row)) error {
	if len(indexes) == 0 {
		return nil
	}
	some := make([]dbadapter.Key, len(indexes))
	for j, i := range indexes {
		some[j] = keys[i]
	}
	return r.Fetch(t, some, func(j int, row dbadapter.Row) bool {
		visit(indexes[j], row)
		return true
	})
}

// respell returns the ith row as it is to be stored, and its local key. A row that comes back from
// another engine gets the local spelling of its key again. The exception is a row whose key differs
// from its text only because the sender ignores case or trailing spaces. That text is what the user
// wrote, so it is kept.
func (w *write) respell(i int, current dbadapter.Key) (dbadapter.Row, dbadapter.Key, error) {
	t := w.table
	row, cluster, local := w.edit.Rows[i].Values(nil), w.edit.Keys[i].Values(nil), current.Values(nil)
	if len(row) != len(w.edit.Columns) || len(cluster) != len(t.Key) {
		return nil, "", fmt.Errorf("a row or a key for %s has the wrong number of values", t.Name)
	}
	values, at := make([]dbadapter.Value, len(t.Key)), make([]int, len(t.Key))
	for k, c := range t.Key {
		at[k] = slices.Index(w.edit.Columns, c)
		if at[k] < 0 {
			return nil, "", fmt.Errorf("a row for %s lacks the key column %s", t.Name, t.Columns[c].Name)
		}
		values[k] = stored(t, k, row[at[k]])
	}
	given := t.KeyOf(values).Values(nil)
	for k := range values {
		if given == nil || !same(given[k], local[k]) && !foldsTo(values[k], cluster[k]) {
			values[k] = stored(t, k, local[k])
		}
		row[at[k]] = values[k]
	}
	return dbadapter.NewRow(row...), t.KeyOf(values), nil
}

// foldsTo reports whether the text v could become key in some column: one that ignores case, one that
// ignores trailing spaces, or one that ignores neither.
func foldsTo(v, key dbadapter.Value) bool {
	if v.Kind != dbadapter.Text || key.Kind != dbadapter.Text {
		return false
	}
	lowered := bytes.EqualFold(v.Bytes, key.Bytes) && !bytes.ContainsAny(key.Bytes, "ABCDEFGHIJKLMNOPQRSTUVWXYZ")
	return lowered || bytes.Equal(v.Bytes, key.Bytes) || bytes.Equal(bytes.TrimRight(v.Bytes, " "), key.Bytes)
}

func (w *write) refuse(i int, r dbadapter.Refusal) {
	r.Row, w.rows[i].refused = i, true
	w.refusals = append(w.refusals, r)
}

// store writes the rows, and refuses those whose local key another row has. The Holders of its
// refusals are local keys, until nameHolders translates them.
func (w *write) store() error {
	e := dbadapter.Edit{Columns: w.edit.Columns, Fresh: w.edit.Fresh}
	var indexes []int
	taken := make(map[dbadapter.Key]bool, len(w.rows))
	for i, p := range w.rows {
		if p.occupied || taken[p.local] {
			reason := fmt.Sprintf("another row has the same %v, spelled differently", w.table.Names(w.table.Key))
			w.refuse(i, dbadapter.Refusal{Reason: reason, Holders: []dbadapter.Key{p.local}})
			continue
		}
		taken[p.local] = true
		if p.old == nil {
			e.Keys, e.Rows, indexes = append(e.Keys, p.local), append(e.Rows, p.row), append(indexes, i)
		} else if err := w.move(i); err != nil {
			return err
		}
	}
	if len(indexes) == 0 {
		return nil
	}
	refusals, err := w.inner.Write(w.table, e)
	for _, r := range refusals {
		w.refuse(indexes[r.Row], r)
	}
	return err
}

// move gives a row another local key. If the database refuses that, it puts the old row back.
func (w *write) move(i int) error {
	p := w.rows[i]
	values := p.old.Values(nil)
	for j, v := range p.row.Values(nil) {
		values[w.edit.Columns[j]] = v
	}
	whole := func(key dbadapter.Key, row dbadapter.Row) dbadapter.Edit {
		e := dbadapter.Edit{Keys: []dbadapter.Key{key}, Rows: []dbadapter.Row{row}}
		for c := range values {
			e.Columns = append(e.Columns, c)
		}
		return e
	}
	e := whole(p.local, dbadapter.NewRow(values...))
	e.Erase = []dbadapter.Key{p.from}
	refusals, err := w.inner.Write(w.table, e)
	if err != nil || len(refusals) == 0 {
		return err
	}
	w.refuse(i, refusals[0])
	refusals, err = w.inner.Write(w.table, whole(p.from, p.old))
	if len(refusals) > 0 {
		return fmt.Errorf("put a row of %s back: %s", w.table.Name, refusals[0].Reason)
	}
	return err
}

// record brings the aliases of the stored rows up to date.
func (w *write) record() error {
	var entries []dbadapter.Entry
	index := map[string]int{}
	set := func(direction byte, key dbadapter.Key, alias []byte) {
		name := entryName(w.table.Number, direction, key)
		if i, again := index[name]; !again {
			index[name], entries = len(entries), append(entries, dbadapter.Entry{Key: name, Value: alias})
		} else if alias != nil {
			entries[i].Value = alias
		}
	}
	for i, p := range w.rows {
		key := w.edit.Keys[i]
		if p.refused {
			continue
		}
		if p.old != nil {
			set(toCluster, p.from, nil)
			set(toLocal, key, nil)
		}
		if p.local != derive(w.table, key) {
			set(toLocal, key, []byte(p.local))
		}
		if p.owner != key && p.local == key {
			set(toCluster, p.local, nil)
		} else if p.owner != key {
			set(toCluster, p.local, []byte(key))
		}
	}
	if len(entries) == 0 {
		return nil
	}
	w.aliased[w.table.Number] = true // harmless if the Tx rolls back
	return w.inner.Put(entries)
}

// nameHolders turns the Holders of the refusals from local keys into cluster keys.
func (w *write) nameHolders() error {
	var locals []dbadapter.Key
	for _, r := range w.refusals {
		locals = append(locals, r.Holders...)
	}
	owners, err := w.owners(w.table, locals)
	for _, r := range w.refusals {
		owners = owners[copy(r.Holders, owners):]
	}
	return err
}
