package torture

import (
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/internal/lab"
)

const (
	accounts       = 10
	openingBalance = 1000

	// Each table starts with this many rows from before rowcast, numbered from 0. The load starts at
	// the last few, and each round's faults have one of the others to themselves.
	oldRows = roundsPerSeed + hotRows

	// The events of days 0 to liveDays-1 are written to. Each of the days -1 to -archivedDays has a
	// partition and a few rows, which nothing writes.
	liveDays     = 3
	archivedDays = roundsPerSeed
	archivedRows = 3
)

// A table is one that all the applications write at once. A write puts its transaction's receipt
// into the row, so that every value names the write that it came from.
type table struct {
	name string
	key  []string
	// values are the columns that hold receipts. A table that has several merges by column.
	values []string
	// keyOf gives the key of the row with a number, as SQL literals.
	keyOf func(number int64) []string
	// unique is a column with a unique index of its own, if there is one.
	unique string
}

var (
	items    = &table{name: "items", key: []string{"id"}, values: []string{"receipt"}, keyOf: integerKey}
	sessions = &table{name: "sessions", key: []string{"token"}, values: []string{"receipt"}, keyOf: textKey, unique: "login"}
	orders   = &table{name: "orders", key: []string{"id"}, values: []string{"receipt"}, keyOf: uuidKey}
	lines    = &table{name: "order_lines", key: []string{"order_id", "line"}, values: []string{"receipt"}, keyOf: lineKey}
	profiles = &table{name: "profiles", key: []string{"id"}, values: []string{"name", "address", "phone"}, keyOf: integerKey}
	events   = &table{name: "events", key: []string{"day", "id"}, values: []string{"receipt"}, keyOf: eventKey}

	// Parents come before their children.
	tables = []*table{items, sessions, orders, lines, profiles, events}
)

func integerKey(number int64) []string { return []string{fmt.Sprint(number)} }

func textKey(number int64) []string { return []string{fmt.Sprintf("'Tök %d'", number)} }

func uuidKey(number int64) []string {
	return []string{fmt.Sprintf("'abcdef00-0000-4000-8000-%012d'", number)}
}

// lineKey gives two lines to each order that has an even number.
func lineKey(number int64) []string { return append(uuidKey(number-number%2), fmt.Sprint(number%2)) }

func eventKey(number int64) []string {
	return []string{fmt.Sprint(number % liveDays), fmt.Sprint(number)}
}

func tableNamed(name string) *table {
	i := slices.IndexFunc(tables, func(t *table) bool { return t.name == name })
	if i < 0 {
		return nil
	}
	return tables[i]
}

// Every transaction leaves a receipt, which nothing overwrites: it tells whether the transaction
// has reached a node.
const commonSchema = `
	CREATE TABLE receipts(id BIGINT NOT NULL PRIMARY KEY);
	CREATE TABLE accounts(id BIGINT NOT NULL PRIMARY KEY, balance BIGINT NOT NULL);
	CREATE TABLE items(id BIGINT NOT NULL PRIMARY KEY, receipt BIGINT NOT NULL);
	CREATE TABLE sessions(token TEXT NOT NULL PRIMARY KEY, login TEXT NOT NULL UNIQUE, receipt BIGINT NOT NULL);
	CREATE TABLE profiles(id BIGINT NOT NULL PRIMARY KEY, name BIGINT NOT NULL, address BIGINT NOT NULL, phone BIGINT NOT NULL);`

const sqliteSchema = `
	CREATE TABLE orders(id TEXT NOT NULL PRIMARY KEY, receipt BIGINT NOT NULL);
	CREATE TABLE order_lines(order_id TEXT NOT NULL REFERENCES orders ON DELETE CASCADE ON UPDATE CASCADE,
		line BIGINT NOT NULL, receipt BIGINT NOT NULL, PRIMARY KEY(order_id, line)) WITHOUT ROWID;
	CREATE TABLE events(day BIGINT NOT NULL, id BIGINT NOT NULL, receipt BIGINT NOT NULL, PRIMARY KEY(day, id));`

