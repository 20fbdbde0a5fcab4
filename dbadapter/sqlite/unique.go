package sqlite

import (
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/triggers"
)

// uniqueIndex is a unique index of any kind: also partial, or on expressions.
type uniqueIndex struct {
	triggers.SQLiteUnique
	name string
}

// tableColumn is a column as SQLite lists it. A description leaves out the computed ones.
type tableColumn struct {
	name     string
	computed bool
}

// readUniqueIndexes lists a table's unique indexes by name, and then its rowid.
func (d *DB) readUniqueIndexes(t *dbadapter.Table) ([]uniqueIndex, error) {
	table := dbadapter.TextValue(t.Name)
	listed, err := d.writer.Rows(`SELECT name, hidden FROM pragma_table_xinfo(?, 'main')`, table)
	if err != nil {
		return nil, err
	}
	var columns []tableColumn
	for _, row := range listed {
		columns = append(columns, tableColumn{text(row[0]), row[1].Int != 0})
	}
	terms, err := d.writer.Rows(`SELECT l.name, x.name, x.coll
		FROM pragma_index_list(?, 'main') l, pragma_index_xinfo(l.name, 'main') x
		WHERE l."unique" AND x.key ORDER BY l.name, x.seqno`, table)
	if err != nil {
		return nil, err
	}
	var indexes []uniqueIndex
	for _, row := range terms {
		if len(indexes) == 0 || indexes[len(indexes)-1].name != text(row[0]) {
			indexes = append(indexes, uniqueIndex{name: text(row[0])})
		}
		last := &indexes[len(indexes)-1]
		last.Terms = append(last.Terms, triggers.SQLiteTerm{Column: text(row[1]), Collation: text(row[2])})
		if row[1].Kind != dbadapter.Null {
			last.dependOn(text(row[1]))
		}
	}
	for i := range indexes {
		x := &indexes[i]
		for _, o := range d.catalog.on(t.Name, "index") {
			if o.name == x.name {
				x.Index, x.SchemaRow = o.name, d.catalog.indexRows[o.name]
				x.readDefinition(o.sql, columns)
			}
		}
		x.dependOnSources(columns)
		x.Defaults = replacementDefaults(t)
	}
	if !t.WithoutRowid {
		indexes = append(indexes, rowidIndex(t)...)
	}
	return indexes, nil
}

// rowidIndex describes the rowid, unless columns hide all of its names.
func rowidIndex(t *dbadapter.Table) []uniqueIndex {
	var x uniqueIndex
	name := rowidName(t)
	if i := slices.IndexFunc(t.Columns, func(c dbadapter.Column) bool { return c.Serial }); i >= 0 {
		name = t.Columns[i].Name
	} else {
		x.HiddenRowid = true
	}
	if name == "" {
		return nil
	}
	x.Terms, x.Columns = []triggers.SQLiteTerm{{Column: name, Collation: "BINARY"}}, []string{name}
	return []uniqueIndex{x}
}

func replacementDefaults(t *dbadapter.Table) map[string]string {
	defaults := map[string]string{}
	for _, c := range t.Columns {
		if !c.NotNull || c.Default == nil || c.Default.Kind == dbadapter.DefaultUUID {
			continue
		}
		if sql, ok := defaultSQL(c.Default); ok {
			defaults[c.Name] = sql
		}
	}
	return defaults
}

func (x *uniqueIndex) dependOn(column string) {
	if !slices.Contains(x.Columns, column) {
		x.Columns = append(x.Columns, column)
	}
}

// dependOnSources makes an index on a computed column depend on every column.
// Before an update, SQLite computes it only from those that a trigger names.
func (x *uniqueIndex) dependOnSources(columns []tableColumn) {
	if slices.ContainsFunc(columns, func(c tableColumn) bool { return c.computed && slices.Contains(x.Columns, c.name) }) {
		for _, c := range columns {
			x.dependOn(c.name)
		}
	}
}

// readDefinition takes the expressions and the condition from CREATE INDEX,
// which is the only place where SQLite shows them.
func (x *uniqueIndex) readDefinition(sql string, columns []tableColumn) {
	tokens := tokenize(sql)
	terms, rest := splitList(tokens[find(tokens, "(")+1:])
	for i, term := range terms {
		if i >= len(x.Terms) || x.Terms[i].Column != "" {
			continue
		}
		if n := len(term); n > 1 && (term[n-1].is("ASC") || term[n-1].is("DESC")) {
			term = term[:n-1]
		}
		x.Terms[i].Expression = x.readExpression(term, columns)
	}
	if len(rest) > 0 && rest[0].is("WHERE") {
		x.Where = x.readExpression(rest[1:], columns)
	}
}

// splitList splits what follows an opening parenthesis at its commas, and
// returns what follows the closing one too.
func splitList(tokens []token) (items [][]token, rest []token) {
	depth, start := 0, 0
	for i, t := range tokens {
		switch {
		case t.is("("):
			depth++
		case t.is(")") && depth > 0:
			depth--
		case t.is(")"):
			return append(items, tokens[start:i]), tokens[i+1:]
		case t.is(",") && depth == 0:
			items, start = append(items, tokens[start:i]), i+1
		}
	}
	return items, nil
}

// readExpression spells an expression for use in a trigger, and notes the
// columns that it names. A word that only looks like a column does no harm.
func (x *uniqueIndex) readExpression(tokens []token, columns []tableColumn) string {
	var sql strings.Builder
	for i := 0; i < len(tokens); i++ {
		t := tokens[i]
		if i > 0 && t.start > tokens[i-1].start+len(tokens[i-1].text) {
			sql.WriteByte(' ')
		}
		next := ""
		if i+1 < len(tokens) {
			next = tokens[i+1].text
		}
		column := slices.IndexFunc(columns, func(c tableColumn) bool { return foldName(c.name) == foldName(t.unquoted()) })
		switch {
		case next == "." && t.isName(): // The trigger knows the table by another name.
			i++
			continue
		case t.isName() && column >= 0:
			x.dependOn(columns[column].name)
		case t.text[0] == '"' && next != "(": // SQLite took it for a string, which not every build does.
			t.text = "'" + strings.ReplaceAll(t.unquoted(), "'", "''") + "'"
		}
		sql.WriteString(t.text)
	}
	return sql.String()
}

// impliesKey reports whether two rows that clash in the index have the same key.
func (x *uniqueIndex) impliesKey(t *dbadapter.Table) bool {
	for _, c := range t.Key {
		column := t.Columns[c]
		compares := func(term triggers.SQLiteTerm) bool {
			fold, builtIn := foldOf(term.Collation)
			return term.Column == column.Name && builtIn && (fold == dbadapter.FoldNone || fold == column.Fold)
		}
		if !slices.ContainsFunc(x.Terms, compares) {
			return false
		}
	}
	return true
}

// keyCanBeDropped reports whether a column of the key is in no PRIMARY KEY or
// UNIQUE constraint, which would keep ALTER TABLE from dropping it.
func keyCanBeDropped(t *dbadapter.Table, indexes []uniqueIndex) bool {
	return slices.ContainsFunc(t.Names(t.Key), func(name string) bool {
		return !slices.ContainsFunc(indexes, func(x uniqueIndex) bool {
			return x.Index == "" && slices.ContainsFunc(x.Terms, func(term triggers.SQLiteTerm) bool { return term.Column == name })
		})
	})
}
