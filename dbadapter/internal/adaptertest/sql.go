package adaptertest

import (
	"context"
	"database/sql"
	"fmt"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
)

// SQL returns an Application that works through go-sqlite3 or pgx's stdlib driver.
func SQL(db *sql.DB, engine dbadapter.Engine) Application { return sqlApp{db, engine} }

type sqlApp struct {
	db     *sql.DB
	engine dbadapter.Engine
}

func (a sqlApp) Transact(mode Mode, writes ...Write) error {
	ctx := context.Background()
	conn, err := a.db.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	setting, patience := "PRAGMA busy_timeout = %d", 30_000
	if a.engine == dbadapter.Postgres {
		setting = "SET lock_timeout = %d"
	}
	if mode == Impatient {
		patience = 20
	}
	if _, err := conn.ExecContext(ctx, fmt.Sprintf(setting, patience)); err != nil {
		return err
	}
	tx, err := conn.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	for _, w := range writes {
		query, args := statement(w)
		if _, err := tx.Exec(query, args...); err != nil {
			return fmt.Errorf("%s: %w", query, err)
		}
	}
	if mode == Rollback {
		return tx.Rollback()
	}
	return tx.Commit()
}

func statement(w Write) (query string, args []any) {
	bind := func(v dbadapter.Value) string {
		args = append(args, ToDriver(v))
		return fmt.Sprintf("$%d", len(args))
	}
	var values, where []string
	for _, v := range w.Row {
		values = append(values, bind(v))
	}
	for i, v := range w.Key {
		where = append(where, quote(w.Table.Columns[w.Table.Key[i]].Name)+" IS NOT DISTINCT FROM "+bind(v))
	}
	table, row, match := quote(w.Table.Name), strings.Join(values, ", "), strings.Join(where, " AND ")
	switch {
	case w.Key == nil:
		return fmt.Sprintf("INSERT INTO %s (%s) VALUES (%s)", table, columnList(w.Table), row), args
	case w.Row == nil:
		return fmt.Sprintf("DELETE FROM %s WHERE %s", table, match), args
	}
	return fmt.Sprintf("UPDATE %s SET (%s) = (%s) WHERE %s", table, columnList(w.Table), row, match), args
}

func (a sqlApp) Rows(t *dbadapter.Table) ([]dbadapter.Row, error) {
	rows, err := a.db.Query("SELECT " + columnList(t) + " FROM " + quote(t.Name))
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	cells, targets := make([]any, len(t.Columns)), make([]any, len(t.Columns))
	for i := range cells {
		targets[i] = &cells[i]
	}
	var all []dbadapter.Row
	for rows.Next() {
		if err := rows.Scan(targets...); err != nil {
			return nil, err
		}
		all = append(all, row(cells...))
	}
	return all, rows.Err()
}

func quote(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

func columnList(t *dbadapter.Table) string {
	var names []string
	for _, c := range t.Columns {
		names = append(names, quote(c.Name))
	}
	return strings.Join(names, ", ")
}

// ToDriver returns what database/sql binds for a Value.
func ToDriver(v dbadapter.Value) any {
	switch v.Kind {
	case dbadapter.Int:
		return v.Int
	case dbadapter.Float:
		return v.Float
	case dbadapter.Text:
		return string(v.Bytes)
	case dbadapter.Blob:
		return append([]byte{}, v.Bytes...) // a nil slice would bind NULL
	}
	return nil
}

// FromDriver is the reverse of ToDriver, and takes an int too.
func FromDriver(cell any) dbadapter.Value {
	switch cell := cell.(type) {
	case nil:
		return dbadapter.Value{}
	case int:
		return dbadapter.IntValue(int64(cell))
	case int64:
		return dbadapter.IntValue(cell)
	case float64:
		return dbadapter.FloatValue(cell)
	case string:
		return dbadapter.TextValue(cell)
	case []byte:
		return dbadapter.BlobValue(cell)
	}
	panic(fmt.Sprintf("adaptertest: no Value for a %T", cell))
}
