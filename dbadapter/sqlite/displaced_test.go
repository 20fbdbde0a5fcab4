package sqlite

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/triggers"
)

// eachSQLite runs a test with the bundled SQLite as the application's, and with the sqlite3 shell.
func eachSQLite(t *testing.T, schema string, test func(t *testing.T, f *fixture, run func(sql string))) {
	t.Run("bundled", func(t *testing.T) {
		f := newFixture(t, schema)
		test(t, f, f.exec)
	})
	t.Run("shell", func(t *testing.T) {
		if _, err := exec.LookPath("sqlite3"); err != nil {
			t.Skip("sqlite3 is not installed")
		}
		f := newFixture(t, schema)
		test(t, f, func(sql string) {
			t.Helper()
			out, err := exec.Command("sqlite3", "-bail", f.path, sql).CombinedOutput()
			if err != nil {
				t.Fatalf("%s: %v: %s", sql, err, out)
			}
		})
	})
}

func wantKeys(t *testing.T, log dbadapter.Log, want ...dbadapter.Key) {
	t.Helper()
	got := keys(log)
	slices.Sort(got)
	slices.Sort(want)
	got = slices.Compact(got)
	if !slices.Equal(got, want) || len(log.Rescan) > 0 {
		t.Errorf("the log has %q and rescans %v, want %q", got, log.Rescan, want)
	}
}

func TestDisplacedRowsAreLogged(t *testing.T) {
	type keys = []dbadapter.Key
	const table = `CREATE TABLE t (id INTEGER PRIMARY KEY, a, b); INSERT INTO t VALUES (1, 'ann', 1), (2, 'bob', 0);`
	const unique = table + `CREATE UNIQUE INDEX x ON t (a)`
	for _, test := range []struct {
		name, schema, write string
		key                 []string
		want                keys
	}{
		{"insert", unique, `REPLACE INTO t VALUES (3, 'ann', 0)`, nil, keys{key(1), key(3)}},
		{"update", unique, `UPDATE OR REPLACE t SET a = 'ann' WHERE id = 2`, nil, keys{key(1), key(2)}},
		{"after a vacuum", `CREATE TABLE gone (v);` + unique, `DROP TABLE gone; VACUUM; REPLACE INTO t VALUES (3, 'ann', 0)`, nil, keys{key(1), key(3)}},
		{"untrusted schema", unique, `PRAGMA trusted_schema = OFF; REPLACE INTO t VALUES (3, 'ann', 0)`, nil, keys{key(1), key(3)}},
		{"ignored", unique, `INSERT OR IGNORE INTO t VALUES (3, 'ann', 0); UPDATE OR IGNORE t SET a = 'ann'  WHERE id = 2`, nil, nil},
		{"upsert that does nothing", unique, `INSERT INTO t VALUES (3, 'ann', 0) ON CONFLICT DO NOTHING`, nil, nil},
		{"two at once", unique + `; CREATE UNIQUE INDEX y ON t (b DESC)`, `REPLACE INTO t VALUES (3, 'ann', 0)`, nil, keys{key(1), key(2), key(3)}},
		{"collation", table + `CREATE UNIQUE INDEX x ON t (a COLLATE NOCASE)`, `REPLACE INTO t VALUES (3, 'ANN', 0)`, nil, keys{key(1), key(3)}},
		{"expression", table + `CREATE UNIQUE INDEX "x(" ON t (substr([a], 1, 2) /* , */ COLLATE NOCASE DESC, b + 0.5)`,
			`REPLACE INTO t VALUES (3, 'ANDY', 1)`, nil, keys{key(1), key(3)}},
		{"partial", table + `INSERT INTO t VALUES (0, 'ann', 0); CREATE UNIQUE INDEX x ON t (a) WHERE t.b AND a <> "none" -- live`,
			`UPDATE OR REPLACE t SET b = 1 WHERE id = 0`, nil, keys{key(0), key(1)}},
		{"expression that fails outside its index", table + `INSERT INTO t VALUES (4, '[7]', 0); CREATE UNIQUE INDEX x ON t (a ->> 0) WHERE json_valid(a)`,
			`REPLACE INTO t VALUES (3, '{', 0), (5, '[7, 8]', 0)`, nil, keys{key(3), key(4), key(5)}},
		{"clause, affinity and default", `CREATE TABLE t (id INTEGER PRIMARY KEY, a INT NOT NULL ON CONFLICT REPLACE DEFAULT 7 UNIQUE ON CONFLICT REPLACE);
			INSERT INTO t VALUES (1, 7), (2, 8)`, `INSERT INTO t VALUES (3, NULL), (4, '8')`, nil, keys{key(1), key(2), key(3), key(4)}},
		{"computed column", `CREATE TABLE t (id INTEGER PRIMARY KEY, a, b, c AS (a + b) UNIQUE); INSERT INTO t VALUES (1, 1, 1), (2, 5, 1), (3, 9, 0)`,
			`UPDATE OR REPLACE t SET a = 1 WHERE id = 2; REPLACE INTO t VALUES (4, 4, 5)`, nil, keys{key(1), key(2), key(3), key(4)}},
		{"rowid under another key", unique, `REPLACE INTO t VALUES (1, 'cy', 0); UPDATE OR REPLACE t SET rowid = 2 WHERE id = 1`,
			[]string{"a"}, keys{key("ann"), key("bob"), key("cy")}},
		{"hidden rowid", `CREATE TABLE t (k TEXT PRIMARY KEY, u UNIQUE); INSERT INTO t (k) VALUES ('a'), ('b'), ('c')`,
			`REPLACE INTO t (rowid, k) VALUES (1, 'd'); UPDATE OR REPLACE t SET oid = 2 WHERE k = 'd'`, nil, keys{key("a"), key("b"), key("d")}},
		{"hidden rowid and no second index", `CREATE TABLE t (k TEXT PRIMARY KEY); INSERT INTO t VALUES ('a'), ('b')`,
			`UPDATE OR REPLACE t SET rowid = 1 WHERE k = 'b'`, nil, keys{key("a"), key("b")}},
		{"long key", `CREATE TABLE t (a, b, c, d, e, u UNIQUE, PRIMARY KEY (a, b, c, d, e)) WITHOUT ROWID; INSERT INTO t VALUES (1, 2, 3, 4, 5, 0)`,
			`INSERT OR IGNORE INTO t VALUES (0, 0, 0, 0, 0, 0); REPLACE INTO t VALUES (1, 2, 3, 4, 6, 0)`, nil, keys{key(1, 2, 3, 4, 5), key(1, 2, 3, 4, 6)}},
	} {
		t.Run(test.name, func(t *testing.T) {
			eachSQLite(t, test.schema, func(t *testing.T, f *fixture, run func(string)) {
				table, _ := f.capture("t", 1, test.key...)
				wantNoScan(t, f, table)
				run(test.write)
				if _, intact := f.capture("t", 1, test.key...); !intact {
					t.Error("capture is not intact")
				}
				wantKeys(t, f.changes(nil, 100), test.want...)
			})
		})
	}
}

