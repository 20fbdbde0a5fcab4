package postgres

import (
	"fmt"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

// access is a table under one choice of key, with the SQL to reach its rows.
// In that SQL the table is t, and the rows sent are u (c0, c1, …, ord).
type access struct {
	*relation
	table    *dbadapter.Table
	key      []*column
	shape    int32  // of the keys in the log
	target   string // the table without those that inherit from it
	order    []int  // of key's columns in the index that finds them; nil if none does
	enforced bool   // an index rejects a second row with a key at once

	formats []int16 // of the stored columns
	fetch   string
	writers map[string]*writer    // by Edit.Columns
	races   map[dbadapter.Key]int // see mayHaveRaced
}

// access returns the way to t's rows, if t is still as last described.
func (db *DB) access(t *dbadapter.Table) (*access, error) {
	r := db.relations[t.Name]
	if r == nil || !slices.EqualFunc(r.stored, t.Columns, func(a *column, b dbadapter.Column) bool {
		return a.Name == b.Name && a.Type == b.Type
	}) {
		return nil, fmt.Errorf("table %s: %w", t.Name, dbadapter.ErrSchemaChanged)
	}
	for _, a := range r.accesses {
		if slices.Equal(a.table.Key, t.Key) {
			return a, nil
		}
	}
	a := newAccess(r, t.Key)
	r.accesses = append(r.accesses, a)
	return a, nil
}

func newAccess(r *relation, key []int) *access {
	a := &access{relation: r, table: r.describe(), target: qualify(r.Schema, r.Name), writers: map[string]*writer{}}
	a.table.Key = slices.Clone(key)
	a.key = r.pick(key)
	a.shape = a.triggers(0).Shape()
	if !r.Partitioned {
		a.target = "ONLY " + a.target
	}
	for _, x := range r.Indexes {
		a.consider(x)
	}
	for _, c := range r.stored {
		a.formats = append(a.formats, c.format())
	}
	a.formats = append(a.formats, 1) // ord follows them
	a.fetch = "SELECT t.* FROM " + a.lookup(names("t.", a.stored)+", u.ord", "")
	return a
}

// consider notes an index if it leads to rows by their key.
func (a *access) consider(x *index) {
	columns := a.indexed(x)
	if a.enforced || x.On != a.OID && !slices.Equal(columns, a.table.PrimaryKey) {
		return
	}
	var order []int
	for _, c := range columns {
		i := slices.Index(a.table.Key, c)
		if i < 0 || slices.Contains(order, i) {
			break
		}
		order = append(order, i)
	}
	if len(order) == 0 || len(order) < len(a.key) && !(x.Unique && len(order) == len(columns)) {
		return
	}
	a.enforced = x.Unique && !x.Deferrable && x.On == a.OID && len(order) == len(columns)
	for i := range a.key {
		if !slices.Contains(order, i) {
			order = append(order, i)
		}
	}
	a.order = order
}

func (r *relation) pick(positions []int) []*column {
	columns := make([]*column, len(positions))
	for i, p := range positions {
		columns[i] = r.stored[p]
	}
	return columns
}

// memberOIDs is a parameter that lists the table and its partitions.
func (r *relation) memberOIDs() []byte {
	oids := newArray(nil, int8Element, len(r.Members))
	for _, m := range r.Members {
		oids = oids.uint64(uint64(m.OID))
	}
	return oids
}

func names(prefix string, columns []*column) string {
	return list(columns, func(_ int, c *column) string { return prefix + c.quoted() })
}

// sent is the rows u, from one array parameter for each column.
func sent(columns []*column) string {
	return fmt.Sprintf("(SELECT %s, ord FROM unnest(%s) WITH ORDINALITY u (%s, ord)) u",
		list(columns, func(i int, c *column) string { return fmt.Sprintf("%s AS c%d", c.cast(fmt.Sprint("c", i)), i) }),
		list(columns, func(i int, c *column) string { return fmt.Sprintf("$%d::%s[]", i+1, c.element.name) }),
		list(columns, func(i int, _ *column) string { return fmt.Sprint("c", i) }))
}

// match is the condition that t has the key of u, whose columns are given.
func (a *access) match(columns []*column) string { return a.compareKey(columns, false) }

// joined is match for a join. There a plain equality would let the planner read
// the whole index of a table that it believes to be empty, and keep that plan.
func (a *access) joined(columns []*column) string { return a.compareKey(columns, a.order != nil) }

func (a *access) compareKey(columns []*column, probeOnly bool) string {
	return join(a.key, " AND ", func(_ int, c *column) string {
		value := fmt.Sprint("u.c", slices.Index(columns, c))
		if probeOnly && !c.Nested {
			value = "ANY (ARRAY[" + value + "])"
		}
		return fmt.Sprintf("%s %s %s", c.comparable("t."+c.quoted()), c.operator("="), value)
	})
}

// lookup is a FROM list, whose relation t selects from the rows under the keys sent.
func (a *access) lookup(selected, locking string) string {
	if a.order == nil {
		return fmt.Sprintf("(SELECT %s FROM %s, %s t WHERE %s %s) t", selected, sent(a.key), a.target, a.match(a.key), locking)
	}
	return fmt.Sprintf("%s, LATERAL (SELECT %s FROM %s t WHERE %s OFFSET 0 %s) t", sent(a.key), selected, a.target, a.match(a.key), locking)
}

// planned wraps calls so that, where no index has the key, each reads the table
// once rather than once for each key.
func (a *access) planned(calls ...call) []call {
	if a.order != nil {
		return calls
	}
	return slices.Concat(
		[]call{{sql: "SELECT set_config('enable_nestloop', 'off', true), " + setPlanner("on", true)}},
		calls,
		[]call{{sql: "SELECT set_config('enable_nestloop', 'on', true), " + setPlanner("off", true)}})
}

// scanSQL selects rows in key order: the first ones, or those after a key that
// is sent as arrays of one. The last parameter is the limit.
func (a *access) scanSQL(resume bool) string {
	order := a.order
	if order == nil {
		order = sequenceOf(len(a.key))
	}
	name := func(_, i int) string { return a.key[i].comparable("t." + a.key[i].quoted()) }
	where, limit := join(order, " AND ", func(_, i int) string { return name(0, i) + " IS NOT NULL" }), 1
	if resume {
		limit += len(a.key)
		value := func(_, i int) string {
			return a.key[i].cast(fmt.Sprintf("(($%d::%s[])[1])", i+1, a.key[i].element.name))
		}
		compare := func(i int, symbol string) string {
			return name(0, i) + " " + a.key[i].operator(symbol) + " " + value(0, i)
		}
		after := fmt.Sprintf("(%s) > (%s)", list(order, name), list(order, value))
		if slices.ContainsFunc(a.key, func(c *column) bool { return c.OwnOperators }) {
			// A comparison of rows can name only one schema's operators.
			after = "false"
			for _, i := range slices.Backward(order) {
				after = fmt.Sprintf("%s AND (%s OR %s)", compare(i, ">="), compare(i, ">"), after)
			}
		}
		where += " AND " + after
	}
	return fmt.Sprintf("SELECT %s FROM %s t WHERE %s ORDER BY %s LIMIT $%d::int8",
		names("t.", a.stored), a.target, where, list(order, name), limit)
}

// sequenceOf returns 0, 1, … n-1.
func sequenceOf(n int) []int {
	numbers := make([]int, n)
	for i := range numbers {
		numbers[i] = i
	}
	return numbers
}
