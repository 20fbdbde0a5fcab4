package sqlite

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/sqlite/internal/sqlitec"
)

// Describe implements dbadapter.Database.
func (d *DB) Describe(ctx context.Context) (tables []*dbadapter.Table, err error) {
	err = d.readSchema(func() error {
		listed, err := d.writer.Rows(`SELECT name, type, wr, strict, ncol FROM pragma_table_list
			WHERE schema = 'main' AND type <> 'view' AND name NOT LIKE 'sqlite\_%' ESCAPE '\' ORDER BY name`)
		if err != nil {
			return err
		}
		// Without its module, a virtual table has no columns and SQLite cannot
		// tell its shadow tables. They sort after it, as they start with its name.
		var opaque []string
		for _, row := range listed {
			t := &dbadapter.Table{Name: text(row[0]), Engine: dbadapter.SQLite, WithoutRowid: row[2].Int != 0, Strict: row[3].Int != 0}
			switch kind := text(row[1]); {
			case isOurs(t.Name):
				continue
			case kind == "virtual":
				t.Unfit = "it is a virtual table; replicate the table that it is made from, and let triggers keep it on each node"
				if row[4].Int == 0 {
					opaque = append(opaque, t.Name)
				}
			case kind == "shadow" || slices.ContainsFunc(opaque, func(virtual string) bool { return d.mayBeShadowOf(virtual, t.Name) }):
				t.Unfit = "it is a shadow table, which holds the data of a virtual table; each node keeps its own"
			default:
				err := d.describe(t)
				if concernsDatabase(err) {
					return fmt.Errorf("table %q: %w", t.Name, err)
				}
				if err != nil {
					t.Unfit = fmt.Sprintf("rowcast cannot read its definition (%v); mend what SQLite names, or exclude the table", err)
				}
			}
			tables = append(tables, t)
		}
		return ctx.Err()
	})
	if err == nil {
		err = d.markTablesThatNeedTags(tables)
	}
	if err != nil {
		return nil, fmt.Errorf("describe: %w", err)
	}
	d.outdated = false
	clear(d.plans)
	return tables, nil
}

// mayBeShadowOf guesses whether a table holds the data of a virtual table whose module
// this program lacks. Those of FTS5 are known; for another module, any suffix counts.
func (d *DB) mayBeShadowOf(virtual, table string) bool {
	suffix, found := strings.CutPrefix(table, virtual+"_")
	if found && has(tokenize(d.catalog.definition(virtual)), "USING", "fts5") {
		return slices.Contains([]string{"config", "content", "data", "docsize", "idx"}, suffix)
	}
	return found
}

func (d *DB) describe(t *dbadapter.Table) error {
	definition := tokenize(d.catalog.definition(t.Name))
	t.Autoincrement = has(definition, "AUTOINCREMENT")
	if has(definition, "CHECK", "(") {
		t.Omitted = append(t.Omitted, "its CHECK constraints")
	}
	if has(definition, "ON", "CONFLICT") {
		t.Omitted = append(t.Omitted, "its ON CONFLICT clauses")
	}
	for _, trigger := range d.catalog.on(t.Name, "trigger") {
		if n := trigger.number(); n != 0 {
			t.Number = n
		} else {
			t.Omitted = append(t.Omitted, fmt.Sprintf("trigger %q", trigger.name))
		}
	}
	if err := describeColumns(d.writer, t); err != nil {
		return err
	}
	indexes, err := readIndexes(d.writer, t)
	if err != nil {
		return err
	}
	describeIndexes(t, indexes)
	if err := d.describeForeignKeys(t, definition); err != nil {
		return err
	}
	if t.Unfit == "" {
		return checkWritable(d.writer, t)
	}
	return nil
}

// checkWritable finds the tables that need a function or a collation which only
// the application has.
func checkWritable(c *sqlitec.Conn, t *dbadapter.Table) error {
	columns := join(t.Columns, ", ", func(_ int, c dbadapter.Column) string { return quote(c.Name) })
	err := c.Check("INSERT INTO main." + quote(t.Name) + " (" + columns + ") VALUES (" + parameters(len(t.Columns)) + ")")
	switch {
	case sqlitec.NeedsTags(err):
		t.Unfit = unfitWithoutTags(err)
	case !sqlitec.Has(err, sqlitec.Generic):
		return err
	case containsAny(err.Error(), "function", "collation"):
		t.Unfit = fmt.Sprintf("rowcast cannot write it (%v); use only SQLite's own functions and collations in its definition and indexes, or exclude it", err)
	}
	return nil
}

// columnNamed is Table.Column by SQLite's rule, in which only ASCII has case.
func columnNamed(t *dbadapter.Table, name string) int {
	name = foldName(name)
	return slices.IndexFunc(t.Columns, func(c dbadapter.Column) bool { return foldName(c.Name) == name })
}

func describeColumns(c *sqlitec.Conn, t *dbadapter.Table) error {
	rows, err := c.Rows(`SELECT name, type, "notnull", dflt_value, pk, hidden FROM pragma_table_xinfo(?, 'main')`, dbadapter.TextValue(t.Name))
	if err != nil {
		return err
	}
	places := map[int]int64{}
	for _, row := range rows {
		column := dbadapter.Column{Name: text(row[0]), Type: text(row[1]), NotNull: row[2].Int != 0}
		if row[5].Int != 0 {
			t.Omitted = append(t.Omitted, fmt.Sprintf("computed column %q", column.Name))
			continue
		}
		classify(&column)
		var ok bool
		column.Default, ok = parseDefault(text(row[3]))
		if !ok {
			t.Omitted = append(t.Omitted, fmt.Sprintf("the default of column %q", column.Name))
		}
		collation, err := c.Collation(t.Name, column.Name)
		if err != nil {
			return err
		}
		column.Fold, ok = foldOf(collation)
		if !ok {
			t.Omitted = append(t.Omitted, fmt.Sprintf("the collation of column %q", column.Name))
		}
		if row[4].Int != 0 {
			places[len(t.Columns)] = row[4].Int
			t.PrimaryKey = append(t.PrimaryKey, len(t.Columns))
		}
		t.Columns = append(t.Columns, column)
	}
	slices.SortFunc(t.PrimaryKey, func(a, b int) int { return int(places[a] - places[b]) })
	return nil
}

