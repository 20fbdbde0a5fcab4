package postgres

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/internal/adaptertest"
	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/internal/testkit"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestConformance(t *testing.T) {
	adaptertest.Run(t, func(t *testing.T) adaptertest.Subject {
		url := pgtest.NewDatabase(t)
		app := testkit.Must(sql.Open("pgx", url))
		t.Cleanup(func() { app.Close() })
		return adaptertest.Subject{
			Open: func() dbadapter.Database { return testkit.Must(Open(t.Context(), url, Options{})) },
			App:  adaptertest.SQL(app, dbadapter.Postgres),
		}
	})
}

// fixture is a database with an application, and every keyed table captured.
type fixture struct {
	testing.TB
	url    string
	app    *pgconn.PgConn
	db     *DB
	tables map[string]*dbadapter.Table
	mark   dbadapter.Mark
}

func newFixture(t testing.TB, schema string) *fixture {
	f := &fixture{TB: t, url: pgtest.NewDatabase(t), tables: map[string]*dbadapter.Table{}}
	f.app = f.connect()
	f.exec(schema)
	f.open(f.url)
	return f
}

func (f *fixture) ok(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) connect() *pgconn.PgConn {
	c := testkit.Must(pgconn.Connect(f.Context(), f.url))
	f.Cleanup(func() { c.Close(context.Background()) })
	return c
}

func (f *fixture) open(url string) {
	db := testkit.Must(Open(f.Context(), url, Options{}))
	f.Cleanup(func() { db.Close() })
	f.db, f.mark = db, nil
	f.ok(db.Install(f.Context()))
	f.capture()
}

// capture describes and captures the tables, and names those that were not intact.
func (f *fixture) capture() (broken []string) {
	f.Helper()
	for _, t := range testkit.Must(f.db.Describe(f.Context())) {
		if old := f.tables[t.Name]; old != nil && t.Number == 0 {
			t.Number = old.Number
		}
		f.tables[t.Name] = t
		if t.Number == 0 {
			t.Number = uint32(len(f.tables))
		}
		if t.ChooseKey(nil) == nil && t.Unfit == "" && !testkit.Must(patiently(func() (bool, error) { return f.db.Capture(f.Context(), t) })) {
			broken = append(broken, t.Name)
		}
	}
	return broken
}

// patiently repeats work that autovacuum, say, has got in the way of.
func patiently[T any](work func() (T, error)) (v T, err error) {
	for range 200 {
		v, err = work()
		if !isBusy(err) {
			break
		}
	}
	return v, err
}

func isBusy(err error) bool { return errors.Is(err, dbadapter.ErrBusy) }

// exec runs statements as the application, and returns the last one's rows as "a|b c|d".
func (f *fixture) exec(sql string) string {
	f.Helper()
	results, err := f.app.Exec(f.Context(), sql).ReadAll()
	f.ok(err)
	if len(results) == 0 {
		return ""
	}
	return join(results[len(results)-1].Rows, " ", func(_ int, row [][]byte) string {
		return join(row, "|", func(_ int, v []byte) string { return string(v) })
	})
}

func (f *fixture) equal(got, want any) {
	f.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		f.Errorf("got %v, want %v", got, want)
	}
}

func (f *fixture) contains(got any, want string) {
	f.Helper()
	if !strings.Contains(fmt.Sprint(got), want) {
		f.Errorf("%q lacks %q", fmt.Sprint(got), want)
	}
}

// drain reads the log from where it last stopped.
func (f *fixture) drain() dbadapter.Log {
	f.Helper()
	s := testkit.Must(f.db.Snapshot(f.Context()))
	defer s.Close()
	log := testkit.Must(s.Changes(f.mark, 1<<20))
	f.mark = log.Mark
	return log
}

// drained lists the distinct changes since the last drain, as "table:key".
func (f *fixture) drained() string {
	f.Helper()
	names := map[uint32]string{}
	for _, t := range f.tables {
		names[t.Number] = t.Name
	}
	log := f.drain()
	var changes []string
	for _, c := range log.Changes {
		changes = append(changes, names[c.Table]+":"+show(c.Key))
	}
	for _, number := range log.Rescan {
		changes = append(changes, names[number]+":rescan")
	}
	slices.Sort(changes)
	return strings.Join(slices.Compact(changes), " ")
}

func show(key dbadapter.Key) string {
	return join(key.Values(nil), ",", func(_ int, v dbadapter.Value) string { return string(asText(v)) })
}

func row(values ...any) (r dbadapter.Row) {
	for _, v := range values {
		switch v := v.(type) {
		case int:
			r = r.Append(dbadapter.IntValue(int64(v)))
		case float64:
			r = r.Append(dbadapter.FloatValue(v))
		case string:
			r = r.Append(dbadapter.TextValue(v))
		default:
			r = r.Append(dbadapter.Value{})
		}
	}
	return r
}

func key(values ...any) dbadapter.Key { return dbadapter.Key(row(values...)) }

func edit(t *dbadapter.Table, rows ...dbadapter.Row) dbadapter.Edit {
	e := dbadapter.Edit{Columns: sequenceOf(len(t.Columns)), Rows: rows}
	for _, r := range rows {
		var values []dbadapter.Value
		for _, i := range t.Key {
			values = append(values, r.Values(nil)[i])
		}
		e.Keys = append(e.Keys, t.KeyOf(values))
	}
	return e
}

func (f *fixture) apply(t *dbadapter.Table, e dbadapter.Edit) []dbadapter.Refusal {
	f.Helper()
	refusals, err := patiently(func() ([]dbadapter.Refusal, error) {
		tx := testkit.Must(f.db.Begin(f.Context(), dbadapter.Lazy))
		defer tx.Rollback()
		refusals, err := tx.Write(t, e)
		if err != nil {
			return nil, err
		}
		return refusals, tx.Commit()
	})
	f.ok(err)
	return refusals
}

// write stores whole rows, and lists the refused ones as "row[holders]".
func (f *fixture) write(table string, rows ...dbadapter.Row) string {
	f.Helper()
	return join(f.apply(f.tables[table], edit(f.tables[table], rows...)), " ", func(_ int, r dbadapter.Refusal) string {
		return fmt.Sprintf("%d[%s]", r.Row, join(r.Holders, " ", func(_ int, k dbadapter.Key) string { return show(k) }))
	})
}

// scan reads a whole table, in pages.
func (f *fixture) scan(t *dbadapter.Table, page int) (rows []dbadapter.Row) {
	s := testkit.Must(f.db.Snapshot(f.Context()))
	defer s.Close()
	for cursor := []byte(nil); ; {
		cursor = testkit.Must(s.Scan(t, cursor, page, func(_ dbadapter.Key, r dbadapter.Row) bool {
			rows = append(rows, slices.Clone(r))
			return true
		}))
		if cursor == nil {
			return rows
		}
	}
}

func (f *fixture) found(t *dbadapter.Table, keys ...dbadapter.Key) (n int) {
	f.Helper()
	s := testkit.Must(f.db.Snapshot(f.Context()))
	defer s.Close()
	f.ok(s.Fetch(t, keys, func(int, dbadapter.Row) bool { n++; return true }))
	return n
}