// wantNoScan demands that each trigger finds the row in the way through an index.
func wantNoScan(t *testing.T, f *fixture, table *dbadapter.Table) {
	indexes, err := f.db.readUniqueIndexes(table)
	testkit.Check(t, err)
	for _, x := range indexes {
		steps, err := f.db.writer.Rows("EXPLAIN QUERY PLAN SELECT " + x.FromHolder(table, "1"))
		testkit.Check(t, err)
		if !slices.ContainsFunc(steps, func(step []dbadapter.Value) bool { return strings.HasPrefix(text(step[3]), "SEARCH holder") }) {
			t.Errorf("no index serves %s", x.FromHolder(table, "1"))
		}
	}
}

func TestOwnEraseIsNoDisplacement(t *testing.T) {
	f := newFixture(t, `CREATE TABLE t (id INTEGER PRIMARY KEY, u UNIQUE); INSERT INTO t VALUES (1, 'a'), (2, 'b')`)
	table, _ := f.capture("t", 1)
	f.exec(`INSERT OR IGNORE INTO t VALUES (3, 'a'), (3, 'a'), (3, 'a'); REPLACE INTO t VALUES (4, 'b')`)
	undone, err := f.db.Begin(t.Context(), dbadapter.Lazy)
	testkit.Check(t, err)
	_, err = undone.Write(table, dbadapter.Edit{Erase: []dbadapter.Key{key(1)}})
	testkit.Check(t, err)
	undone.Rollback()
	edit := put(table, row(2, "c"))
	edit.Erase = []dbadapter.Key{key(1)}
	f.write(table, edit)
	wantKeys(t, f.changes(nil, 100), key(2), key(4))
}

