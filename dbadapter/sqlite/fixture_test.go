package sqlite

import (
	"database/sql"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/internal/adaptertest"
	"github.com/rowcast/rowcast/internal/testkit"
)

func TestConformance(t *testing.T) {
	adaptertest.Run(t, func(t *testing.T) adaptertest.Subject {
		path := filepath.Join(t.TempDir(), "app.db")
		return adaptertest.Subject{
			Open: func() dbadapter.Database { return open(t, path, Options{Create: true}) },
			App:  adaptertest.SQL(application(t, path), dbadapter.SQLite),
		}
	})
}

func open(t testing.TB, path string, o Options) *DB {
	t.Helper()
	d, err := Open(t.Context(), path, o)
	testkit.Check(t, err)
	t.Cleanup(func() { d.Close() })
	return d
}

func application(t testing.TB, path string) *sql.DB {
	t.Helper()
	app, err := sql.Open("sqlite3", (&url.URL{Scheme: "file", Path: path, RawQuery: "_busy_timeout=30000"}).String())
	testkit.Check(t, err)
	t.Cleanup(func() { app.Close() })
	return app
}

// fixture is an installed database with an application.
type fixture struct {
	testing.TB
	db   *DB
	app  *sql.DB
	path string
}

func newFixture(t testing.TB, schema string) *fixture {
	f := &fixture{TB: t, path: filepath.Join(t.TempDir(), "an app?#%41.db")}
	f.db, f.app = open(t, f.path, Options{Create: true}), application(t, f.path)
	f.exec(schema)
	testkit.Check(t, f.db.Install(t.Context()))
	return f
}

func (f *fixture) exec(sql string) {
	f.Helper()
	_, err := f.app.Exec(sql)
	testkit.Check(f, err)
}

// query spells a result as "a,b c,d".
func (f *fixture) query(query string) string {
	f.Helper()
	rows, err := f.app.Query(query)
	testkit.Check(f, err)
	defer rows.Close()
	names, err := rows.Columns()
	testkit.Check(f, err)
	var lines []string
	for rows.Next() {
		cells, targets := make([]sql.NullString, len(names)), make([]any, len(names))
		for i := range cells {
			targets[i] = &cells[i]
		}
		testkit.Check(f, rows.Scan(targets...))
		lines = append(lines, join(cells, ",", func(_ int, c sql.NullString) string { return c.String }))
	}
	testkit.Check(f, rows.Err())
	return strings.Join(lines, " ")
}

func (f *fixture) want(query, want string) {
	f.Helper()
	if got := f.query(query); got != want {
		f.Errorf("%s\n got %s\nwant %s", query, got, want)
	}
}

func (f *fixture) describe(name string) *dbadapter.Table {
	f.Helper()
	tables, err := f.db.Describe(f.Context())
	testkit.Check(f, err)
	i := slices.IndexFunc(tables, func(t *dbadapter.Table) bool { return t.Name == name })
	if i < 0 {
		f.Fatalf("no table %q", name)
	}
	return tables[i]
}

func (f *fixture) capture(name string, number uint32, key ...string) (t *dbadapter.Table, intact bool) {
	f.Helper()
	t = f.describe(name)
	testkit.Check(f, t.ChooseKey(key))
	t.Number = number
	intact, err := f.db.Capture(f.Context(), t)
	testkit.Check(f, err)
	return t, intact
}

func (f *fixture) transact(work func(dbadapter.Tx) error) {
	f.Helper()
	tx, err := f.db.Begin(f.Context(), dbadapter.Lazy)
	testkit.Check(f, err)
	defer tx.Rollback()
	testkit.Check(f, work(tx))
	testkit.Check(f, tx.Commit())
}

func (f *fixture) write(t *dbadapter.Table, e dbadapter.Edit) (refusals []dbadapter.Refusal) {
	f.Helper()
	f.transact(func(tx dbadapter.Tx) (err error) {
		refusals, err = tx.Write(t, e)
		return err
	})
	return refusals
}

func (f *fixture) changes(after dbadapter.Mark, limit int) dbadapter.Log {
	f.Helper()
	s, err := f.db.Snapshot(f.Context())
	testkit.Check(f, err)
	defer s.Close()
	log, err := s.Changes(after, limit)
	testkit.Check(f, err)
	return log
}

func row(cells ...any) (r dbadapter.Row) {
	for _, cell := range cells {
		var v dbadapter.Value
		switch cell := cell.(type) {
		case int:
			v = dbadapter.IntValue(int64(cell))
		case float64:
			v = dbadapter.FloatValue(cell)
		case string:
			v = dbadapter.TextValue(cell)
		case []byte:
			v = dbadapter.BlobValue(cell)
		}
		r = r.Append(v)
	}
	return r
}

func key(cells ...any) dbadapter.Key { return dbadapter.Key(row(cells...)) }

// put is an Edit of rows that have the table's first columns.
func put(t *dbadapter.Table, rows ...dbadapter.Row) dbadapter.Edit {
	e := dbadapter.Edit{Columns: sequence(len(rows[0].Values(nil))), Rows: rows}
	for _, r := range rows {
		e.Keys = append(e.Keys, t.KeyOf(pick(nil, r.Values(nil), t.Key)))
	}
	return e
}
