package sqlite

import (
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/testkit"
)

func TestWrite(t *testing.T) {
	type rows = []dbadapter.Row
	type refused = map[int][]dbadapter.Key // to holders
	for _, test := range []struct {
		name, schema string
		key          []string
		rows         rows
		want         string
		refused      refused
	}{
		{name: "own REPLACE displaces nothing",
			schema: `CREATE TABLE t (id INTEGER PRIMARY KEY, u UNIQUE ON CONFLICT REPLACE); INSERT INTO t VALUES (1, 'a'), (2, 'b')`,
			rows:   rows{row(3, "a"), row(2, "a")}, want: "1,a 2,b", refused: refused{0: {key(1)}, 1: {key(1)}}},
		{name: "own IGNORE and ROLLBACK skip nothing",
			schema: `CREATE TABLE t (id INTEGER PRIMARY KEY, a NOT NULL ON CONFLICT IGNORE, b NOT NULL ON CONFLICT ROLLBACK)`,
			rows:   rows{row(1, 1, 1), row(2, nil, 1), row(3, 1, nil), row(4, 1, 1)}, want: "1,1,1 4,1,1", refused: refused{1: nil, 2: nil}},
		{name: "holders by expression, condition and collation",
			schema: `CREATE TABLE t (id INTEGER PRIMARY KEY, a, b, c);
				CREATE UNIQUE INDEX ta ON t (abs(a)); CREATE UNIQUE INDEX tb ON t (b) WHERE a > 0; CREATE UNIQUE INDEX tc ON t (c COLLATE NOCASE);
				INSERT INTO t VALUES (1, -5, 'x', 'p'), (2, 6, 'x', 'q'), (3, 7, 'y', 'r'), (4, -8, 'x', 's')`,
			rows: rows{row(9, 5, "x", "R")}, want: "1,-5,x,p 2,6,x,q 3,7,y,r 4,-8,x,s", refused: refused{0: {key(1), key(2), key(3)}}},
		{name: "a holder with no key cannot be erased",
			schema: `CREATE TABLE t (id TEXT PRIMARY KEY, u UNIQUE); INSERT INTO t VALUES (NULL, 1)`,
			rows:   rows{row("a", 1)}, want: ",1", refused: refused{0: nil}},
		{name: "a rotation keeps the other columns",
			schema: `CREATE TABLE t (id TEXT PRIMARY KEY, u UNIQUE, kept NOT NULL); INSERT INTO t VALUES ('a', 1, 'x'), ('b', 2, 'y'), ('c', 3, 'z')`,
			rows:   rows{row("a", 2), row("b", 3), row("c", 1)}, want: "a,2,x b,3,y c,1,z"},
		{name: "a refused row yields its old value",
			schema: `CREATE TABLE t (id INTEGER PRIMARY KEY, u UNIQUE CHECK (u > 0)); INSERT INTO t VALUES (1, 1), (2, 2), (3, 3)`,
			rows:   rows{row(1, 2), row(2, -1), row(3, -1)}, want: "1,2 3,3", refused: refused{1: nil, 2: nil}},
		{name: "a key with no index",
			schema: `CREATE TABLE t (k, v); INSERT INTO t VALUES (1, 'old')`, key: []string{"k"},
			rows: rows{row(1, "new"), row(2, "two")}, want: "1,new 2,two"},
		{name: "all key",
			schema: `CREATE TABLE t (a INT, b TEXT, PRIMARY KEY (b, a)) WITHOUT ROWID; INSERT INTO t VALUES (1, 'x')`,
			rows:   rows{row(1, "x"), row(2, "x")}, want: "1,x 2,x"},
		{name: "a key changes case",
			schema: `CREATE TABLE t (k TEXT, v, PRIMARY KEY (k COLLATE NOCASE)); INSERT INTO t VALUES ('ann', 1)`,
			rows:   rows{row("ANN", 2)}, want: "ANN,2"},
		{name: "strict, with a computed column",
			schema: `CREATE TABLE t (id ANY PRIMARY KEY, twice INT AS (n * 2) STORED, n INT) STRICT`,
			rows:   rows{row("1", 2), row(2, "x")}, want: "1,4,2", refused: refused{1: nil}},
		{name: "a rowid takes only integers",
			schema: `CREATE TABLE t (id INTEGER PRIMARY KEY, v)`,
			rows:   rows{row("1", 0), row(1.5, 0), row(nil, 0), row(2.0, 0), row(3, math.NaN())}, want: "2,0", refused: refused{0: nil, 1: nil, 2: nil, 4: nil}},
		{name: "affinity alters no key",
			schema: `CREATE TABLE t (a TEXT, b NUMERIC, c REAL, PRIMARY KEY (a, b, c))`,
			rows:   rows{row(1, 1, 1), row("a", " 1e3", 1), row("a", 1, 1<<53+1), row("a", "1x", 1)}, want: "a,1x,1", refused: refused{0: nil, 1: nil, 2: nil}},
		{name: "an error in an expression costs one row",
			schema: `CREATE TABLE t (id INTEGER PRIMARY KEY, j); CREATE INDEX tj ON t (j ->> 'a')`,
			rows:   rows{row(1, "{}"), row(2, "{"), row(3, "[]")}, want: "1,{} 3,[]", refused: refused{1: nil}},
	} {
		t.Run(test.name, func(t *testing.T) {
			f := newFixture(t, test.schema)
			table, _ := f.capture("t", 1, test.key...)
			refusals := f.write(table, put(table, test.rows...))
			f.want("SELECT * FROM t ORDER BY 1", test.want)
			if len(refusals) != len(test.refused) {
				t.Errorf("refused %+v, want %v", refusals, test.refused)
			}
			for _, r := range refusals {
				slices.Sort(r.Holders)
				if holders, wanted := test.refused[r.Row]; !wanted || r.Reason == "" || !slices.Equal(r.Holders, holders) {
					t.Errorf("refused %+v, want %v", r, test.refused)
				}
			}
		})
	}
}

