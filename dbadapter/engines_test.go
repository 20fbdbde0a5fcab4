package dbadapter_test

import (
	"bytes"
	"database/sql"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	_ "github.com/mattn/go-sqlite3"
	"pgregory.net/rapid"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/internal/adaptertest"
	"github.com/rowcast/rowcast/internal/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// engines stores values in a real SQLite and a real PostgreSQL, and reads them back.
type engines struct {
	t      *testing.T
	sqlite *sql.DB
	pg     *pgconn.PgConn
	seen   map[string]dbadapter.Value // what PostgreSQL made of a type and a text
}

type failer interface{ Fatalf(string, ...any) }

func newEngines(t *testing.T) *engines {
	e := &engines{t: t, seen: map[string]dbadapter.Value{}}
	var err error
	e.sqlite, err = sql.Open("sqlite3", ":memory:")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { e.sqlite.Close() })
	e.sqlite.SetMaxOpenConns(1)
	for _, c := range dbadapter.SQLiteColumns {
		if _, err := e.sqlite.Exec(fmt.Sprintf("CREATE TABLE t%s (id INTEGER PRIMARY KEY, v %[1]s)", c.Type)); err != nil {
			t.Fatal(err)
		}
	}
	e.pg, err = pgconn.Connect(t.Context(), pgtest.NewDatabase(t))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { e.pg.Close(t.Context()) })
	if err := e.pg.Exec(t.Context(), "SET TimeZone = 'UTC'; CREATE TYPE mood AS ENUM ('sad', '5')").Close(); err != nil {
		t.Fatal(err)
	}
	return e
}

func (e *engines) throughSQLite(t failer, v dbadapter.Value, c *dbadapter.Column) dbadapter.Value {
	cell := adaptertest.ToDriver(v)
	_, err := e.sqlite.Exec("REPLACE INTO t"+c.Type+" VALUES (1, ?)", cell)
	if err == nil {
		err = e.sqlite.QueryRow("SELECT +v FROM t" + c.Type).Scan(&cell)
	}
	if err != nil {
		t.Fatalf("SQLite: %v", err)
	}
	return adaptertest.FromDriver(cell)
}

// throughPostgres returns NULL for JSON that jsonb cannot hold: the server refuses that row.
func (e *engines) throughPostgres(t failer, v dbadapter.Value, c *dbadapter.Column) dbadapter.Value {
	text := []string{"", fmt.Sprint(v.Int), fmt.Sprint(v.Float), string(v.Bytes), fmt.Sprintf(`\x%x`, v.Bytes)}[v.Kind]
	if stored, ok := e.seen[c.Type+":"+text]; ok {
		return stored
	}
	result := e.pg.ExecParams(e.t.Context(), "SELECT $1::"+c.Type, [][]byte{append([]byte{}, text...)}, nil, nil, nil).Read()
	if refusal, ok := errors.AsType[*pgconn.PgError](result.Err); ok && c.Type == "jsonb" && strings.HasPrefix(refusal.Code, "22") {
		return dbadapter.Value{}
	}
	if result.Err != nil {
		t.Fatalf("PostgreSQL refuses %q as %s: %v", text, c.Type, result.Err)
	}
	printed := string(result.Rows[0][0])
	stored, err := dbadapter.TextValue(printed), error(nil)
	switch c.Class {
	case dbadapter.ClassInteger:
		stored = dbadapter.IntValue(0)
		stored.Int, err = strconv.ParseInt(printed, 10, 64)
	case dbadapter.ClassFloat:
		stored = dbadapter.FloatValue(0)
		stored.Float, err = strconv.ParseFloat(printed, 8*c.Size)
	case dbadapter.ClassBool:
		stored = dbadapter.IntValue(map[string]int64{"t": 1}[printed])
	case dbadapter.ClassBlob:
		stored = dbadapter.BlobValue(nil)
		if printed != `\x` {
			_, err = fmt.Sscanf(printed, `\x%x`, &stored.Bytes)
		}
	}
	if err != nil {
		t.Fatalf("PostgreSQL printed %q: %v", printed, err)
	}
	e.seen[c.Type+":"+text] = stored
	return stored
}

