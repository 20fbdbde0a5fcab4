package sqlite

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
)

// Create implements dbadapter.Database.
func (d *DB) Create(_ context.Context, tables []*dbadapter.Table) (notes []string, err error) {
	err = d.changeSchema(func() error {
		taken := map[string]bool{}
		for _, o := range d.catalog.objects {
			taken[foldName(o.name)] = true
		}
		for _, t := range tables {
			taken[foldName(t.Name)] = true
		}
		for _, t := range tables {
			if twin := caseTwin(t, tables); twin != "" {
				notes = append(notes, fmt.Sprintf("table %q was not created, as SQLite cannot tell %s apart; rename one of them", t.Name, twin))
				continue
			}
			b := builder{Table: t, taken: taken}
			err := validate(t)
			if err == nil {
				err = d.writer.Once(b.statements()...)
			}
			if concernsDatabase(err) {
				return fmt.Errorf("create table %q: %w", t.Name, err)
			}
			if err != nil {
				err = fmt.Errorf("create table %q: %w; change it on the other nodes, create it here yourself, or exclude it", t.Name, err)
				return &dbadapter.TableError{Table: t.Name, Err: err}
			}
			notes = append(notes, b.notes...)
		}
		return d.refresh(d.writer)
	})
	if err != nil {
		return nil, err
	}
	return notes, nil
}

// caseTwin finds two names of PostgreSQL's that keep t from being created. Of two
// tables, the one in lower case can be.
func caseTwin(t *dbadapter.Table, tables []*dbadapter.Table) string {
	if t.Engine != dbadapter.Postgres {
		return ""
	}
	folded := foldName(t.Name)
	for _, other := range tables {
		if t.Name != other.Name && t.Name != folded && foldName(other.Name) == folded {
			return fmt.Sprintf("%q and %q", t.Name, other.Name)
		}
	}
	seen := map[string]string{}
	for _, c := range t.Columns {
		if other, ok := seen[foldName(c.Name)]; ok && other != c.Name {
			return fmt.Sprintf("its columns %q and %q", other, c.Name)
		}
		seen[foldName(c.Name)] = c.Name
	}
	return ""
}

// validate checks what quoting cannot make safe.
func validate(t *dbadapter.Table) error {
	if isOurs(t.Name) {
		return errors.New("names that start with " + ourPrefix + " are rowcast's own")
	}
	lists, names := [][]int{t.PrimaryKey}, []string{t.Name}
	for _, c := range t.Columns {
		names = append(names, c.Name)
	}
	for _, x := range t.Indexes {
		lists, names = append(lists, x.Columns), append(names, x.Name)
	}
	for _, key := range t.ForeignKeys {
		lists, names = append(lists, key.Columns), append(append(names, key.Parent), key.ParentColumns...)
	}
	if len(t.Columns) == 0 || slices.ContainsFunc(slices.Concat(lists...), func(c int) bool { return c < 0 || c >= len(t.Columns) }) {
		return errors.New("its description names a column that it does not have")
	}
	if strings.Contains(strings.Join(names, ""), "\x00") {
		return errors.New("its description has a name with a NUL in it")
	}
	return nil
}

// builder writes the DDL of one table.
type builder struct {
	*dbadapter.Table
	taken map[string]bool // folded names, which tables and indexes share
	notes []string
}

func (b *builder) lacks(format string, args ...any) {
	b.notes = append(b.notes, fmt.Sprintf("table %q was created without ", b.Name)+fmt.Sprintf(format, args...))
}

func (b *builder) list(columns []int) string {
	return join(b.Names(columns), ", ", func(_ int, name string) string { return quote(name) })
}