const postgresSchema = `
	CREATE TABLE orders(id UUID NOT NULL PRIMARY KEY, receipt BIGINT NOT NULL);
	CREATE TABLE order_lines(order_id UUID NOT NULL, line BIGINT NOT NULL, receipt BIGINT NOT NULL, PRIMARY KEY(order_id, line));
	CREATE TABLE events(day BIGINT NOT NULL, id BIGINT NOT NULL, receipt BIGINT NOT NULL, PRIMARY KEY(day, id)) PARTITION BY LIST (day);`

// A foreign key that is NOT VALID still checks and cascades the application's writes. A dump that
// holds an orphan could not be restored with a valid one.
const postgresForeignKey = `ALTER TABLE order_lines ADD FOREIGN KEY (order_id) REFERENCES orders
	ON DELETE CASCADE ON UPDATE CASCADE NOT VALID;`

// schema creates the tables, with the archived events in them.
func schema(engine lab.Engine) string {
	script := commonSchema + sqliteSchema
	if engine == lab.Postgres {
		script = commonSchema + postgresSchema + postgresForeignKey
		for day := -archivedDays; day < liveDays; day++ {
			script += fmt.Sprintf("CREATE TABLE %s PARTITION OF events FOR VALUES IN (%d);", partitionOf(day), day)
		}
	}
	for day := -archivedDays; day < 0; day++ {
		for id := range archivedRows {
			script += fmt.Sprintf("INSERT INTO events VALUES (%d, %d, 0);", day, id)
		}
	}
	return script
}

func partitionOf(day int) string {
	return strings.ReplaceAll(fmt.Sprint("events_", day), "-", "minus_")
}

// live is the table without the archived events, as it would follow FROM.
func (t *table) live() string {
	if t == events {
		return "events WHERE day >= 0"
	}
	return t.name
}

// keyText is SQL that spells a row's key alike on both engines.
func (t *table) keyText() string {
	return "CAST(" + strings.Join(t.key, " AS TEXT) || '/' || CAST(") + " AS TEXT)"
}

// A row names one row of a table, on whichever node.
type row struct {
	table *table
	key   string // as keyText spells it
}

func (r row) String() string { return fmt.Sprintf("%s(%s)", r.table.name, r.key) }

// A cell is a column of a row that holds a receipt.
type cell struct {
	row
	column string
}

func (c cell) String() string { return c.row.String() + "." + c.column }

// contents has the receipt in each cell. A row that is absent reads as 0.
type contents map[cell]int64

// PostgreSQL lets a transaction insert under a key whose row was deleted after its snapshot. It then
// sees both rows, and what it overwrote is unclear, so it is rolled back.
var errKeyTwice = errors.New("two rows have one key")

// readContents reads tables in a transaction, or outside one.
func readContents(from querier, some ...*table) (contents, error) {
	found := contents{}
	for _, t := range some {
		if err := found.read(from, t); err != nil {
			return nil, err
		}
	}
	return found, nil
}

func (found contents) read(from querier, t *table) error {
	rows, err := from.Query(fmt.Sprintf("SELECT %s, %s FROM %s", t.keyText(), strings.Join(t.values, ", "), t.live()))
	if err != nil {
		return err
	}
	defer rows.Close()
	var key string
	receipts, targets := make([]int64, len(t.values)), []any{&key}
	for i := range receipts {
		targets = append(targets, &receipts[i])
	}
	for rows.Next() {
		if err := rows.Scan(targets...); err != nil {
			return err
		}
		if found[cell{row{t, key}, t.values[0]}] != 0 {
			return errKeyTwice
		}
		for i, column := range t.values {
			found[cell{row{t, key}, column}] = receipts[i]
		}
	}
	return rows.Err()
}

// A querier is a database or a transaction.
type querier interface {
	Query(query string, args ...any) (*sql.Rows, error)
}
