package memdb

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
)

// table is a description, with the Key that rows are stored by and the Number
// that they are logged under, if any.
type table struct {
	dbadapter.Table
	rows     string // the prefix of its rows
	uniques  []unique
	defaults []dbadapter.Value
}

// unique is a unique index other than the key.
type unique struct {
	dbadapter.Table // with the index's columns as its Key
	space           string
}

func (s *Store) create(descriptions []*dbadapter.Table) (notes []string, err error) {
	tables := slices.Clone(s.tables)
	for _, d := range descriptions {
		if slices.ContainsFunc(tables, func(t *table) bool { return t.Name == d.Name }) {
			return nil, fmt.Errorf("table %s exists already", d.Name)
		}
		t := &table{Table: *cloneDescription(d), rows: numbered(rowSpace, uint64(len(tables)))}
		t.Engine, t.Number = s.engine, 0
		for i, c := range t.Columns {
			if t.Column(c.Name) != i {
				return nil, fmt.Errorf("table %s has two columns named %s", t.Name, c.Name)
			}
			v, ok := constant(c.Default)
			if !ok {
				t.Columns[i].Default = nil
				notes = append(notes, fmt.Sprintf("the default of %s.%s is not a constant, and was left out", t.Name, c.Name))
			}
			t.defaults = append(t.defaults, v)
		}
		if t.ChooseKey(nil) == nil {
			t.listUniques()
		}
		tables = append(tables, t)
	}
	slices.SortFunc(tables, func(a, b *table) int { return strings.Compare(a.Name, b.Name) })
	s.tables = tables
	s.commit(s.committed, dbadapter.Durable)
	signal(s.schema)
	return notes, nil
}

func cloneDescription(d *dbadapter.Table) *dbadapter.Table {
	c := *d
	c.Key = nil
	c.Columns, c.PrimaryKey, c.Indexes = slices.Clone(d.Columns), slices.Clone(d.PrimaryKey), slices.Clone(d.Indexes)
	return &c
}

func constant(d *dbadapter.Default) (v dbadapter.Value, ok bool) {
	if d == nil {
		return v, true
	}
	switch d.Kind {
	case dbadapter.DefaultText:
		return dbadapter.TextValue(d.Text), true
	case dbadapter.DefaultBlob:
		if b, err := hex.DecodeString(d.Text); err == nil {
			return dbadapter.BlobValue(b), true
		}
	case dbadapter.DefaultNumber:
		if n, err := strconv.ParseInt(d.Text, 10, 64); err == nil {
			return dbadapter.IntValue(n), true
		}
		if f, err := strconv.ParseFloat(d.Text, 64); err == nil {
			return dbadapter.FloatValue(f), true
		}
	}
	return v, false
}

func (t *table) listUniques() {
	t.uniques = nil
	for i, index := range append([]dbadapter.Index{{Columns: t.PrimaryKey, Unique: true}}, t.Indexes...) {
		if index.Unique && len(index.Columns) > 0 && !slices.Equal(index.Columns, t.Key) {
			u := unique{Table: t.Table, space: numbered(uniqueSpace+t.rows, uint64(i))}
			u.Key = index.Columns
			t.uniques = append(t.uniques, u)
		}
	}
}

// recapture replaces a table with one that has another number or key.
func (s *Store) recapture(old *table, number uint32, key []int) error {
	t, work := *old, s.committed
	t.Number, t.Key = number, slices.Clone(key)
	if !slices.Equal(key, old.Key) {
		if s.openTx() != nil {
			return dbadapter.ErrBusy
		}
		t.listUniques()
		work = work.clone()
		all := func(string, []byte) bool { return true }
		work.clear(t.rows, all)
		work.clear(uniqueSpace+t.rows, all)
		for _, row := range s.Rows(t.Name) {
			values := row.Values(nil)
			place := s.place(t.keyIn(values))
			if t.row(work, place) != nil {
				return fmt.Errorf("two rows of %s have the same %v", t.Name, t.Names(key))
			}
			t.insert(work, place, values)
		}
	}
	s.tables = slices.Clone(s.tables)
	s.tables[slices.Index(s.tables, old)] = &t
	s.commit(work, dbadapter.Durable)
	return nil
}

func keyIn(t *dbadapter.Table, row []dbadapter.Value) dbadapter.Key {
	values := make([]dbadapter.Value, 0, 4)
	for _, c := range t.Key {
		values = append(values, row[c])
	}
	return t.KeyOf(values)
}

func (t *table) keyIn(row []dbadapter.Value) dbadapter.Key { return keyIn(&t.Table, row) }

func (t *table) row(in tree, key dbadapter.Key) dbadapter.Row { return in.get(t.rows + string(key)) }

// check says why a row cannot be inserted, if it cannot. The row that its key
// has does not count against it.
func (t *table) check(in tree, row []dbadapter.Value) (reason string, holders []dbadapter.Key) {
	for i, c := range t.Columns {
		if c.NotNull && row[i].Kind == dbadapter.Null {
			return fmt.Sprintf("%s.%s may not be NULL", t.Name, c.Name), nil
		}
	}
	for i := range t.uniques {
		u := &t.uniques[i]
		holder := dbadapter.Key(in.get(u.space + string(keyIn(&u.Table, row))))
		if holder == "" || holder == t.keyIn(row) {
			continue
		}
		reason = fmt.Sprintf("another row of %s has the same %v", t.Name, t.Names(u.Key))
		if strings.HasPrefix(string(holder), unkeyed) {
			return reason, nil // it cannot be named, and so cannot be erased
		}
		if !slices.Contains(holders, holder) {
			holders = append(holders, holder)
		}
	}
	return reason, holders
}

func (t *table) insert(in tree, key dbadapter.Key, row []dbadapter.Value) {
	in.set(t.rows+string(key), dbadapter.NewRow(row...))
	t.index(in, row, []byte(key))
}

// remove returns the values of the row that was there, or nil.
func (t *table) remove(in tree, key dbadapter.Key) []dbadapter.Value {
	row := t.row(in, key).Values(nil)
	if row != nil {
		in.set(t.rows+string(key), nil)
		t.index(in, row, nil)
	}
	return row
}

func (t *table) index(in tree, row []dbadapter.Value, holder []byte) {
	for i := range t.uniques {
		if value := keyIn(&t.uniques[i].Table, row); value != "" {
			in.set(t.uniques[i].space+string(value), holder)
		}
	}
}
