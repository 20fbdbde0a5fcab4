package postgres

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

// deferredCheck finds a row just written that breaks a DEFERRABLE constraint,
// which the server does not check in a replica's session.
type deferredCheck struct{ name, sql string }

func (w *writer) deferredChecks() []deferredCheck {
	var checks []deferredCheck
	for _, x := range w.Indexes {
		if !x.Deferrable {
			continue
		}
		checks = append(checks, deferredCheck{x.Name, fmt.Sprintf(
			`SELECT FROM %[1]s, LATERAL (SELECT t.tableoid AS _table, t.ctid AS _place, %[2]s FROM %[3]s t WHERE %[4]s AND %[5]s OFFSET 0) _new,
				LATERAL (SELECT FROM %[3]s t WHERE %[6]s AND (t.tableoid, t.ctid) <> (_new._table, _new._place) LIMIT 1) other LIMIT 1`,
			sent(w.columns), w.values(x), w.target, w.match(w.columns), w.covered(x), w.clash(x))})
	}
	return checks
}

// termSQL is the term as an expression on the innermost row that has the table's columns.
func (r *relation) termSQL(t term) string {
	if i := slices.IndexFunc(r.Columns, func(c *column) bool { return c.Name == t.Column }); i >= 0 {
		return r.Columns[i].comparable(quote(t.Column))
	}
	return "(" + t.Expression + ")"
}

// values selects what a row puts in the index, as _0, _1 and so on.
func (r *relation) values(x *index) string {
	return list(x.Terms, func(i int, t term) string { return fmt.Sprintf("%s AS _%d", r.termSQL(t), i) })
}

// covered is the condition that the row t is in an index.
func (r *relation) covered(x *index) string {
	condition := cmp.Or(x.Predicate, "true")
	if x.On != r.OID {
		condition += fmt.Sprintf(" AND t.tableoid IN (SELECT relid FROM pg_partition_tree(%d))", x.On)
	}
	return condition
}

// clash is the condition that an index will not take both the row t and the values _new.
func (r *relation) clash(x *index) string {
	return r.covered(x) + " AND " + join(x.Terms, " AND ", func(i int, t term) string {
		held := r.termSQL(t)
		if t.Collation != "" {
			held += " COLLATE " + t.Collation
		}
		if x.NullsEqual {
			return fmt.Sprintf("(%s %s _new._%d OR %[1]s IS NULL AND _new._%[3]d IS NULL)", held, t.Operator, i)
		}
		return fmt.Sprintf("%s %s _new._%d", held, t.Operator, i)
	})
}

// proposed is the row that inserting the one sent would make, as far as can be
// told without running a default that has side effects.
func (w *writer) proposed() string {
	row := "SELECT " + list(w.stored, func(_ int, c *column) string {
		value := "NULL"
		if i := slices.Index(w.columns, c); i >= 0 {
			value = fmt.Sprint("c", i)
		} else if c.Default != nil {
			value = c.Expression
		}
		return fmt.Sprintf("(%s)::%s AS %s", value, c.BaseType, c.quoted())
	}) + " FROM " + sent(w.columns)
	generated := ""
	for _, c := range w.Columns {
		if c.Generated {
			generated += fmt.Sprintf(", (%s)::%s AS %s", c.Expression, c.BaseType, c.quoted())
		}
	}
	return fmt.Sprintf("(SELECT *%s FROM (%s) t) t", generated, row)
}

// holders returns the keys of the rows that keep a row out of the table.
func (tx *tx) holders(f failure) ([]dbadapter.Key, error) {
	w, s, e := f.writer, &tx.db.scratch, serverError(f.err)
	var holders []dbadapter.Key
	collect := func(v [][]byte) error {
		s.values = s.values[:0]
		for i, c := range w.key {
			s.values = append(s.values, c.decode(v[i]))
		}
		holders = append(holders, w.table.KeyOf(s.values))
		return nil
	}
	var formats []int16
	for _, c := range w.key {
		formats = append(formats, c.format())
	}
	params := s.params(w.columns, []item{f.item})
	var calls []call
	for _, x := range w.Indexes {
		// An index of one partition counts only if the row was headed there.
		applies := x.On == w.OID || x.Name == e.ConstraintName || slices.ContainsFunc(w.Members, func(m member) bool {
			return m.OID == x.On && m.Schema == e.SchemaName && m.Name == e.TableName
		})
		if applies && (x.Unique || x.Exclusion) {
			sql := fmt.Sprintf("SELECT t.* FROM (SELECT %s FROM %s WHERE %s OFFSET 0) _new, LATERAL (SELECT %s FROM %s t WHERE %s OFFSET 0) t",
				w.values(x), w.proposed(), cmp.Or(x.Predicate, "true"), names("t.", w.key), w.target, w.clash(x))
			calls = append(calls, call{sql: sql, params: params, formats: formats, row: collect})
		}
	}
	err := tx.conn.try(func() error { return tx.run(calls...) })
	if blamesValue(err) { // another index cannot even compute its value: no erase would help
		return nil, nil
	}
	slices.Sort(holders)
	return slices.Compact(holders), err
}
