package postgres

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/internal/testkit"
)

const kv = "CREATE TABLE t (id int PRIMARY KEY, v text);"

func TestChangesCommittedOutOfOrder(t *testing.T) {
	f := newFixture(t, kv)
	slow := f.connect()
	testkit.Must(slow.Exec(t.Context(), "BEGIN; INSERT INTO t VALUES (1)").ReadAll())
	f.exec("INSERT INTO t VALUES (2)")
	f.equal(f.drained(), "t:2")
	before := f.mark
	testkit.Must(slow.Exec(t.Context(), "COMMIT").ReadAll())
	tx := testkit.Must(f.db.Begin(t.Context(), dbadapter.Durable))
	f.ok(tx.Forget(before))
	f.ok(tx.Commit())
	f.equal(testkit.Must(f.db.Backlog(t.Context())), 1)
	f.equal(f.drained(), "t:1")
	f.equal(f.drained(), "")
}

func TestDrainInPiecesBesideManyWriters(t *testing.T) {
	const writers, rounds = 20, 30
	f := newFixture(t, kv)
	done := make(chan error, writers)
	for w := range writers {
		c := f.connect()
		go func() {
			var err error
			for i := 0; i < rounds && err == nil; i++ {
				err = c.Exec(t.Context(), fmt.Sprintf("BEGIN; INSERT INTO t VALUES (%d); SELECT pg_sleep(random() / 100); INSERT INTO t VALUES (-%[1]d); %s",
					1+w*rounds+i, []string{"ROLLBACK", "COMMIT", "COMMIT"}[i%3])).Close()
			}
			done <- err
		}()
	}
	var seen []int64
	for more := true; more; {
		more = len(done) < writers
		s := testkit.Must(f.db.Snapshot(t.Context()))
		log := testkit.Must(s.Changes(f.mark, 3))
		s.Close()
		for _, c := range log.Changes {
			seen = append(seen, c.Key.Values(nil)[0].Int)
		}
		tx := testkit.Must(f.db.Begin(t.Context(), dbadapter.Lazy))
		f.ok(tx.Forget(log.Mark))
		f.ok(tx.Commit())
		f.mark, more = log.Mark, more || log.More
	}
	for range writers {
		f.ok(<-done)
	}
	slices.Sort(seen)
	f.equal(seen, "["+f.exec("SELECT id FROM t ORDER BY id")+"]")
	f.equal(f.exec("SELECT count(*) FROM rowcast.changes"), 0)
}

func TestCopyAndUpsertAreCaptured(t *testing.T) {
	f := newFixture(t, kv)
	testkit.Must(f.app.CopyFrom(t.Context(), bytes.NewBufferString("1\ta\n2\tb\n"), "COPY t FROM STDIN"))
	f.equal(f.drained(), "t:1 t:2")
	f.exec("INSERT INTO t VALUES (2), (3) ON CONFLICT (id) DO UPDATE SET v = 'c'")
	f.equal(f.drained(), "t:2 t:3")
	if f.db.version >= 15 {
		f.exec(`MERGE INTO t USING (VALUES (1), (2), (4)) s (k) ON id = k
			WHEN MATCHED AND k = 1 THEN DELETE WHEN MATCHED THEN UPDATE SET id = 5 WHEN NOT MATCHED THEN INSERT VALUES (k)`)
		f.equal(f.drained(), "t:1 t:2 t:4 t:5")
	}
}

func TestLargeStatementsAreSliced(t *testing.T) {
	f := newFixture(t, kv)
	for _, step := range []struct {
		sql  string
		keys int
	}{
		{"INSERT INTO t SELECT generate_series(1, 10000)", 10000},
		{"UPDATE t SET v = 'x'", 10000},
		{"UPDATE t SET id = -id", 20000},
		{"TRUNCATE t", 10000},
	} {
		f.exec(step.sql)
		log := f.drain()
		f.equal(len(log.Changes), step.keys)
		f.equal(log.Rescan, "[]")
	}
	f.equal(f.exec("SELECT max(n) FROM rowcast.changes"), 4096)
}

func TestKeysOweNothingToTheWritersSettings(t *testing.T) {
	f := newFixture(t, `CREATE EXTENSION citext; CREATE TYPE mood AS ENUM ('a b', 'NULL'); CREATE DOMAIN d AS int2`)
	keys := [][2]string{
		{"timestamptz", `'2031-01-02 03:04:05.12+02'`}, {"timestamp", `'0044-03-15 BC'`}, {"date", `'2031-01-02'`},
		{"time", `'03:04:05.5'`}, {"interval", `'-1 day 2 hours'`}, {"float8", `0.1::float8 + 0.2`}, {"float8", `'NaN'`},
		{"float4", `0.1`}, {"float8", "3"}, {"bytea", `'\x005c22'`}, {"numeric", `1.50`}, {"numeric(30,2)", `1e25 + 0.01`}, {"bool", `true`},
		{"text", `E'a,"b"\\ {c}'`}, {"text", `'NULL'`}, {"text", `''`}, {"char(5)", `'ab'`}, {"citext", `'MiXed'`}, {"mood", `'NULL'`},
		{"d", `7`}, {"int[]", `'{{1,2},{3,NULL}}'`}, {"uuid", `gen_random_uuid()`}, {"inet", `'10.0.0.1'`},
		{"tstzrange", `'[2031-01-02,2032-01-02)'`}, {"money", `12.5`}, {"jsonb", `'{"a": [1]}'`}, {"bit(3)", `'101'`},
	}
	for i, k := range keys {
		f.exec(fmt.Sprintf(`CREATE TABLE k%d ("it's ""a"" $capture$" %s, found int, PRIMARY KEY (found, "it's ""a"" $capture$"))`, i, k[0]))
	}
	f.capture()
	f.exec(`SET TimeZone = 'Asia/Kathmandu'; SET DateStyle = 'SQL, DMY'; SET IntervalStyle = sql_standard;
		SET extra_float_digits = -3; SET bytea_output = escape`)
	for i, k := range keys {
		table := f.tables[fmt.Sprint("k", i)]
		f.exec(fmt.Sprintf("INSERT INTO k%d VALUES (%s, 1), (%[2]s, 2)", i, k[1]))
		rows := f.scan(table, 1)
		want := edit(table, rows...).Keys
		logged := func() (got []dbadapter.Key) {
			for _, c := range f.drain().Changes {
				got = append(got, c.Key)
			}
			return got
		}
		if got := logged(); len(want) != 2 || !slices.Equal(got, want) || f.found(table, want...) != 2 {
			t.Errorf("%s: logged %q, scanned %q, fetched %d", k, got, want, f.found(table, want...))
		}
		f.equal(f.found(table, key(1, "junk\x00"), key(1, "now"), key(1, "2031-13-45"), key(1<<40, 1), key(1), ""), 0)
		f.exec("TRUNCATE " + table.Name)
		f.equal(logged(), want)
		f.equal(f.write(table.Name, rows...)+f.write(table.Name, rows...), "")
		f.equal(f.scan(table, 5), rows)
		f.apply(table, dbadapter.Edit{Erase: want})
		f.equal(len(f.scan(table, 5)), 0)
	}
}

func TestPartitions(t *testing.T) {
	f := newFixture(t, `CREATE TABLE p (id int, zone int) PARTITION BY LIST (zone);
		CREATE TABLE p1 PARTITION OF p (PRIMARY KEY (id)) FOR VALUES IN (1);
		CREATE TABLE p2 PARTITION OF p (PRIMARY KEY (id)) FOR VALUES IN (2)`)
	f.equal(len(f.tables), 1)
	f.exec("INSERT INTO p VALUES (1, 1); INSERT INTO p2 VALUES (2, 2)")
	f.equal(f.drained(), "p:1 p:2")
	f.equal(f.write("p", row(1, 2), row(3, 1), row(2, 9)), "2[]")
	f.equal(f.exec("SELECT tableoid::regclass, id FROM p ORDER BY id"), "p2|1 p2|2 p1|3")
	f.exec("TRUNCATE p1")
	f.equal(f.drained(), "p:3")

	f.exec("CREATE TABLE p3 PARTITION OF p (PRIMARY KEY (id)) FOR VALUES IN (3)")
	f.equal(f.capture(), "[p]")
	f.equal(f.capture(), "[]")
	f.exec("INSERT INTO p3 VALUES (4, 3)")
	f.equal(f.drained(), "p:4")

	f.exec("ALTER TABLE p DETACH PARTITION p3")
	f.equal(f.capture(), "[p p3]")
	f.exec("INSERT INTO p3 VALUES (5, 3); DROP TABLE p1")
	f.equal(f.drained(), "p3:5")
	f.equal(f.capture(), "[p]")
}

func TestInheritance(t *testing.T) {
	f := newFixture(t, kv+"CREATE TABLE kid (PRIMARY KEY (id)) INHERITS (t); INSERT INTO t VALUES (1); INSERT INTO kid VALUES (2)")
	f.exec("UPDATE t SET id = id + 10")
	f.equal(f.drained(), "kid:12 kid:2 t:1 t:11")
	f.equal(f.found(f.tables["t"], key(11), key(12)), 1)
	f.exec("DELETE FROM t")
	f.equal(f.drained(), "kid:12 t:11")
}