func TestMigrationsPassTheTriggers(t *testing.T) {
	const schema = `CREATE TABLE t (k, a, b, c, v); CREATE UNIQUE INDEX tk ON t (k); CREATE UNIQUE INDEX ta ON t (a);
		CREATE UNIQUE INDEX tb ON t (lower(b)) WHERE c > 0; INSERT INTO t VALUES (1, 1, 'x', 1, 0)`
	eachSQLite(t, schema, func(t *testing.T, f *fixture, run func(string)) {
		f.capture("t", 1, "k")
		for _, step := range []struct {
			sql  string
			want []dbadapter.Key
		}{
			{`ALTER TABLE t DROP COLUMN v; ALTER TABLE t RENAME TO u; ALTER TABLE u RENAME k TO id; ALTER TABLE u RENAME a TO a2; ALTER TABLE u RENAME b TO b2;
				REPLACE INTO u VALUES (2, 2, 'X', 1); REPLACE INTO u VALUES (3, 2, 'y', 1)`, []dbadapter.Key{key(1), key(2), key(3)}},
			{`DROP INDEX ta; DROP INDEX tb; ALTER TABLE u DROP a2; ALTER TABLE u DROP b2; ALTER TABLE u DROP c;
				INSERT INTO u VALUES (4); UPDATE u SET id = 5 WHERE id = 4`, []dbadapter.Key{key(4), key(5)}},
			{`ALTER TABLE u ADD n; UPDATE u SET n = id; CREATE UNIQUE INDEX un ON u (n)`, []dbadapter.Key{key(3), key(5)}},
			{`REPLACE INTO u VALUES (6, 5)`, []dbadapter.Key{key(5), key(6)}},
		} {
			mark := f.changes(nil, 100).Mark
			run(step.sql)
			if _, intact := f.capture("u", 1, "id"); !intact {
				t.Errorf("capture is not intact after %s", step.sql)
			}
			wantKeys(t, f.changes(mark, 100), step.want...)
		}
		run(`DROP INDEX tk; ALTER TABLE u DROP id; REPLACE INTO u VALUES (5); UPDATE u SET n = n + 10; DELETE FROM u WHERE n = 13`)
		f.want("SELECT * FROM u", "15")
		if _, intact := f.capture("u", 1, "n"); intact {
			t.Error("capture by a dropped key is intact")
		}
	})
}

func TestDroppedIndexIsNotSearched(t *testing.T) {
	f := newFixture(t, `CREATE TABLE t (id INTEGER PRIMARY KEY, u); CREATE UNIQUE INDEX x ON t (u); INSERT INTO t VALUES (1, 'a')`)
	f.capture("t", 1)
	f.exec(`DROP INDEX x; INSERT INTO t VALUES (2, 'a')`)
	f.want("SELECT tbl, k1 FROM _rowcast_changes", "1,2")
}

func TestReleasedTriggersAreUpgradedWithoutLoss(t *testing.T) {
	f := newFixture(t, `CREATE TABLE t (k, u UNIQUE); CREATE UNIQUE INDEX tk ON t (k)`)
	table := f.describe("t")
	table.Key, table.Number = []int{0}, 1
	for _, trigger := range triggers.SQLite(table) {
		f.exec(trigger.SQL)
	}
	f.exec(`INSERT INTO t VALUES (1, 'a')`)
	if _, intact := f.capture("t", 1, "k"); !intact {
		t.Error("the released triggers count as lost")
	}
	first := f.changes(nil, 100)
	wantKeys(t, first, key(1))
	f.exec(`REPLACE INTO t VALUES (2, 'a')`)
	wantKeys(t, f.changes(first.Mark, 100), key(1), key(2))

	version := f.query("PRAGMA schema_version")
	f.capture("t", 1, "k")
	f.want("PRAGMA schema_version", version)
}

func TestTableWithOneUniqueIndexGetsNoMoreTriggers(t *testing.T) {
	for _, schema := range []string{kv, `CREATE TABLE t (a, b, PRIMARY KEY (a, b)) WITHOUT ROWID`} {
		f := newFixture(t, schema)
		table, _ := f.capture("t", 1)
		if !f.db.hasExactly(table, triggers.SQLite(table)) {
			t.Errorf("%s has the triggers %s", schema, f.query("SELECT sql FROM sqlite_master WHERE type = 'trigger'"))
		}
	}
}

func TestTriggerThatStopsCannotHideAWrite(t *testing.T) {
	eachSQLite(t, kv, func(t *testing.T, f *fixture, run func(string)) {
		table, _ := f.capture("t", 1)
		run(`CREATE TRIGGER plain AFTER UPDATE ON t BEGIN SELECT 1; END`)
		if _, intact := f.capture("t", 1); !intact {
			t.Error("a harmless trigger counts as lost capture")
		}
		run(`CREATE TRIGGER stop AFTER INSERT ON t BEGIN SELECT RAISE(IGNORE); END; INSERT INTO t VALUES (1, 'hidden')`)
		if hazards, err := f.db.Hazards(t.Context(), table); len(hazards) != 1 || err != nil {
			t.Errorf("hazards: %q, %v", hazards, err)
		}
		if _, intact := f.capture("t", 1); intact {
			t.Error("capture is intact although a write was hidden")
		}
		run(`INSERT INTO t VALUES (2, 'seen'); VACUUM; ALTER TABLE t ADD w; INSERT INTO t VALUES (3, 'seen', 0)`)
		f.capture("t", 1)
		wantKeys(t, f.changes(nil, 100), key(2), key(3))
	})
}
