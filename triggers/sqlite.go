package triggers

import (
	_ "embed"
	"fmt"
	"slices"
	"strings"
	"text/template"

	"github.com/rowcast/rowcast/dbadapter"
)

// SQLiteKeySlots is how many key columns fit in one entry of SQLite's changes
// table. A longer key goes on in the next entries, which name no table.
const SQLiteKeySlots = 4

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
	data := struct {
		Name, Table string
		Key         []string
		Entries     []sqliteEntry
	}{Table: sqliteQuote(t.Name)}
	for _, name := range t.Names(t.Key) {
		data.Key = append(data.Key, sqliteQuote(name))
	}
	for columns := range slices.Chunk(data.Key, SQLiteKeySlots) {
		data.Entries = append(data.Entries, sqliteEntry{t.Number, columns, data.Entries == nil})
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

func (e sqliteEntry) Values(row string) string { return e.values(row, "julianday()") }

// Inserted is Values for an insert, which a negative time stands for.
func (e sqliteEntry) Inserted() string { return e.values("new", "-julianday()") }

func (e sqliteEntry) values(row, day string) string {
	var values []string
	if e.first {
		values = []string{fmt.Sprint(e.number), day}
	}
	for _, column := range e.columns {
		values = append(values, row+"."+column)
	}
	return strings.Join(values, ", ")
}

func sqliteQuote(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }
