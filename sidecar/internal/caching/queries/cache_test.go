package queries

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/url"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/host/database"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func eachEngine(t *testing.T, test func(t *testing.T, sqlite bool, exec func(string), q dbadapter.Querier)) {
	for name, engine := range map[string]dbadapter.Engine{"sqlite": dbadapter.SQLite, "postgres": dbadapter.Postgres} {
		t.Run(name, func(t *testing.T) {
			location := filepath.Join(t.TempDir(), "app.db")
			if engine == dbadapter.Postgres {
				location = pgtest.NewDatabase(t)
			}
			db, err := lab.OpenDB(location)
			testkit.Check(t, err)
			defer db.Close()
			q, err := database.NewQuerier(engine, location)
			testkit.Check(t, err)
			defer q.Close()
			test(t, engine == dbadapter.SQLite, func(sql string) {
				t.Helper()
				_, err := db.Exec(sql)
				testkit.Check(t, err)
			}, q)
		})
	}
}

var (
	integers = []string{"-1", "0", "2", "9", "10", "9007199254740992", "9007199254740993"}
	reals    = []string{"-0.5", "0", "0.1", "2", "9.5", "9007199254740992"}
	words    = []string{"", "10", "9", "A", "a", "a ", "B", "b", "é"}
)

func oddRows(random *rand.Rand, sqlite bool) string {
	pick := func(values []string, odd ...string) string {
		all := slices.Concat(values, odd, []string{"NULL"})
		return strings.Replace("'"+all[random.IntN(len(all))]+"'", "'NULL'", "NULL", 1)
	}
	var rows []string
	for id := range 40 {
		mixed := pick(reals, "NaN")
		if sqlite {
			mixed = pick(integers, "9.5", "junk")
		}
		rows = append(rows, fmt.Sprintf("(%d, %s, %s, %s, %s, %s)", id, pick(integers), pick(reals), pick(words), pick(words), mixed))
	}
	return "INSERT INTO t VALUES " + strings.Join(rows, ", ")
}

func TestCachedAnswersEqualTheOrigins(t *testing.T) {
	eachEngine(t, func(t *testing.T, sqlite bool, exec func(string), querier dbadapter.Querier) {
		random := rand.New(rand.NewPCG(1, 2))
		if sqlite {
			exec("CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER, x REAL, s TEXT, folded TEXT COLLATE NOCASE, mixed NUMERIC)")
		} else {
			exec("CREATE TABLE t (id int PRIMARY KEY, n bigint, x float4, s text, folded varchar, mixed float8)")
		}
		exec(oddRows(random, sqlite))
		exec("CREATE VIEW v AS SELECT id, folded AS s FROM t")
		for _, c := range []struct {
			sql, kind      string
			contained, own bool // own: for SQLite alone
		}{
			{"* FROM t WHERE n >= $1 AND n < $2 ORDER BY id", "integer", true, false},
			{"id, x FROM t WHERE x BETWEEN $2 AND $1 ORDER BY x DESC, id", "real", true, false},
			{"* FROM t WHERE n > $1 AND id <= $2 ORDER BY id DESC LIMIT 4", "integer", true, false},
			{"* FROM t WHERE id = $1 AND n <= $2", "integer", true, false},
			{"* FROM t WHERE mixed > $1 AND x <= $2 ORDER BY id", "real", true, false},
			{"* FROM t WHERE s > $1 AND s <= $2 ORDER BY id", "text", sqlite, false},
			{"* FROM t WHERE folded > $1 AND folded <= $2 ORDER BY id", "text", false, false},
			{"* FROM v WHERE s > $1 AND s <= $2 ORDER BY id", "text", false, false},
			{"id FROM t WHERE n > $1 AND n < $2 ORDER BY id", "integer", false, false},
			{"* FROM t WHERE n > $1 OR n < $2 ORDER BY id", "integer", false, false},
			{"* FROM t WHERE s > $1 AND s < $2 ORDER BY id", "integer", false, true},
			{"* FROM t WHERE n > $1 AND n < $2 ORDER BY id", "text", false, true},
		} {
			if c.own && !sqlite {
				continue
			}
			params, values := []string{"a " + c.kind, "b " + c.kind}, map[string][]string{"integer": integers, "real": reals, "text": words}[c.kind]
			results, sources := cache{generations: map[string]*generation{}}, map[string]int{}
			for range 60 {
				r := request{Params: url.Values{"a": {values[random.IntN(len(values))]}, "b": {values[random.IntN(len(values))]}}.Encode()}
				args, err := parseArgs(params, r.Params)
				testkit.Check(t, err)
				_, rows, source := results.lookup(r)
				want, err := querier.Query(t.Context(), dbadapter.Query{SQL: "SELECT " + c.sql, Args: args, BytesMax: 1 << 20, Analyze: source == ""})
				testkit.Check(t, err)
				sources[source]++
				if source == "" {
					results.store(r, answer{Shape: shape{Params: params, Narrowing: want.Narrowing}, Rows: want.Rows}, 16<<10)
				} else if !reflect.DeepEqual(rows, want.Rows) {
					t.Fatalf("%s with %s: %d rows from %s, and the origin has %d", c.sql, r.Params, len(rows), source, len(want.Rows))
				}
				if results.bytes > 16<<10 {
					t.Fatalf("the cache holds %d bytes", results.bytes)
				}
			}
			if sources[api.QueryFromCache] == 0 || sources[api.QueryFromContained] > 0 != c.contained {
				t.Errorf("%s: answers came from %v", c.sql, sources)
			}
		}
	})
}

