package torture

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/internal/lab"
)

const (
	// Writes go to a few rows at a time, so that they conflict, and then move on, so that no later
	// write covers up what went wrong.
	hotRows        = 4
	receiptsPerRow = 30
)

// A statement is one kind of thing that an application does in a transaction. It only gives SQL:
// which rows that changed is found by reading the tables before and after.
type statement struct {
	name   string
	weight int // how often it is drawn, against the others
	tables []*table
	sql    func(d draw) []string
}

// Profiles are never deleted. A delete is settled for the whole row, and their columns are judged one by one.
var (
	deletable = []*table{items, sessions, orders, lines, events}

	upsert = statement{"upsert", 6, tables, func(d draw) []string { return d.withParent(d.upsert()) }}
	update = statement{"update", 3, tables, func(d draw) []string { return []string{d.update()} }}
	remove = statement{"delete", 3, deletable, func(d draw) []string { return []string{d.delete()} }}

	statements = []statement{
		upsert, update, remove,
		{"insert", 1, tables, func(d draw) []string { return d.withParent(d.insert() + " ON CONFLICT DO NOTHING") }},
		{"replace", 2, deletable, draw.replace},
		{"take a login", 1, []*table{sessions}, draw.takeLogin},
		{"change a key", 2, deletable, draw.changeKey},
		{"roll back to a savepoint", 2, deletable, draw.savepoint},
		{"edit one column", 2, []*table{profiles}, func(d draw) []string { return []string{d.update()} }},
	}
)

// A draw is what chance chose for one statement.
type draw struct {
	engine  lab.Engine
	table   *table
	receipt int64
	number  int64 // of the row
	other   int64 // of a second row, or of a login
	column  string
}

// drawStatement picks a statement, and the rows for it.
func drawStatement(random *rand.Rand, engine lab.Engine, receipt int64) (statement, draw) {
	var weighted []statement
	for _, s := range statements {
		weighted = append(weighted, slices.Repeat([]statement{s}, s.weight)...)
	}
	chosen := pick(random, weighted)
	t := pick(random, chosen.tables)
	hot := func() int64 { return firstHotRow(receipt) + random.Int64N(hotRows) }
	return chosen, draw{engine: engine, table: t, receipt: receipt, number: hot(), other: hot(), column: pick(random, t.values)}
}

// firstHotRow is the least number of a row that is being written at the time of a receipt.
func firstHotRow(receipt int64) int64 { return oldRows - hotRows + receipt/receiptsPerRow }

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

// touched lists the tables that a statement may change, through a foreign key too.
func (d draw) touched() []*table {
	if d.table == orders || d.table == lines {
		return []*table{orders, lines}
	}
	return []*table{d.table}
}

// keyIs pairs each key column with its value in the row with a number.
func (d draw) keyIs(number int64, separator string) string {
	var pairs []string
	for i, literal := range d.table.keyOf(number) {
		pairs = append(pairs, d.table.key[i]+" = "+literal)
	}
	return strings.Join(pairs, separator)
}

func (d draw) where() string { return " WHERE " + d.keyIs(d.number, " AND ") }

func (d draw) login() string { return fmt.Sprintf("'user %d'", d.other) }

func (d draw) insert() string {
	columns, values := slices.Concat(d.table.key, d.table.values), d.table.keyOf(d.number)
	for range d.table.values {
		values = append(values, fmt.Sprint(d.receipt))
	}
	if d.table.unique != "" {
		columns, values = append(columns, d.table.unique), append(values, d.login())
	}
	return fmt.Sprintf("INSERT INTO %s(%s) VALUES (%s)", d.table.name, strings.Join(columns, ", "), strings.Join(values, ", "))
}

func (d draw) upsert() string {
	return fmt.Sprintf("%s ON CONFLICT (%s) DO UPDATE SET %s = excluded.%[3]s", d.insert(), strings.Join(d.table.key, ", "), d.column)
}

func (d draw) update() string {
	return fmt.Sprintf("UPDATE %s SET %s = %d", d.table.name, d.column, d.receipt) + d.where()
}

func (d draw) delete() string { return "DELETE FROM " + d.table.name + d.where() }

// withParent makes sure that an order exists before SQL that adds a line to it.
func (d draw) withParent(sql ...string) []string {
	if d.table != lines {
		return sql
	}
	parent := draw{table: orders, receipt: d.receipt, number: d.number - d.number%2}
	return append([]string{parent.insert() + " ON CONFLICT DO NOTHING"}, sql...)
}

// replace displaces whichever rows have the new row's key or its unique value. SQLite fires no
// trigger for those.
func (d draw) replace() []string {
	if d.engine == lab.SQLite {
		return d.withParent(strings.Replace(d.insert(), "INSERT", "REPLACE", 1))
	}
	displace := d.delete()
	if d.table.unique != "" {
		displace += fmt.Sprintf(" OR %s = %s", d.table.unique, d.login())
	}
	return d.withParent(displace, d.insert())
}

// takeLogin gives a session the login that another may have, which then goes.
func (d draw) takeLogin() []string {
	set := fmt.Sprintf("sessions SET login = %s, receipt = %d", d.login(), d.receipt) + d.where()
	if d.engine == lab.SQLite {
		return []string{"UPDATE OR REPLACE " + set}
	}
	return []string{fmt.Sprintf("DELETE FROM sessions WHERE login = %s AND NOT (%s)", d.login(), d.keyIs(d.number, " AND ")), "UPDATE " + set}
}

// changeKey moves an event to another partition, and an order together with its lines.
func (d draw) changeKey() []string {
	sql := []string{fmt.Sprintf("UPDATE %s SET %s, receipt = %d", d.table.name, d.keyIs(d.other, ", "), d.receipt) + d.where()}
	if d.table == orders {
		sql = append(sql, fmt.Sprintf("UPDATE order_lines SET receipt = %d WHERE order_id = %s", d.receipt, uuidKey(d.other)[0]))
	}
	return sql
}

// savepoint takes back a delete and a write, and keeps another write. What it takes back has a
// negative receipt, which the judge would know as no transaction's.
func (d draw) savepoint() []string {
	undone := d
	undone.number, undone.receipt = d.other, -d.receipt
	return slices.Concat(
		[]string{"SAVEPOINT attempt", d.delete(), undone.update(), "ROLLBACK TO attempt"},
		d.withParent(d.upsert()),
		[]string{"SAVEPOINT again", d.delete(), "ROLLBACK TO again", "RELEASE attempt"})
}
