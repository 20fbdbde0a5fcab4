package triggers

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/capturelog"
)

// SQLiteUnique is a unique index, or the rowid, in which a new row can meet a
// row that has another key.
type SQLiteUnique struct {
	Terms []SQLiteTerm
	// Where is the condition of a partial index, as SQL.
	Where string
	// Columns has every column that Terms and Where depend on.
	Columns []string
	// Defaults has, as SQL, the values that REPLACE stores in place of NULL in
	// columns that are NOT NULL.
	Defaults map[string]string
	// Index is the name of an index that DROP INDEX can remove, and SchemaRow is
	// its rowid in sqlite_master.
	Index     string
	SchemaRow int64
	// HiddenRowid says that the only term is a rowid which is no column.
	HiddenRowid bool
}

// SQLiteTerm is one column or one expression of an index.
type SQLiteTerm struct {
	Column     string
	Expression string // SQL
	Collation  string
}

// SQLiteReplace returns the triggers that log the row of t which holds a new
// row's value in u, since REPLACE deletes that row without firing a trigger.
// They cannot know whether the statement is a REPLACE, so they log under the
// negative of t.Number, and the reader checks whether the row is gone.
// The place tells their names from those for the table's other indexes.
func SQLiteReplace(t *dbadapter.Table, u SQLiteUnique, place int) (onInsert, onUpdate SQLiteTrigger) {
	var body strings.Builder
	for i, columns := range slices.Collect(slices.Chunk(t.Names(t.Key), capturelog.SQLiteKeySlots)) {
		var values []string
		if i == 0 {
			values = []string{fmt.Sprint("-", t.Number), "julianday()"}
		}
		for _, column := range columns {
			values = append(values, u.FromHolder(t, sqliteQuote(column)))
		}
		slots := sqliteEntry{columns: columns, first: i == 0}.Slots()
		fmt.Fprintf(&body, "  INSERT INTO _rowcast_changes (%s) VALUES (%s);\n", slots, strings.Join(values, ", "))
	}

	trigger := func(verb, event string, conditions ...string) SQLiteTrigger {
		name := fmt.Sprintf("_rowcast_%d_replace_%s_%d", t.Number, verb, place)
		conditions = append(conditions, u.indexExists(), u.FromHolder(t, "1"))
		conditions = slices.DeleteFunc(conditions, func(condition string) bool { return condition == "" })
		return SQLiteTrigger{name, fmt.Sprintf("CREATE TRIGGER %s BEFORE %s ON %s\nWHEN %s\nBEGIN\n%sEND",
			name, event, sqliteQuote(t.Name), strings.Join(conditions, "\n  AND "), body.String())}
	}
	if u.HiddenRowid {
		// Before an insert, the rowid is -1 unless the statement gives one.
		return trigger("insert", "INSERT", "new."+u.Terms[0].Column+" <> -1"), trigger("update", "UPDATE OF rowid, _rowid_, oid")
	}
	return trigger("insert", "INSERT"), trigger("update", "UPDATE", u.changed())
}

// FromHolder is an expression for a value of the row of t that holds the new
// row's value in u. It is NULL if no row does. It compiles outside a trigger too.
func (u SQLiteUnique) FromHolder(t *dbadapter.Table, value string) string {
	var conditions []string
	if u.Where != "" {
		conditions = []string{"(" + u.Where + ")"}
	}
	for _, term := range u.Terms {
		held, wanted := sqliteQuote(term.Column), u.newValue(term.Column)
		if term.Expression != "" {
			held, wanted = "("+term.Expression+")", u.onNewRow(term.Expression)
		}
		conditions = append(conditions, held+" = "+wanted+" COLLATE "+sqliteQuote(cmp.Or(term.Collation, "BINARY")))
	}
	return fmt.Sprintf("(SELECT (SELECT %s FROM %s AS holder WHERE %s) FROM %s)", value, sqliteQuote(t.Name),
		strings.Join(conditions, " AND "), sqliteFallback("new", slices.Concat(u.Columns, t.Names(t.Key))))
}

func (u SQLiteUnique) newValue(column string) string {
	value := "new." + sqliteQuote(column)
	if fallback, ok := u.Defaults[column]; ok {
		return "coalesce(" + value + ", " + fallback + ")"
	}
	return value
}

// onNewRow computes an expression of the index for the new row. It leaves out a
// row that a partial index does, since the expression may fail on such a row.
func (u SQLiteUnique) onNewRow(expression string) string {
	values := []string{"1"}
	for _, column := range u.Columns {
		values = append(values, u.newValue(column)+" AS "+sqliteQuote(column))
	}
	return fmt.Sprintf("(SELECT %s FROM (SELECT %s) WHERE %s)", expression, strings.Join(values, ", "), cmp.Or(u.Where, "1"))
}

// changed is true for an update that alters a column of the index.
func (u SQLiteUnique) changed() string {
	if len(u.Columns) == 0 {
		return "0"
	}
	var differences []string
	for _, column := range u.Columns {
		differences = append(differences, fmt.Sprintf("old.%s IS NOT new.%[1]s COLLATE BINARY", sqliteQuote(column)))
	}
	return fmt.Sprintf("(SELECT (SELECT %s) FROM %s, %s)", strings.Join(differences, " OR "),
		sqliteFallback("old", u.Columns), sqliteFallback("new", u.Columns))
}

// indexExists keeps each write from reading the whole table once the index has
// been dropped. The search by name is for after a VACUUM, which changes rowids.
func (u SQLiteUnique) indexExists() string {
	if u.Index == "" {
		return ""
	}
	name := "'" + strings.ReplaceAll(u.Index, "'", "''") + "'"
	return fmt.Sprintf("(EXISTS (SELECT 1 FROM sqlite_master WHERE rowid = %d AND name = %s) OR EXISTS (SELECT 1 FROM sqlite_master WHERE name = %[2]s))",
		u.SchemaRow, name)
}

// sqliteFallback is a row of NULLs for the FROM of an outer query. SQLite refuses
// to drop a column if a name in a trigger would then mean nothing. A name in a
// subquery means the table's column while there is one, and after that this NULL.
func sqliteFallback(row string, columns []string) string {
	var nulls []string
	for _, column := range columns {
		if null := "NULL AS " + sqliteQuote(column); !slices.Contains(nulls, null) {
			nulls = append(nulls, null)
		}
	}
	return "(SELECT " + strings.Join(nulls, ", ") + ") AS " + row
}
