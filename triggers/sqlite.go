package triggers

import (
	_ "embed"
	"fmt"
	"slices"
	"strings"
	"text/template"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/capturelog"
)

//go:embed sqlite.sql.tmpl
var sqliteText string

var sqliteTemplate = template.Must(template.New("sqlite").Parse(sqliteText))

// SQLiteTrigger is one trigger and the statement that creates it.
type SQLiteTrigger struct {
	// Name is _rowcast_NUMBER_EVENT, and needs no quotes.
	Name string
	// SQL is spelled as SQLite keeps it, even after it has renamed the table
	// or a column, so that an installed trigger can be checked by its text.
	SQL string
}

// SQLite returns the triggers that log writes to t by t.Key under t.Number.
// They run in the application's SQLite, and need no more than version 3.6.19.
func SQLite(t *dbadapter.Table) []SQLiteTrigger {
	return sqliteTriggers(t, func(row, column string) string { return row + "." + sqliteQuote(column) })
}

// SQLiteDroppable is SQLite for a key whose columns ALTER TABLE may drop. The
// triggers let it, and from then on log NULL for the column.
func SQLiteDroppable(t *dbadapter.Table) []SQLiteTrigger {
	return sqliteTriggers(t, func(row, column string) string {
		return fmt.Sprintf("(SELECT (SELECT %s.%s) FROM %s)", row, sqliteQuote(column), sqliteFallback(row, []string{column}))
	})
}

// sqliteValue spells a column of the row "old" or "new".
type sqliteValue func(row, column string) string

func sqliteTriggers(t *dbadapter.Table, value sqliteValue) []SQLiteTrigger {
	data := struct {
		Name, Table, KeyChanged string
		Entries                 []sqliteEntry
	}{Table: sqliteQuote(t.Name)}
	key := t.Names(t.Key)
	var differences []string
	for _, column := range key {
		differences = append(differences, value("old", column)+" IS NOT "+value("new", column)+" COLLATE BINARY")
	}
	data.KeyChanged = strings.Join(differences, " OR ")
	for columns := range slices.Chunk(key, capturelog.SQLiteKeySlots) {
		data.Entries = append(data.Entries, sqliteEntry{t.Number, columns, data.Entries == nil, value})
	}

	var triggers []SQLiteTrigger
	for _, event := range []string{"insert", "update", "delete"} {
		data.Name = fmt.Sprintf("_rowcast_%d_%s", t.Number, event)
		var sql strings.Builder
		if err := sqliteTemplate.ExecuteTemplate(&sql, event, data); err != nil {
			panic(err)
		}
		triggers = append(triggers, SQLiteTrigger{data.Name, sql.String()})
	}
	return triggers
}

// sqliteEntry is the part of a key that one log entry holds.
type sqliteEntry struct {
	number  uint32
	columns []string
	first   bool
	value   sqliteValue
}

func (e sqliteEntry) Slots() string {
	var slots []string
	if e.first {
		slots = []string{"tbl", "day"}
	}
	for i := range e.columns {
		slots = append(slots, fmt.Sprint("k", i+1))
	}
	return strings.Join(slots, ", ")
}

func (e sqliteEntry) Updated() string { return e.values("new", 0, "julianday()") }

func (e sqliteEntry) Deleted() string { return e.values("old", capturelog.DeleteTag, "julianday()") }

// Inserted logs a negative time, which stands for an insert.
func (e sqliteEntry) Inserted() string { return e.values("new", 0, "-julianday()") }

func (e sqliteEntry) values(row string, tag int64, day string) string {
	var values []string
	if e.first {
		values = []string{fmt.Sprint(int64(e.number) + tag), day}
	}
	for _, column := range e.columns {
		values = append(values, e.value(row, column))
	}
	return strings.Join(values, ", ")
}

func sqliteQuote(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }
