package triggers

import (
	_ "embed"
	"fmt"
	"hash/crc32"
	"strings"
	"text/template"

	"github.com/rowcast/rowcast/internal/capturelog"
)

//go:embed postgres.sql.tmpl
var postgresText string

var postgresTemplate = template.Must(template.New("postgres").Parse(postgresText))

// postgresSlice is the most keys in one log entry. It bounds the memory that a
// statement of any size needs, in the server and in the sidecar.
const postgresSlice = 4096

// Postgres describes the capture of one PostgreSQL table: a function, and
// triggers that call it from the table and from each of its partitions.
type Postgres struct {
	Number uint32
	Key    []PostgresColumn
	// ByRow is for a table that inherits or is inherited from, where a
	// statement's triggers would be shown another table's rows.
	ByRow bool
}

// PostgresColumn is a column of a key.
type PostgresColumn struct {
	Name string
	Type string
	// Plain says that values print the same under any settings.
	Plain bool
	// Nested says that values are arrays, or otherwise unfit to be the elements
	// of an array literal with commas.
	Nested bool
}

// Function returns the name of the capture function.
func (p Postgres) Function() string { return fmt.Sprintf("rowcast.capture_%d", p.Number) }

// Shape is logged with the keys, to tell them from those of another key.
func (p Postgres) Shape() int32 {
	return int32(crc32.ChecksumIEEE([]byte(postgresSQL{p}.Columns())))
}

// Body returns the source of the capture function.
func (p Postgres) Body() string {
	var body strings.Builder
	if err := postgresTemplate.ExecuteTemplate(&body, "body", postgresSQL{p}); err != nil {
		panic(err)
	}
	return body.String()
}

// CreateFunction returns the statements that create or replace the function.
// It runs with its owner's rights, so the application needs no new one.
func (p Postgres) CreateFunction() []string {
	// With row security off, a table's policies fail a query instead of running their owner's code in it.
	settings := "SET search_path = pg_catalog, pg_temp\nSET row_security = off"
	for _, c := range p.Key {
		if !c.Plain { // each setting costs every write a little
			for _, s := range capturelog.PostgresSettings() {
				settings += fmt.Sprintf("\nSET %s = '%s'", s[0], s[1])
			}
			break
		}
	}
	body, quote := p.Body(), "$capture$"
	for strings.Contains(body, quote) {
		quote = "$_" + quote[1:]
	}
	return []string{
		fmt.Sprintf("CREATE OR REPLACE FUNCTION %s() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER\n%s\nAS %s",
			p.Function(), settings, quote+body+quote),
		fmt.Sprintf("REVOKE ALL ON FUNCTION %s() FROM PUBLIC", p.Function()),
	}
}

// CreateTriggers returns the statements that attach the function to a relation,
// whose name is already quoted. A partition's triggers take an argument, so
// that one which is later detached is not mistaken for the table.
func (p Postgres) CreateTriggers(relation string, partition bool) []string {
	argument := ""
	if partition {
		argument = "'partition'"
	}
	create := func(when, event, each string) string {
		return fmt.Sprintf("CREATE TRIGGER rowcast_%d_%s %s %s ON %s %s EXECUTE FUNCTION %s(%s)",
			p.Number, strings.ToLower(event), when, event, relation, each, p.Function(), argument)
	}
	after := func(event, transition string) string {
		if p.ByRow {
			return create("AFTER", event, "FOR EACH ROW")
		}
		return create("AFTER", event, "REFERENCING "+transition+" FOR EACH STATEMENT")
	}
	return []string{
		after("INSERT", "NEW TABLE AS _rows"),
		after("UPDATE", "NEW TABLE AS _rows OLD TABLE AS _old_rows"),
		after("DELETE", "OLD TABLE AS _rows"),
		create("BEFORE", "TRUNCATE", "FOR EACH STATEMENT"),
	}
}

// postgresSQL gives the template its fragments.
type postgresSQL struct{ Postgres }

func (postgresSQL) Slice() int     { return postgresSlice }
func (postgresSQL) Insert() string { return "INSERT INTO rowcast.changes (tbl, shape, n, keys)" }
func (p postgresSQL) Tag() string  { return fmt.Sprintf("%d, %d", p.Number, p.Shape()) }

func (p postgresSQL) deleteTag() string {
	return fmt.Sprintf("%d, %d", int64(p.Number)+capturelog.DeleteTag, p.Shape())
}

// EventTag is Tag, with the number negative for an insert and raised for a delete.
func (p postgresSQL) EventTag() string {
	return fmt.Sprintf("CASE TG_OP WHEN 'INSERT' THEN -%d WHEN 'DELETE' THEN %d ELSE %[1]d END, %[3]d", p.Number, int64(p.Number)+capturelog.DeleteTag, p.Shape())
}

// Comment makes the source differ when a key column has changed its type.
func (p postgresSQL) Comment() string {
	return p.list(func(c PostgresColumn) string { return fmt.Sprintf("%q %q", c.Name, c.Type) })
}

func (p postgresSQL) Columns() string { return p.list(PostgresColumn.quoted) }

// Keys aggregates rows into an array literal for each column, end to end.
func (p postgresSQL) Keys() string {
	return "concat(" + p.list(func(c PostgresColumn) string {
		if c.Nested {
			return fmt.Sprintf("array_agg(CASE num_nulls(%s) WHEN 0 THEN concat(%[1]s) END)", c.quoted())
		}
		return "array_agg(" + c.quoted() + ")"
	}) + ")"
}

// SlicesOf selects the log entries for all the rows of source.
func (p postgresSQL) SlicesOf(source string) string { return p.slices(p.Tag(), source) }

func (p postgresSQL) InsertedSlices() string { return p.slices("-"+p.Tag(), "_rows") }

func (p postgresSQL) DeletedSlices() string { return p.slices(p.deleteTag(), "_rows") }

func (p postgresSQL) slices(tag, source string) string {
	return fmt.Sprintf("SELECT %s, count(*), %s FROM (SELECT %s, (row_number() OVER () - 1) / %d AS _slice FROM %s) _r GROUP BY _slice",
		tag, p.Keys(), p.Columns(), postgresSlice, source)
}

// TruncateHead and TruncateTail are the string literals that go around a
// relation's name to log all its rows.
func (p postgresSQL) TruncateHead() string {
	head, _, _ := strings.Cut(p.slices(p.deleteTag(), "ONLY \x00"), "\x00")
	return postgresString(p.Insert() + " " + head)
}

func (p postgresSQL) TruncateTail() string {
	_, tail, _ := strings.Cut(p.SlicesOf("\x00"), "\x00")
	return postgresString(tail)
}

func (p postgresSQL) list(each func(PostgresColumn) string) string {
	items := make([]string, len(p.Key))
	for i, c := range p.Key {
		items[i] = each(c)
	}
	return strings.Join(items, ", ")
}

func (c PostgresColumn) quoted() string { return `"` + strings.ReplaceAll(c.Name, `"`, `""`) + `"` }

// postgresString quotes s whatever standard_conforming_strings says.
func postgresString(s string) string {
	return "E'" + strings.NewReplacer(`\`, `\\`, `'`, `''`).Replace(s) + "'"
}
