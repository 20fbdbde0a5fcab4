package keyalias_test

import (
	"database/sql"
	"fmt"
	"path/filepath"
	"slices"
	"testing"

	_ "github.com/jackc/pgx/v5/stdlib"
	_ "github.com/mattn/go-sqlite3"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/postgres"
	"github.com/rowcast/rowcast/dbadapter/sqlite"
	"github.com/rowcast/rowcast/internal/memdb"
	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/sidecar/internal/engine/keyalias"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// fixture has the table t(id PRIMARY KEY, v TEXT UNIQUE), and an application
// that knows only local spellings.
type fixture struct {
	*testing.T
	inner, db dbadapter.Database
	table     *dbadapter.Table
	store     *memdb.Store // either this
	app       *sql.DB      // or this
}

// onBoth runs a test in memory and on the real engine.
func onBoth(t *testing.T, engine dbadapter.Engine, id dbadapter.Column, test func(*fixture)) {
	t.Run("memory", func(t *testing.T) { test(inMemory(t, engine, id)) })
	t.Run(string(engine), func(t *testing.T) {
		f := &fixture{T: t}
		driver, address := "sqlite3", filepath.Join(t.TempDir(), "app.db")
		if engine == dbadapter.Postgres {
			driver, address = "pgx", pgtest.NewDatabase(t)
		}
		var err error
		f.app, err = sql.Open(driver, address)
		f.ok(err)
		defer f.app.Close()
		_, err = f.app.Exec("CREATE TABLE t (id " + id.Type + " PRIMARY KEY, v TEXT UNIQUE)")
		f.ok(err)
		if engine == dbadapter.Postgres {
			f.inner, err = postgres.Open(t.Context(), address, postgres.Options{})
		} else {
			f.inner, err = sqlite.Open(t.Context(), address, sqlite.Options{})
		}
		f.ok(err)
		defer f.inner.Close()
		f.start()
		test(f)
	})
}

func inMemory(t *testing.T, engine dbadapter.Engine, id dbadapter.Column) *fixture {
	f := &fixture{T: t, store: memdb.New(engine, func() int64 { return 1 })}
	id.Name = "id"
	f.ok(f.store.CreateTable(&dbadapter.Table{
		Name: "t", Columns: []dbadapter.Column{id, {Name: "v", Type: "text", Class: dbadapter.ClassText}},
		PrimaryKey: []int{0}, Indexes: []dbadapter.Index{{Columns: []int{1}, Unique: true}},
	}))
	f.inner = f.store.Open()
	f.start()
	return f
}

func (f *fixture) ok(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

// start may be called again, to forget all but the ledger.
func (f *fixture) start() {
	f.db = keyalias.Keep(f.inner)
	f.ok(f.db.Install(f.Context()))
	tables, err := f.db.Describe(f.Context())
	f.ok(err)
	f.table = tables[0]
	f.table.Number = 1
	f.ok(f.table.ChooseKey(nil))
	_, err = f.db.Capture(f.Context(), f.table)
	f.ok(err)
}

func value(x any) dbadapter.Value {
	if n, ok := x.(int); ok {
		return dbadapter.IntValue(int64(n))
	}
	return dbadapter.TextValue(x.(string))
}

func show(v dbadapter.Value) string {
	if v.Kind == dbadapter.Int {
		return fmt.Sprint(v.Int)
	}
	return string(v.Bytes)
}

func key(x any) dbadapter.Key { return dbadapter.Key(dbadapter.NewRow(value(x))) }

func (f *fixture) appPut(id any, v string) {
	f.Helper()
	if f.store != nil {
		f.ok(f.store.Transact(memdb.Put("t", value(id), value(v))))
		return
	}
	_, err := f.app.Exec("INSERT INTO t VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET v = excluded.v", id, v)
	f.ok(err)
}

func (f *fixture) appDelete(id any) {
	f.Helper()
	if f.store != nil {
		f.ok(f.store.Transact(memdb.Delete("t", f.table.KeyOf([]dbadapter.Value{value(id)}))))
		return
	}
	_, err := f.app.Exec("DELETE FROM t WHERE id = $1", id)
	f.ok(err)
}

// wantRows takes each row as "id=v".
func (f *fixture) wantRows(want ...string) {
	f.Helper()
	var got []string
	if f.store != nil {
		for _, row := range f.store.Rows("t") {
			values := row.Values(nil)
			got = append(got, show(values[0])+"="+show(values[1]))
		}
	} else {
		rows, err := f.app.Query("SELECT id || '=' || v FROM t")
		f.ok(err)
		for rows.Next() {
			got = append(got, "")
			f.ok(rows.Scan(&got[len(got)-1]))
		}
		f.ok(rows.Err())
	}
	wantSet(f, "rows", got, want)
}

func wantSet[S ~string](f *fixture, what string, got, want []S) {
	f.Helper()
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		f.Fatalf("%s = %.60q, want %.60q", what, got, want)
	}
}

// remote is a row as it arrives: its cluster key, and its translated values.
type remote struct {
	key, id any
	v       string
}

func edit(erase []dbadapter.Key, rows ...remote) dbadapter.Edit {
	e := dbadapter.Edit{Erase: erase, Columns: []int{1, 0}}
	for _, r := range rows {
		e.Keys, e.Rows = append(e.Keys, key(r.key)), append(e.Rows, dbadapter.NewRow(value(r.v), value(r.id)))
	}
	return e
}

func (f *fixture) write(e dbadapter.Edit) []dbadapter.Refusal {
	f.Helper()
	tx, err := f.db.Begin(f.Context(), dbadapter.Lazy)
	f.ok(err)
	defer tx.Rollback()
	f.ok(tx.Lock(f.table, slices.Concat(e.Erase, e.Keys)))
	refusals, err := tx.Write(f.table, e)
	f.ok(err)
	f.ok(tx.Commit())
	return refusals
}

func (f *fixture) apply(rows ...remote) {
	f.Helper()
	if refusals := f.write(edit(nil, rows...)); len(refusals) > 0 {
		f.Fatalf("refused: %+v", refusals)
	}
}

func (f *fixture) erase(x any) { f.write(edit([]dbadapter.Key{key(x)})) }

func (f *fixture) wantRefusal(refusals []dbadapter.Refusal, row int, holder any) {
	f.Helper()
	if len(refusals) != 1 || refusals[0].Row != row || !slices.Equal(refusals[0].Holders, []dbadapter.Key{key(holder)}) {
		f.Fatalf("refusals = %+v, want row %d, held by %v", refusals, row, holder)
	}
}

// wantChange drains the log.
func (f *fixture) wantChange(x any) {
	f.Helper()
	tx, err := f.db.Begin(f.Context(), dbadapter.Lazy)
	f.ok(err)
	defer tx.Rollback()
	log, err := tx.Changes(nil, 100)
	f.ok(err)
	f.ok(tx.Forget(log.Mark))
	f.ok(tx.Commit())
	var got []dbadapter.Key
	for _, c := range log.Changes {
		got = append(got, c.Key)
	}
	wantSet(f, "changes", slices.Compact(got), []dbadapter.Key{key(x)})
}

// wantKeys expects Scan and Fetch to find the keys that are present, and no others.
func (f *fixture) wantKeys(present []any, absent ...any) {
	f.Helper()
	s, err := f.db.Snapshot(f.Context())
	f.ok(err)
	defer s.Close()
	var asked, scanned, fetched []dbadapter.Key
	for _, x := range slices.Concat(absent, present) {
		asked = append(asked, key(x))
	}
	f.ok(s.Fetch(f.table, asked, func(i int, _ dbadapter.Row) bool {
		fetched = append(fetched, asked[i])
		return true
	}))
	for cursor, more := []byte(nil), true; more; more = cursor != nil {
		cursor, err = s.Scan(f.table, cursor, 10, func(key dbadapter.Key, _ dbadapter.Row) bool {
			scanned = append(scanned, key)
			return false
		})
		f.ok(err)
	}
	wantSet(f, "fetched", fetched, asked[len(absent):])
	wantSet(f, "scanned", scanned, asked[len(absent):])
}
