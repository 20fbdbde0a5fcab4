package postgres

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"sync/atomic"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/testkit"
)

func TestNothingIsRoundedOrCut(t *testing.T) {
	f := newFixture(t, "CREATE EXTENSION hstore; CREATE DOMAIN short AS varchar(2) CHECK (VALUE <> 'no')")
	cases := []struct {
		typ  string
		good any
		bad  []any
	}{
		{"int2", 32767, []any{32768, "1", 1.5}},
		{"bool", 1, []any{2}},
		{"float4", 0.5, []any{0.1, 1e300}},
		{"float8", math.Inf(-1), []any{1<<53 + 1}},
		{"numeric(4,2)", "12.50", []any{"1.234", "100", "1e-3", "junk"}},
		{"numeric(4,2)[]", "{1.50}", []any{"{1.234}"}},
		{"varchar(2)", "éé", []any{"abc", "ab ", "\xff", "\x00"}},
		{"short", "ok", []any{"abc", "no"}},
		{"timestamp(0)", "2031-01-02 03:04:05", []any{"2031-01-02 03:04:05.5", "2031-01-02 03:04:05+02", "now", "01-02-03"}},
		{"date", "2031-01-02", []any{"2031-01-02 03:04", "2031-02-30"}},
		{"bit(2)", "10", []any{"101"}},
		{"json", `{"a":  1, "a": "\t\\"}`, []any{"{"}},
		{"hstore", `"a"=>"b"`, []any{"=>"}},
		{"text", "tab\t \\N \\. line\n\\.\n\r", nil},
	}
	for i, c := range cases {
		f.exec(fmt.Sprintf("CREATE TABLE t%d (id int PRIMARY KEY, v %s)", i, c.typ))
	}
	f.capture()
	for i, c := range cases {
		table := f.tables[fmt.Sprint("t", i)]
		var rows []dbadapter.Row
		for id := range copyRowsMin {
			rows = append(rows, row(id, c.good))
		}
		for _, bad := range c.bad {
			rows = append(rows, row(len(rows), bad))
		}
		e := edit(table, rows...)
		e.Fresh = true
		refusals := f.apply(table, e)
		if len(refusals) != len(c.bad) {
			t.Errorf("%s: refused %v of %q", c.typ, refusals, c.bad)
		}
		f.equal(f.scan(table, 1000), rows[:copyRowsMin])
	}
	f.equal(f.drained(), "")
}

func TestHoldersOfEveryKindOfIndex(t *testing.T) {
	f := newFixture(t, `
		CREATE TABLE late (id int PRIMARY KEY DEFERRABLE, pos int UNIQUE DEFERRABLE INITIALLY DEFERRED);
		INSERT INTO late VALUES (1, 1), (2, 2);
		CREATE TABLE odd (id int PRIMARY KEY, mail text, live bool, during int4range, size int GENERATED ALWAYS AS (length(mail)) STORED,
			EXCLUDE USING gist (during WITH &&));
		CREATE UNIQUE INDEX ON odd (lower(mail)) WHERE live;
		CREATE UNIQUE INDEX ON odd (size) WHERE NOT live;
		INSERT INTO odd VALUES (1, 'A', true, '[1,3)'), (2, 'a', false, '[3,5)'), (3, 'b', true, '[5,7)')`)
	f.equal(f.write("late", row(1, 2), row(2, 1)), "")
	f.equal(f.write("late", row(3, 1), row(4, 4), row(1, 4)), "0[2] 1[1]")
	f.equal(f.exec("SELECT * FROM late ORDER BY id"), "1|4 2|1")
	f.equal(f.write("odd", row(4, "a", 1, "[6,9)"), row(5, "z", 0, nil), row(6, "c", 1, "[2,4)"), row(7, "aa", 0, nil)), "0[1 3] 1[2] 2[1 2]")
}

func TestRefusedRowKeepsOneThatPredatesACheck(t *testing.T) {
	f := newFixture(t, kv+"INSERT INTO t VALUES (1, 'bad'); ALTER TABLE t ADD CHECK (v !~ 'bad') NOT VALID")
	f.equal(f.write("t", row(1, "bad too"), row(2, "good")), "0[]")
	f.equal(f.exec("SELECT * FROM t ORDER BY id"), "1|bad 2|good")
}