func (b *builder) statements() []string {
	for _, omitted := range b.Omitted {
		b.lacks("%s", omitted)
	}
	var parts, options []string
	for i := range b.Columns {
		parts = append(parts, b.column(i))
	}
	if b.Autoincrement && len(b.PrimaryKey) == 1 {
		parts = append(parts, "PRIMARY KEY ("+b.list(b.PrimaryKey)+" AUTOINCREMENT)")
	} else if len(b.PrimaryKey) > 0 {
		parts = append(parts, "PRIMARY KEY ("+b.list(b.PrimaryKey)+")")
	}
	for _, key := range b.ForeignKeys {
		parts = append(parts, b.foreignKey(key))
	}
	if b.WithoutRowid {
		options = append(options, " WITHOUT ROWID")
	}
	if b.Strict {
		options = append(options, " STRICT")
	}
	statements := []string{"CREATE TABLE " + quote(b.Name) + " (\n  " + strings.Join(parts, ",\n  ") + "\n)" + strings.Join(options, ",")}
	for _, x := range b.Indexes {
		statements = append(statements, b.index(x))
	}
	return statements
}

func (b *builder) column(i int) string {
	c := &b.Columns[i]
	soleKey := slices.Equal(b.PrimaryKey, []int{i})
	sql := strings.TrimSpace(quote(c.Name) + " " + b.declaredType(c, soleKey))
	if c.NotNull {
		sql += " NOT NULL"
	}
	if c.Fold != dbadapter.FoldNone {
		sql += collate(c.Fold)
	}
	if c.Fold == dbadapter.FoldCase {
		b.lacks("case folding beyond ASCII in column %q", c.Name)
	}
	if c.Serial && !soleKey {
		b.lacks("the numbering of column %q, as SQLite numbers only a primary key", c.Name)
	}
	if len(c.Labels) > 0 {
		b.lacks("the list of values that column %q allows", c.Name)
	}
	if c.Default != nil {
		if value, ok := defaultSQL(c.Default); ok {
			sql += " DEFAULT " + value
		} else {
			b.lacks("the default of column %q", c.Name)
		}
	}
	return sql
}

func (b *builder) declaredType(c *dbadapter.Column, soleKey bool) string {
	switch {
	case b.Engine != dbadapter.SQLite && soleKey && c.Class == dbadapter.ClassInteger:
		return "INTEGER" // which makes it the rowid
	case b.Engine != dbadapter.SQLite:
		return typeFor(c)
	case soleKey && !c.Serial && !b.WithoutRowid && foldName(c.Type) == "integer":
		return "INT" // INTEGER PRIMARY KEY DESC is no rowid, and may hold text
	case c.Type == "" || isPlainType(c.Type):
		return c.Type
	}
	b.lacks("the spelling of the type of column %q", c.Name)
	return string(affinityOf(c.Type, b.Strict))
}

func (b *builder) foreignKey(key dbadapter.ForeignKey) string {
	sql := "FOREIGN KEY (" + b.list(key.Columns) + ") REFERENCES " + quote(key.Parent)
	if len(key.ParentColumns) > 0 {
		sql += " (" + join(key.ParentColumns, ", ", func(_ int, name string) string { return quote(name) }) + ")"
	}
	sql += b.action("DELETE", key.OnDelete) + b.action("UPDATE", key.OnUpdate)
	if key.Deferred {
		sql += " DEFERRABLE INITIALLY DEFERRED"
	}
	return sql
}

func (b *builder) action(event string, a dbadapter.Action) string {
	switch a {
	case dbadapter.Restrict, dbadapter.Cascade, dbadapter.SetNull, dbadapter.SetDefault:
		return " ON " + event + " " + strings.ToUpper(string(a))
	case dbadapter.NoAction:
	default:
		b.lacks("the ON %s action of a foreign key", event)
	}
	return ""
}

func (b *builder) index(x dbadapter.Index) string {
	stem := x.Name
	if stem == "" || isOurs(stem) || strings.HasPrefix(foldName(stem), "sqlite_") {
		stem = "index_" + b.Name
	}
	name := stem
	for n := 2; b.taken[foldName(name)]; n++ {
		name = fmt.Sprintf("%s_%d", stem, n)
	}
	b.taken[foldName(name)] = true

	verb := "CREATE INDEX "
	if x.Unique {
		verb = "CREATE UNIQUE INDEX "
	}
	return verb + quote(name) + " ON " + quote(b.Name) + " (" + join(x.Columns, ", ", func(i, c int) string {
		if i < len(x.Folds) {
			return quote(b.Columns[c].Name) + collate(x.Folds[i])
		}
		return quote(b.Columns[c].Name)
	}) + ")"
}