func TestQueriesKeepToTheirLimitsAndNameTheirTables(t *testing.T) {
	eachEngine(t, func(t *testing.T, sqlite bool, exec func(string), querier dbadapter.Querier) {
		exec("CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (id int); CREATE VIEW v AS SELECT id FROM b; INSERT INTO a VALUES (1)")
		run := func(ctx context.Context, sql string) (dbadapter.Result, error) {
			return querier.Query(ctx, dbadapter.Query{SQL: sql, BytesMax: 1000, Analyze: true})
		}
		reads := map[string]string{
			"SELECT count(*) FROM a": "a", "SELECT 1 FROM a JOIN v USING (id);": "a b", "SELECT (SELECT max(id) FROM v)": "b",
			"SELECT random() FROM a": "?", "SELECT CURRENT_TIMESTAMP": "?",
		}
		if !sqlite {
			exec(`CREATE SCHEMA s; CREATE TABLE s.p (id int) PARTITION BY LIST (id); CREATE TABLE p1 PARTITION OF s.p DEFAULT;
				CREATE FUNCTION "Peek"() RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM b'; CREATE VIEW w AS SELECT "Peek"()`)
			reads["SELECT * FROM s.p"], reads["SELECT * FROM w"], reads["SELECT 'today'::date"] = "s.p", "?", "?"
		}
		for sql, want := range reads {
			result, err := run(t.Context(), sql)
			got := strings.Join(result.Tables, " ")
			if result.Opaque != "" {
				got = "?"
			}
			if err != nil || got != want {
				t.Errorf("%s reads %q (%s), want %q: %v", sql, got, result.Opaque, want, err)
			}
		}
		for _, sql := range []string{"DELETE FROM a RETURNING id", "SELECT 1; DELETE FROM a", "WITH x AS (SELECT 1) DELETE FROM a RETURNING id"} {
			if _, err := run(t.Context(), sql); err == nil {
				t.Errorf("%s was run", sql)
			}
		}
		const endless = "WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n FROM r) SELECT n FROM r"
		if _, err := run(t.Context(), endless); !errors.Is(err, dbadapter.ErrResultSize) {
			t.Errorf("endless rows: %v", err)
		}
		brief, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		defer cancel()
		if _, err := run(brief, endless+" WHERE n = 0"); err == nil || brief.Err() == nil {
			t.Errorf("endless work: %v", err)
		}
		if result, err := run(t.Context(), "SELECT id FROM a"); err != nil || len(result.Rows) != 1 {
			t.Errorf("afterwards there are %d rows: %v", len(result.Rows), err)
		}
	})
}

func TestAnswersThatRaceAChange(t *testing.T) {
	c := cache{generations: map[string]*generation{}}
	store := func(key string, clock, changed uint64) *generation {
		return c.store(request{Params: "k=" + key}, answer{Shape: shape{Params: []string{"k text"}}, Basis: basis{Clock: clock}, Changed: changed}, 1<<20)
	}
	holds := func(key string) bool {
		_, _, source := c.lookup(request{Params: "k=" + key})
		return source != ""
	}
	first := store("a", 5, 3)
	if store("b", 6, 3) != nil || store("late", 2, 1) != nil || !holds("a") || !holds("b") || holds("late") {
		t.Error("a generation must hold just the answers that its watch covers")
	}
	second := store("c", 8, 7)
	c.drop(first)
	if second == nil || holds("a") || !holds("c") {
		t.Error("an answer that shows a change must end the generation before it, and only that")
	}
	c.drop(second)
	if c.bytes != 0 || c.recent.Len() != 0 {
		t.Errorf("%d bytes are left", c.bytes)
	}
}