// check sends v from a SQLite column to every PostgreSQL type and back. It
// returns how many types took it.
func (e *engines) check(t failer, v dbadapter.Value, lite *dbadapter.Column) (taken int) {
	v = e.throughSQLite(t, v, lite)
	if v.Kind == dbadapter.Null {
		return 0
	}
	for _, pg := range dbadapter.PostgresColumns {
		class := dbadapter.JointClass(lite, &pg)
		wantEqual := func(a, b dbadapter.Value) {
			if !bytes.Equal(dbadapter.NewRow(dbadapter.Canonical(a, class)), dbadapter.NewRow(dbadapter.Canonical(b, class))) {
				t.Fatalf("between %q and %q, %q became %q, which differs as %s", lite.Type, pg.Type, dbadapter.NewRow(a), dbadapter.NewRow(b), class)
			}
		}
		there, err := dbadapter.Translate(v, lite, &pg, dbadapter.Postgres)
		if err != nil {
			continue
		}
		there = e.throughPostgres(t, there, &pg)
		if there.Kind == dbadapter.Null {
			continue
		}
		taken++
		wantEqual(v, there)
		if back, err := dbadapter.Translate(there, &pg, lite, dbadapter.SQLite); err == nil {
			wantEqual(there, e.throughSQLite(t, back, lite))
		}
	}
	return taken
}

// What Translate lets through compares as equal once it is stored, so that no
// audit repairs a row for ever.
func TestStoredValuesCompareEqual(t *testing.T) {
	e := newEngines(t)
	taken := 0
	for _, v := range dbadapter.SampleValues() {
		for _, lite := range dbadapter.SQLiteColumns {
			taken += e.check(t, v, &lite)
		}
	}
	if taken < 3000 {
		t.Errorf("only %d values were translated", taken)
	}

	spellings := rapid.OneOf(
		rapid.String(),
		rapid.StringMatching(` ?[+-]?\d{0,22}(\.\d{0,20})?([eE][+-]?\d{1,3})? ?`),
		rapid.StringMatching(`\d{4}-[01]\d-[0-2]\d([ T][0-2]\d:[0-5]\d(:[0-5]\d(\.\d{1,9})?)?(Z|[+-][01]\d(:?30)?)?)?`),
		rapid.StringMatching(`[0-2]\d:[0-5]\d(:[0-5]\d(\.\d{1,9})?)?`),
		rapid.StringMatching(`[0-9a-fA-F]{32}`),
		rapid.StringMatching(`\{ ?("(a|b|\\u0061|<é>)": ?(-?\d(\.\d{1,3})?(e-?\d)?|null|\[\]|"\\n\\/"), ?){0,4}"a":\{\}\}`),
	)
	values := rapid.OneOf(
		rapid.Map(rapid.Int64(), dbadapter.IntValue),
		rapid.Map(rapid.Float64(), dbadapter.FloatValue),
		rapid.Map(rapid.Float32(), func(f float32) dbadapter.Value { return dbadapter.FloatValue(float64(f)) }),
		rapid.Map(rapid.Int32(), func(n int32) dbadapter.Value { return dbadapter.FloatValue(math.Nextafter(float64(n)/100, 1)) }),
		rapid.Map(rapid.SliceOf(rapid.Byte()), dbadapter.BlobValue),
		rapid.Map(spellings, dbadapter.TextValue),
		rapid.Map(spellings, dbadapter.TextValue),
	)
	rapid.Check(t, func(t *rapid.T) {
		v := values.Draw(t, "value")
		for _, lite := range dbadapter.SQLiteColumns {
			e.check(t, v, &lite)
		}
	})
}