func TestKeysAreNotConvertedToMatch(t *testing.T) {
	f := newFixture(t, `CREATE TABLE t (k TEXT COLLATE NOCASE PRIMARY KEY); INSERT INTO t VALUES ('5'), ('Ann')`)
	table, _ := f.capture("t", 1)
	f.write(table, dbadapter.Edit{Erase: []dbadapter.Key{key(5), "", "\xff", key("5", 1), key("ann")}})
	f.want("SELECT k FROM t", "5")
}

func TestLocalTriggersRun(t *testing.T) {
	testkit.NeedTags(t)
	f := newFixture(t, `
		CREATE TABLE t (id TEXT PRIMARY KEY, place UNIQUE, body, edits DEFAULT 0);
		CREATE VIRTUAL TABLE search USING fts5 (body, content = t);
		CREATE TABLE latest (id PRIMARY KEY, body);
		CREATE TRIGGER "begin" AFTER INSERT ON t BEGIN
			INSERT INTO search (rowid, body) VALUES (new.rowid, new.body); -- a comment; with a semicolon
			UPDATE [T] SET edits = edits + 1 WHERE id = new.id;
			SELECT RAISE(ABORT, 'no;') WHERE new.body = 'pear';
		END;
		CREATE TRIGGER u AFTER UPDATE ON t BEGIN
			INSERT INTO search (search, rowid, body) VALUES ('delete', old.rowid, old.body);
			INSERT INTO search (rowid, body) VALUES (new.rowid, new.body);
			INSERT OR REPLACE INTO latest VALUES (1, CASE WHEN 1 THEN new.body END);
		END;
		CREATE TRIGGER broken AFTER DELETE ON t BEGIN INSERT INTO latest VALUES (2, the_applications_own(old.id)); END;
		CREATE TRIGGER d AFTER DELETE ON t BEGIN INSERT INTO search (search, rowid, body) VALUES ('delete', old.rowid, old.body); END`)
	for _, name := range []string{"search", "search_data"} {
		if f.describe(name).Unfit == "" {
			t.Errorf("%s is fit to replicate", name)
		}
	}
	f.db.FireTriggers([]string{"U", "broken"})
	table, _ := f.capture("t", 1)
	store := func(e dbadapter.Edit) {
		t.Helper()
		if refusals := f.write(table, e); refusals != nil {
			t.Fatalf("refused %+v", refusals)
		}
	}
	store(put(table, row("a", 1, "apple"), row("b", 2, "pear"), row("c", 3, "fig")))
	store(put(table, row("a", 1, "lime"), row("b", 2, "plum")))
	store(put(table, row("a", 2), row("b", 1)))
	store(dbadapter.Edit{Erase: []dbadapter.Key{key("c")}})
	f.want("SELECT rowid, * FROM t", "1,a,2,lime,0 2,b,1,plum,0")
	f.want("SELECT rowid FROM search WHERE search MATCH 'plum OR apple OR fig'", "2")
	f.exec("INSERT INTO search (search, rank) VALUES ('integrity-check', 1)")
	f.want("SELECT * FROM latest", "1,plum")

	f.capture("latest", 2)
	store(put(table, row("a", 2, "kiwi")))
	f.want("SELECT * FROM latest", "1,plum")
	testkit.Check(t, f.db.Release(t.Context(), 2))
	store(put(table, row("a", 2, "date")))
	f.want("SELECT * FROM latest", "1,date")
}