func TestKeyWithoutAnIndex(t *testing.T) {
	f := newFixture(t, "CREATE TABLE t (id int, v text); INSERT INTO t VALUES (1, 'a'), (2, 'b'), (NULL, 'c')")
	table := f.tables["t"]
	f.ok(table.ChooseKey([]string{"id"}))
	testkit.Must(f.db.Capture(t.Context(), table))
	e := edit(table, row(1, "x"), row(3, "y"))
	e.Erase, e.Fresh = []dbadapter.Key{key(2)}, true
	f.apply(table, e)
	f.equal(f.exec("SELECT * FROM t ORDER BY id"), "1|x 3|y |c")
	f.equal(f.found(table, key(1), key(2)), 1)
	tx := testkit.Must(f.db.Begin(t.Context(), dbadapter.Lazy))
	f.ok(tx.Lock(table, e.Keys))
	f.equal(f.exec("SELECT v FROM t FOR UPDATE SKIP LOCKED"), "c")
	tx.Rollback()
	f.contains(testkit.Must(f.db.Hazards(t.Context(), table)), "CREATE UNIQUE INDEX")
}

func TestSequences(t *testing.T) {
	f := newFixture(t, "CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, n int GENERATED ALWAYS AS IDENTITY, s serial)")
	const insert = "INSERT INTO t DEFAULT VALUES RETURNING *"
	f.equal(f.write("t", row(1, 5, 1000))+f.write("t", row(1, 6, 7)), "")
	f.equal(f.exec("TABLE t"), "1|6|7")
	f.equal(f.exec(insert), "2|7|1001")
	for range 2 {
		f.ok(f.db.Stride(t.Context(), f.tables["t"], 3, 10))
	}
	f.equal(f.exec(insert), "3|13|1003")
	f.write("t", row(24, 10_002, 1))
	f.equal(f.exec(insert), "33|10003|1013")
	f.ok(f.db.Uninstall(t.Context()))
	f.equal(f.exec(insert), "34|10004|1014")
}

func TestRunsOfIntegerKeys(t *testing.T) {
	f := newFixture(t, "CREATE TABLE t (v text, id bigint PRIMARY KEY)")
	table := f.tables["t"]
	var rows []dbadapter.Row
	for id := -100; id < 200; id++ {
		if id%10 != 0 {
			rows = append(rows, row(fmt.Sprint(id), id))
		}
	}
	f.equal(f.write("t", rows...)+f.write("t", rows...), "")
	f.exec("INSERT INTO t VALUES ('not asked for', 10); DELETE FROM t WHERE id = 11")
	keys := edit(table, rows...).Keys
	f.equal(f.found(table, append(keys, key(math.MinInt64), key(math.MaxInt64))...), len(rows)-1)
	s, visits := testkit.Must(f.db.Snapshot(t.Context())), 0
	defer s.Close()
	f.ok(s.Fetch(table, keys, func(i int, r dbadapter.Row) bool {
		visits++
		f.equal(r, rows[i])
		return true
	}))
	f.equal(visits, len(rows)-1)
}

func TestLockGetsPastAHotLoop(t *testing.T) {
	f := newFixture(t, kv+"INSERT INTO t SELECT generate_series(1, 5000)")
	var keys []dbadapter.Key
	for _, id := range rand.Perm(5000) {
		keys = append(keys, key(id+1))
	}
	var stop atomic.Bool
	started, done := make(chan bool), make(chan error)
	go func() {
		var err error
		for n := 0; err == nil && !stop.Load(); n++ {
			err = f.app.Exec(context.Background(), "UPDATE t SET v = 'hot' WHERE id % 500 = 0").Close()
			if n == 0 {
				close(started)
			}
		}
		done <- err
	}()
	<-started
	free, err := patiently(func() (int, error) {
		tx := testkit.Must(f.db.Begin(t.Context(), dbadapter.Lazy))
		defer tx.Rollback()
		if err := tx.Lock(f.tables["t"], keys); err != nil {
			return 0, err
		}
		return len(testkit.Must(f.connect().Exec(t.Context(), "SELECT id FROM t FOR UPDATE SKIP LOCKED").ReadAll())[0].Rows), nil
	})
	stop.Store(true)
	f.ok(<-done)
	f.ok(err)
	f.equal(free, 0)
}

func TestPlansForAnEmptyTableUseItsIndex(t *testing.T) {
	f := newFixture(t, "CREATE TABLE t (a int, b text, v text, PRIMARY KEY (a, b))")
	f.exec("VACUUM ANALYZE t")
	a := testkit.Must(f.db.access(f.tables["t"]))
	for _, s := range []struct{ sql, params string }{
		{a.fetch, "'{}', '{}'"}, {a.eraseSQL(), "'{}', '{}'"}, {a.scanSQL(true), "'{}', '{}', 1"},
		{a.writer([]int{0, 1, 2}).upsert, "'{}', '{}', '{}'"},
	} {
		f.ok(f.db.writer.settle())
		plan := testkit.Must(f.db.writer.pg.Exec(t.Context(), "PREPARE p AS "+s.sql+"; EXPLAIN EXECUTE p ("+s.params+"); DEALLOCATE p").ReadAll())
		f.contains(fmt.Sprintf("%s", plan[1].Rows), "Index Cond")
	}
}
