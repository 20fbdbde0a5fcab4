package lab

import (
	"context"
	"database/sql"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	_ "github.com/mattn/go-sqlite3" // the driver "sqlite3"
)

// An Engine is a kind of database.
type Engine string

// The engines.
const (
	SQLite   Engine = "sqlite"
	Postgres Engine = "postgres"
)

// A DB is the application's side of a database. Both engines take the placeholders $1, $2 and so on.
//
// While a SQLite DB is open, this process must not open its file by other means: closing it again
// would drop SQLite's locks.
type DB struct {
	*sql.DB
	Engine Engine
}

// OpenDB prepares to connect to a SQLite path or a PostgreSQL URL. A missing SQLite file is created
// on first use. As in a careful application, SQLite checks foreign keys, waits for locks, and takes
// the write lock as a transaction begins.
func OpenDB(location string) (*DB, error) {
	if strings.HasPrefix(location, "postgres://") || strings.HasPrefix(location, "postgresql://") {
		config, err := pgx.ParseConfig(location)
		if err != nil {
			return nil, err
		}
		// A cached statement would fail once after each change of schema.
		config.DefaultQueryExecMode = pgx.QueryExecModeDescribeExec
		return &DB{stdlib.OpenDB(*config), Postgres}, nil
	}
	path := (&url.URL{Path: location}).EscapedPath()
	db, err := sql.Open("sqlite3", "file:"+path+"?_busy_timeout=30000&_foreign_keys=on&_txlock=immediate")
	return &DB{db, SQLite}, err
}

// Rows runs a query and returns each row as text that is the same on both engines, such as
// "1|tea|NULL|0.5|x'00ff'|2031-01-02 03:04:05". Truth is 1 or 0, and times are in UTC.
func (db *DB) Rows(ctx context.Context, query string, args ...any) ([]string, error) {
	columns, err := db.columns(ctx, query, args)
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(columns, rewrittenByDriver) {
		query = asStored(query, len(columns))
	}
	rows, err := db.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	if columns == nil {
		columns, err = rows.ColumnTypes()
		if err != nil {
			return nil, err
		}
	}
	return db.scan(rows, columns)
}

// columns describes a SQLite query without running it.
func (db *DB) columns(ctx context.Context, query string, args []any) ([]*sql.ColumnType, error) {
	if db.Engine != SQLite {
		return nil, nil
	}
	rows, err := db.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	return rows.ColumnTypes()
}

// rewrittenByDriver reports whether go-sqlite3 would convert the column's values, and junk into zero.
func rewrittenByDriver(column *sql.ColumnType) bool {
	return slices.Contains([]string{"DATE", "DATETIME", "TIMESTAMP", "BOOLEAN"}, strings.ToUpper(column.DatabaseTypeName()))
}

// asStored hides a query's declared types from the driver.
func asStored(query string, columns int) string {
	names := make([]string, columns)
	for i := range names {
		names[i] = fmt.Sprintf("c%d", i)
	}
	return fmt.Sprintf("WITH stored(%s) AS (%s) SELECT +%s FROM stored", strings.Join(names, ","), query, strings.Join(names, ",+"))
}

func (db *DB) scan(rows *sql.Rows, columns []*sql.ColumnType) (lines []string, err error) {
	values, targets, cells := make([]any, len(columns)), make([]any, len(columns)), make([]string, len(columns))
	for i := range values {
		targets[i] = &values[i]
	}
	for rows.Next() {
		if err := rows.Scan(targets...); err != nil {
			return nil, err
		}
		for i, value := range values {
			cells[i] = neutral(db.Engine, strings.ToUpper(columns[i].DatabaseTypeName()), value)
		}
		lines = append(lines, strings.Join(cells, "|"))
	}
	return lines, rows.Err()
}

// Tables lists the user's tables: on PostgreSQL, those in the schema public.
func (db *DB) Tables(ctx context.Context) ([]string, error) {
	if db.Engine == Postgres {
		return db.Rows(ctx, `SELECT tablename::text FROM pg_tables WHERE schemaname = 'public' ORDER BY 1`)
	}
	return db.Rows(ctx, `SELECT name FROM sqlite_master
		WHERE type = 'table' AND name NOT GLOB 'sqlite_*' AND name NOT GLOB '_rowcast_*' ORDER BY 1`)
}

// Table reads a whole table as Rows does, with the columns in order of name and the rows sorted, so
// that equal tables read the same. It ignores the case of names.
func (db *DB) Table(ctx context.Context, name string) ([]string, error) {
	tables, err := db.Tables(ctx)
	if err != nil {
		return nil, err
	}
	from := name // one in another schema is given as SQL
	if i := slices.IndexFunc(tables, func(t string) bool { return strings.EqualFold(t, name) }); i >= 0 {
		from = quote(tables[i])
	}
	empty, err := db.QueryContext(ctx, "SELECT * FROM "+from+" LIMIT 0")
	if err != nil {
		return nil, err
	}
	columns, err := empty.Columns()
	empty.Close()
	if err != nil {
		return nil, err
	}
	slices.SortFunc(columns, func(a, b string) int { return strings.Compare(strings.ToLower(a), strings.ToLower(b)) })
	for i, column := range columns {
		columns[i] = quote(column)
	}
	rows, err := db.Rows(ctx, "SELECT "+strings.Join(columns, ",")+" FROM "+from)
	slices.Sort(rows)
	return rows, err
}

func quote(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

// Differ describes how two results of Table differ, or returns "" if they are equal.
func Differ(a, b []string) string {
	for i := range max(len(a), len(b)) {
		if i >= len(a) || i >= len(b) || a[i] != b[i] {
			return fmt.Sprintf("%d rows against %d; they part at %.300q against %.300q", len(a), len(b), a[i:min(i+3, len(a))], b[i:min(i+3, len(b))])
		}
	}
	return ""
}