func TestMathFunctions(t *testing.T) {
	testkit.NeedTags(t)
	f := newFixture(t, "")
	rows, err := f.db.writer.Rows(`SELECT floor(-1.5), ceil('2'), sqrt(-1), ln(0), pow(2, 10), log(100), log(2, 8), mod(7, 4), sin('x')`)
	testkit.Check(t, err)
	if got, want := dbadapter.NewRow(rows[0]...), row(-2.0, 2, nil, nil, 1024.0, 2.0, 3.0, 3.0, nil); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", rows[0], want.Values(nil))
	}
}

func TestScanFollowsAnIndexOfItsOwnOrderAndCollation(t *testing.T) {
	f := newFixture(t, `CREATE TABLE t (a TEXT, b); CREATE UNIQUE INDEX ba ON t (b, a COLLATE NOCASE);
		INSERT INTO t VALUES ('B', 1), ('a', 1), ('c', 1), ('a', x'00'), (NULL, 0)`)
	table, _ := f.capture("t", 1)
	p := newPlan(table)
	for query, args := range map[string]dbadapter.Row{p.scanNext: row(1, "a", 1), p.fetch: row("a", 1)} {
		steps, err := f.db.writer.Rows("EXPLAIN QUERY PLAN "+query, args.Values(nil)...)
		testkit.Check(t, err)
		if step := text(steps[0][3]); len(steps) != 1 || !strings.HasPrefix(step, "SEARCH") || !containsAny(step, "(b,a)>", "a=?") {
			t.Errorf("%s is planned in %d steps, from %s", query, len(steps), step)
		}
	}
	var got []dbadapter.Key
	for cursor := []byte{}; cursor != nil; f.exec("VACUUM") {
		f.transact(func(tx dbadapter.Tx) (err error) {
			cursor, err = tx.Scan(table, cursor, 1, func(k dbadapter.Key, _ dbadapter.Row) bool {
				got = append(got, k)
				return true
			})
			return err
		})
	}
	if want := []dbadapter.Key{key("a", 1), key("b", 1), key("c", 1), key("a", []byte{0})}; !slices.Equal(got, want) {
		t.Errorf("scanned %q, want %q", got, want)
	}
}

func TestCountEstimates(t *testing.T) {
	f := newFixture(t, `CREATE TABLE dense (id INTEGER PRIMARY KEY); CREATE TABLE sparse (id INTEGER PRIMARY KEY);
		WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 15000) INSERT INTO dense SELECT i FROM n;
		INSERT INTO sparse SELECT random() FROM dense`)
	for _, name := range []string{"dense", "sparse"} {
		table := f.describe(name)
		f.transact(func(tx dbadapter.Tx) error {
			n, err := tx.Count(table, dbadapter.AboutAll)
			if n != 15000 {
				t.Errorf("%s has about %d rows, want 15000", name, n)
			}
			return err
		})
	}
}

func TestLocalTriggersSeeOnlyWhatBecomesOfTradingRows(t *testing.T) {
	f := newFixture(t, `
		CREATE TABLE t (id TEXT PRIMARY KEY, u UNIQUE CHECK (u > 0));
		INSERT INTO t VALUES ('a', 1), ('b', 2), ('c', 3), ('d', 4);
		CREATE TABLE seen (what);
		CREATE TRIGGER i AFTER INSERT ON t BEGIN INSERT INTO seen VALUES ('+' || new.id || new.rowid); END;
		CREATE TRIGGER u AFTER UPDATE ON t FOR EACH ROW WHEN 0 OR old.u <> new.u -- changed
			BEGIN INSERT INTO seen VALUES (new.id || old.u || new.u); END;
		CREATE TRIGGER d AFTER DELETE ON t BEGIN INSERT INTO seen VALUES ('-' || old.id); END`)
	f.db.FireTriggers([]string{"*"})
	table, _ := f.capture("t", 1)
	refusals := f.write(table, put(table, row("e", 3), row("a", 2), row("b", 1), row("c", -1), row("d", 1)))
	if len(refusals) != 2 || refusals[0].Holders != nil || !slices.Equal(refusals[1].Holders, []dbadapter.Key{key("b")}) {
		t.Errorf("refused %+v", refusals)
	}
	f.want("SELECT rowid, * FROM t", "1,a,2 2,b,1 4,d,4 5,e,3")
	f.want("SELECT * FROM seen", "+e5 a12 b21 -c")
}