// index is an index as SQLite reports it.
type index struct {
	dbadapter.Index
	primary bool
	// plain says that it is on stored columns and on every row.
	plain bool
}

func readIndexes(c *sqlitec.Conn, t *dbadapter.Table) ([]index, error) {
	rows, err := c.Rows(`SELECT l.name, l."unique", l.origin, l.partial, x.name, x.coll
		FROM pragma_index_list(?, 'main') l, pragma_index_xinfo(l.name, 'main') x
		WHERE x.key ORDER BY l.name, x.seqno`, dbadapter.TextValue(t.Name))
	var indexes []index
	for _, row := range rows {
		if name := text(row[0]); len(indexes) == 0 || indexes[len(indexes)-1].Name != name {
			indexes = append(indexes, index{dbadapter.Index{Name: name, Unique: row[1].Int != 0}, text(row[2]) == "pk", row[3].Int == 0})
		}
		last := &indexes[len(indexes)-1]
		column := columnNamed(t, text(row[4]))
		fold, builtIn := foldOf(text(row[5]))
		last.plain = last.plain && builtIn && column >= 0 && row[4].Kind != dbadapter.Null
		last.Columns, last.Folds = append(last.Columns, column), append(last.Folds, fold)
	}
	return indexes, err
}

func describeIndexes(t *dbadapter.Table, indexes []index) {
	if len(t.PrimaryKey) == 1 && !slices.ContainsFunc(indexes, func(x index) bool { return x.primary }) {
		rowid := &t.Columns[t.PrimaryKey[0]]
		rowid.Serial, rowid.NotNull = true, true
	}
	adoptIdentityFolds(t, indexes)
	for _, x := range indexes {
		switch {
		case x.primary:
			continue
		case !x.plain:
			t.Omitted = append(t.Omitted, fmt.Sprintf("index %q, which is partial or on an expression", x.Name))
			continue
		case strings.HasPrefix(x.Name, "sqlite_autoindex_"): // a name that cannot be created
			x.Name = t.Name + "_" + strings.Join(t.Names(x.Columns), "_") + "_key"
		}
		if slices.EqualFunc(x.Columns, x.Folds, func(c int, f dbadapter.Fold) bool { return t.Columns[c].Fold == f }) {
			x.Folds = nil
		}
		t.Indexes = append(t.Indexes, x.Index)
	}
}

// adoptIdentityFolds gives a column the collation of the index that may
// identify rows by it, which need not be the column's own.
func adoptIdentityFolds(t *dbadapter.Table, indexes []index) {
	adopted := map[int]bool{}
	for _, x := range indexes {
		if !x.plain || !x.primary && (!x.Unique || len(t.PrimaryKey) > 0) {
			continue
		}
		for i, c := range x.Columns {
			fold := x.Folds[i]
			if adopted[c] && t.Columns[c].Fold != fold {
				fold = dbadapter.FoldNone // what is unique under any collation is so byte for byte
			}
			t.Columns[c].Fold, adopted[c] = fold, true
		}
	}
}

func (d *DB) describeForeignKeys(t *dbadapter.Table, definition []token) error {
	// SQLite numbers foreign keys from the last declared to the first.
	rows, err := d.writer.Rows(`SELECT f.seq, f."table", f."from",
			coalesce(f."to", (SELECT name FROM pragma_table_info(f."table", 'main') WHERE pk = f.seq + 1)),
			lower(nullif(f.on_delete, 'NO ACTION')), lower(nullif(f.on_update, 'NO ACTION'))
		FROM pragma_foreign_key_list(?, 'main') f ORDER BY f.id DESC, f.seq`, dbadapter.TextValue(t.Name))
	var keys []dbadapter.ForeignKey
	for _, row := range rows {
		if row[0].Int == 0 {
			definition = definition[find(definition, "REFERENCES")+1:]
			clause := definition
			if next := find(clause, "REFERENCES"); next >= 0 {
				clause = clause[:next]
			}
			parent := text(row[1])
			if tables := d.catalog.on(parent, "table"); len(tables) > 0 {
				parent = tables[0].name // as the parent spells it
			}
			keys = append(keys, dbadapter.ForeignKey{
				Parent: parent, OnDelete: dbadapter.Action(text(row[4])), OnUpdate: dbadapter.Action(text(row[5])),
				Deferred: has(clause, "DEFERRABLE", "INITIALLY", "DEFERRED") && !has(clause, "NOT", "DEFERRABLE"),
			})
		}
		last := &keys[len(keys)-1]
		last.Columns = append(last.Columns, columnNamed(t, text(row[2])))
		last.ParentColumns = append(last.ParentColumns, text(row[3]))
	}
	for _, key := range keys {
		if slices.Contains(key.Columns, -1) || slices.Contains(key.ParentColumns, "") {
			t.Omitted = append(t.Omitted, fmt.Sprintf("a foreign key to %q", key.Parent))
		} else {
			t.ForeignKeys = append(t.ForeignKeys, key)
		}
	}
	return err
}
