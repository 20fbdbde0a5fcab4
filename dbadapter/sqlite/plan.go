package sqlite

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/sqlite/internal/sqlitec"
)

// plan is the SQL that reads and erases one table's rows by its key.
type plan struct {
	table      *dbadapter.Table
	name       string   // quoted
	columns    []string // quoted
	key        []int
	affinities []affinity // of the key's columns
	rowidKey   bool
	// order is the key's columns in the order of the index that covers them.
	order []int
	// overrides says that the table has ON CONFLICT clauses of its own.
	overrides bool

	fetch, erase, scanFirst, scanNext string
}

// planFor fails with ErrSchemaChanged if the table lacks a column of t.
func (d *DB) planFor(c *sqlitec.Conn, t *dbadapter.Table) (*plan, error) {
	if p := d.plans[t]; p != nil && slices.Equal(p.key, t.Key) {
		return p, nil
	}
	if len(t.Key) == 0 {
		return nil, fmt.Errorf("table %q was given no key", t.Name)
	}
	if err := d.checkColumns(c, t, sequence(len(t.Columns))); err != nil {
		return nil, err
	}
	p := newPlan(t)
	p.overrides = has(tokenize(d.catalog.definition(t.Name)), "ON", "CONFLICT")
	d.plans[t] = p
	return p, nil
}

func (d *DB) checkColumns(c *sqlitec.Conn, t *dbadapter.Table, columns []int) error {
	if d.catalog.definition(t.Name) == "" {
		return fmt.Errorf("%w: no such table: %s", dbadapter.ErrSchemaChanged, t.Name)
	}
	rows, err := c.Rows(`SELECT name FROM pragma_table_info(?, 'main')`, dbadapter.TextValue(t.Name))
	if err != nil {
		return err
	}
	present := map[string]bool{}
	for _, row := range rows {
		present[foldName(text(row[0]))] = true
	}
	for _, name := range t.Names(columns) {
		if !present[foldName(name)] {
			return fmt.Errorf("%w: no such column: %s", dbadapter.ErrSchemaChanged, name)
		}
	}
	return nil
}

func sequence(n int) []int {
	numbers := make([]int, n)
	for i := range numbers {
		numbers[i] = i
	}
	return numbers
}

func parameters(n int) string { return strings.TrimSuffix(strings.Repeat("?, ", n), ", ") }

func newPlan(t *dbadapter.Table) *plan {
	p := &plan{table: t, name: "main." + quote(t.Name), key: slices.Clone(t.Key)}
	p.rowidKey = len(t.Key) == 1 && t.Columns[t.Key[0]].Serial
	for _, c := range t.Columns {
		p.columns = append(p.columns, quote(c.Name))
	}
	for _, c := range t.Key {
		p.affinities = append(p.affinities, affinityOf(t.Columns[c].Type, t.Strict))
	}
	p.order = keyIndex(t)
	if p.order == nil {
		p.order = p.key
	}

	match := " WHERE " + p.match(sequence(len(p.key)))
	all := "SELECT " + strings.Join(p.columns, ", ") + " FROM " + p.name
	p.fetch = all + match + " LIMIT 1"
	p.erase = "DELETE FROM " + p.name + match

	keyed := all + " WHERE " + join(p.key, " AND ", func(_, c int) string { return p.columns[c] + " IS NOT NULL" })
	after := " AND (" + p.list(p.order) + ") > (" + join(p.order, ", ", func(_, c int) string { return "?" + p.collate(c) }) + ")"
	ordered := " ORDER BY " + p.collated(p.order) + " LIMIT ?"
	p.scanFirst, p.scanNext = keyed+ordered, keyed+after+ordered
	return p
}

// keyIndex returns the columns of an index on just the key, or nil.
func keyIndex(t *dbadapter.Table) []int {
	key := slices.Sorted(slices.Values(t.Key))
	for _, x := range append([]dbadapter.Index{{Columns: t.PrimaryKey}}, t.Indexes...) {
		if slices.Equal(key, slices.Sorted(slices.Values(x.Columns))) {
			return x.Columns
		}
	}
	return nil
}

func (p *plan) list(columns []int) string {
	return join(columns, ", ", func(_, c int) string { return p.columns[c] })
}

func (p *plan) collated(columns []int) string {
	return join(columns, ", ", func(_, c int) string { return p.columns[c] + p.collate(c) })
}

// collate is spelled out, since the identity's may not be the column's own.
func (p *plan) collate(column int) string {
	if p.rowidKey {
		return ""
	}
	return collate(p.table.Columns[column].Fold)
}

// match compares the key's columns with the parameters at places, counted from 0.
func (p *plan) match(places []int) string {
	return join(p.key, " AND ", func(i, c int) string {
		return fmt.Sprintf("%s = ?%d%s", p.columns[c], places[i]+1, p.collate(c))
	})
}

// keeps reports whether the key's ith column would store v as the same key.
func (p *plan) keeps(i int, v dbadapter.Value) bool {
	a := p.affinities[i]
	switch v.Kind {
	case dbadapter.Int:
		f := float64(v.Int)
		return a != affinityText && (a != affinityReal || f < math.MaxInt64 && int64(f) == v.Int)
	case dbadapter.Float:
		whole := v.Float == math.Trunc(v.Float) && math.Abs(v.Float) < math.MaxInt64
		return a != affinityText && !math.IsNaN(v.Float) && (whole || !p.rowidKey)
	case dbadapter.Text:
		return !p.rowidKey && (a == affinityText || a == affinityNone || !numberPattern.Match(v.Bytes))
	case dbadapter.Blob:
		return !p.rowidKey
	}
	return false
}

// appendKey adds a key to args. One that the table cannot hold, and that
// affinity might turn into another, is added as NULLs, which match no row.
func (p *plan) appendKey(args dbadapter.Row, key dbadapter.Key) dbadapter.Row {
	start := len(args)
	args = append(args, key...)
	rest, ok := args[start:], true
	for i := 0; ok && i < len(p.key); i++ {
		var v dbadapter.Value
		v, rest, ok = rest.Next()
		ok = ok && p.keeps(i, v)
	}
	if ok && len(rest) == 0 {
		return args
	}
	return append(args[:start], make([]byte, len(p.key))...)
}

// pick appends the values at places to dst.
func pick[T any](dst, values []T, places []int) []T {
	for _, place := range places {
		dst = append(dst, values[place])
	}
	return dst
}