func TestMigrationsRunUnchanged(t *testing.T) {
	f := newFixture(t, kv)
	f.exec("INSERT INTO t VALUES (1); ALTER TABLE t DROP v; ALTER TABLE t ALTER id TYPE bigint; INSERT INTO t VALUES (5000000000)")
	f.equal(f.capture(), "[t]")
	f.equal(f.drained(), "t:1 t:5000000000")
	f.exec("ALTER TABLE t RENAME id TO k; INSERT INTO t VALUES (2); TRUNCATE t")
	f.equal(f.drained(), "t:rescan")
	f.equal(f.capture(), "[t]")
	f.exec("ALTER TABLE t DISABLE TRIGGER ALL")
	f.equal(f.capture(), "[t]")
	f.exec("ALTER TABLE t DISABLE TRIGGER ALL; INSERT INTO t VALUES (3); ALTER TABLE t ENABLE TRIGGER ALL")
	f.equal(f.capture(), "[t]")
	f.exec("ALTER TABLE t RENAME TO u")
	f.equal(f.capture(), "[]")
	f.equal(f.tables["u"].Number, f.tables["t"].Number)
	f.exec("DROP TABLE u")
}

func TestStaleViewsAreRefused(t *testing.T) {
	f := newFixture(t, kv+"INSERT INTO t VALUES (1)")
	for _, step := range []struct {
		before, after string // the snapshot
		want          error
	}{
		{"", "ALTER TABLE t ALTER v TYPE text USING v || 'x'", dbadapter.ErrBusy},
		{"", "TRUNCATE t", dbadapter.ErrBusy},
		{"ALTER TABLE t ADD c int", "", dbadapter.ErrSchemaChanged},
		{"", "ALTER TABLE t DROP c", dbadapter.ErrSchemaChanged},
		{"ALTER TABLE t DISABLE TRIGGER ALL", "", dbadapter.ErrSchemaChanged},
		{"", "DROP TABLE t;" + kv, dbadapter.ErrSchemaChanged},
	} {
		f.exec(step.before)
		s := testkit.Must(f.db.Snapshot(t.Context()))
		f.exec(step.after)
		err := s.Fetch(f.tables["t"], []dbadapter.Key{key(1)}, func(int, dbadapter.Row) bool { return true })
		s.Close()
		if !errors.Is(err, step.want) {
			t.Errorf("%s%s: %v, want %v", step.before, step.after, err, step.want)
		}
		f.capture()
	}
}

// A row that Fetch misses would be read as erased.
func TestKeysThatTheDescriptionDidNotForesee(t *testing.T) {
	f := newFixture(t, kv+`CREATE EXTENSION citext; CREATE TABLE c (k citext PRIMARY KEY);
		CREATE TYPE mood AS ENUM ('a'); CREATE TABLE e (k mood PRIMARY KEY)`)
	f.exec("ALTER TYPE mood ADD VALUE 'b'")
	f.exec("INSERT INTO e VALUES ('b'); INSERT INTO c VALUES ('ÉCOLE')")
	changes := f.drain().Changes
	f.equal(f.found(f.tables["e"], changes[0].Key)+f.found(f.tables["c"], changes[1].Key), 2)

	f.exec("ALTER TABLE t ALTER id TYPE bigint; INSERT INTO t VALUES (5000000000)")
	s := testkit.Must(f.db.Snapshot(t.Context()))
	defer s.Close()
	f.contains(s.Fetch(f.tables["t"], []dbadapter.Key{key(5_000_000_000)}, nil), dbadapter.ErrSchemaChanged.Error())
}

func TestCaptureGivesWayToWriters(t *testing.T) {
	f := newFixture(t, "")
	f.exec(kv)
	f.exec("BEGIN; INSERT INTO t VALUES (1)")
	table := testkit.Must(f.db.Describe(t.Context()))[0]
	table.Number, table.Key = 1, table.PrimaryKey
	if _, err := f.db.Capture(t.Context(), table); !isBusy(err) {
		t.Fatalf("Capture behind a writer: %v", err)
	}
	f.exec("COMMIT")
	f.equal(testkit.Must(f.db.Capture(t.Context(), table)), false)
}

func TestRestoredEntriesFromAnotherServersFuture(t *testing.T) {
	f := newFixture(t, kv)
	f.exec("INSERT INTO t VALUES (1); UPDATE rowcast.changes SET xid = '900000000000'")
	dump := testkit.Must(exec.Command(pgtest.Server(t).Program("pg_dump"), f.url).Output())
	f.url = pgtest.NewDatabase(t)
	restore := exec.Command(pgtest.Server(t).Program("psql"), "-Xq", "-v", "ON_ERROR_STOP=1", f.url)
	restore.Stdin = bytes.NewReader(dump)
	f.ok(restore.Run())
	f.app = f.connect()
	f.open(f.url)
	f.exec("INSERT INTO t VALUES (2)")
	f.equal(f.drained(), "t:1 t:2")
	f.equal(f.drained(), "")
}

func TestWaitSeesMigrations(t *testing.T) {
	f := newFixture(t, kv)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for _, sql := range []string{"", "ALTER TABLE t RENAME v TO w", "ALTER TABLE t DISABLE TRIGGER ALL"} {
		f.exec(sql)
		f.db.watcher.inspected = time.Time{}
		f.equal(testkit.Must(f.db.Wait(ctx)), dbadapter.News{Schema: true})
	}
}
