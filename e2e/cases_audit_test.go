package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
)

func TestCase03_InsertOrReplace(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		a, b := pair(t, sqlite, engine, "CREATE TABLE u(id INTEGER PRIMARY KEY, tag TEXT UNIQUE, note TEXT)")
		a.exec("INSERT INTO u VALUES (1, 'x', 'old')")
		settle(a, b)
		a.exec("INSERT OR REPLACE INTO u(id, tag) VALUES (1, 'x')")
		settle(a, b)
		wantRows(t, b, "SELECT * FROM u", "1|x|NULL")
		a.exec("INSERT OR REPLACE INTO u VALUES (2, 'x', 'new')")
		wantVerifiedEqual(t, a)
		settle(a, b)
		wantVerifiedEqual(t, b)
		wantRows(t, a, "SELECT * FROM u", "2|x|new")
		wantEqual(t, "u", a, b)
	})
}

func TestCase08_OrphanIsReported(t *testing.T) {
	pairingsOf(t, tableT+"; CREATE TABLE kid(id INTEGER PRIMARY KEY, pid INTEGER REFERENCES t ON DELETE CASCADE)", func(t *testing.T, a, b *site) {
		a.exec("INSERT INTO t VALUES (1, 'goes'), (2, 'stays'); INSERT INTO kid VALUES (10, 1), (20, 2), (30, NULL)")
		settle(a, b)
		cut(a, b)
		if a.engine == sqlite {
			a.exec("PRAGMA foreign_keys = ON; DELETE FROM t WHERE id = 1")
		} else {
			a.exec("DELETE FROM t WHERE id = 1")
		}
		b.exec("INSERT INTO kid VALUES (11, 1)")
		heal(a, b)
		settle(a, b)
		wantAllEqual(t, a, b)
		wantRows(t, a, "SELECT id FROM kid ORDER BY id", "11", "20", "30")
		wantText(t, a.cli("verify"), "kid (id=11) is an orphan: t has no row for pid=1")
		if orphans := b.verified(0).Orphans; len(orphans) != 1 {
			t.Errorf("orphans: %+v", orphans)
		}
	})
}

func TestCase14_NoAuditRepairsForEver(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		a := newSite(t, "a", sqlite, "CREATE TABLE x(id INTEGER PRIMARY KEY, f REAL, b BLOB, s TEXT, n INTEGER, d DATETIME, span TEXT)")
		b := newSite(t, "b", engine)
		if engine == postgres {
			b.exec("CREATE TABLE x(id bigint PRIMARY KEY, f float8, b bytea, s text, n bigint, d timestamp, span inet)")
		}
		startLine(a, b)
		a.exec(`INSERT INTO x(id, f) VALUES (1, 9e999), (2, -9e999), (3, 0.1 + 0.2), (4, 5e-324);
			INSERT INTO x(id, b) VALUES (5, x''), (6, randomblob(1000000));
			INSERT INTO x(id, s) VALUES (7, '🙂'), (8, CAST(x'610062' AS TEXT)), (9, CAST(x'ff' AS TEXT));
			INSERT INTO x(id, n) VALUES (10, 'junk'); INSERT INTO x(id, d) VALUES (11, 'junk');
			INSERT INTO x(id, span) VALUES (12, '2001:DB8:0:0::1')`)
		settle(a, b)
		if engine == sqlite {
			wantVerifiedEqual(t, a)
			wantEqual(t, "x", a, b)
			return
		}
		a.verified(1, "--repair")
		settle(a, b)
		writes := func() int64 { return a.status().RowsApplied + b.status().RowsApplied }
		before := writes()
		for _, s := range []*site{a, b} {
			wantDifferences(t, s.verified(1, "--repair"), "x id=10 parked []", "x id=11 parked []", "x id=8 parked []", "x id=9 parked []")
		}
		settle(a, b)
		if writes() != before {
			t.Errorf("further audits wrote %d rows", writes()-before)
		}
	})
}

func TestCase19_DropAndCreateWithOtherColumns(t *testing.T) {
	const recreate = "DROP TABLE t; CREATE TABLE t(id INTEGER PRIMARY KEY, w TEXT, n INTEGER)"
	pairings(t, func(t *testing.T, a, b *site) {
		a.fill(1, 30)
		settle(a, b)
		cut(a, b)
		a.exec("INSERT INTO t VALUES (31, 'waiting'); UPDATE t SET v = 'waiting' WHERE id = 2")
		b.exec("INSERT INTO t VALUES (32, 'waiting'); UPDATE t SET v = 'waiting' WHERE id = 1")
		tick()
		a.exec(recreate)
		b.exec(recreate)
		a.exec("INSERT INTO t VALUES (1, 'new', 7)")
		heal(a, b)
		settle(a, b)
		wantVerifiedEqual(t, a)
		wantRows(t, b, "SELECT * FROM t", "1|new|7")
		wantEqual(t, "t", a, b)
	})
}

const (
	copyOfT    = "CREATE TABLE t2(id INTEGER PRIMARY KEY, v TEXT); INSERT INTO t2 SELECT * FROM t"
	copyToT    = "DROP TABLE t; ALTER TABLE t2 RENAME TO t"
	rebuildOfT = copyOfT + "; " + copyToT
)

// withAndWithoutVersions runs a test on a pair with 100 rows: from before rowcast, and written under it.
func withAndWithoutVersions(t *testing.T, first, second lab.Engine, test func(t *testing.T, a, b *site)) {
	for _, rows := range []string{"baseline", "versioned"} {
		t.Run(rows, func(t *testing.T) {
			t.Parallel()
			a, b := newSite(t, "a", first, tableT), newSite(t, "b", second, tableT)
			if rows == "baseline" {
				a.fill(1, 100)
			}
			startLine(a, b)
			if rows == "versioned" {
				a.fill(1, 100)
				settle(a, b)
			}
			test(t, a, b)
		})
	}
}

func TestCase20_RebuildInOneTransaction(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		withAndWithoutVersions(t, sqlite, engine, func(t *testing.T, a, b *site) {
			a.exec("BEGIN IMMEDIATE; " + rebuildOfT + "; INSERT INTO t VALUES (101, 'new'); UPDATE t SET v = 'changed' WHERE id = 1; DELETE FROM t WHERE id = 2; COMMIT")
			settle(a)
			wantRows(t, b, "SELECT id, v FROM t WHERE id IN (1, 2, 101) ORDER BY id", "1|changed", "101|new")
			a.exec("UPDATE t SET v = 'logged' WHERE id = 3")
			awaitRows(t, b, "SELECT v FROM t WHERE id = 3", "logged")
			if n := wantEqual(t, "t", a, b); n != 100 {
				t.Errorf("%d rows, want 100", n)
			}
			wantLosers(t, b, "v")
		})
	})
}

func TestCase22_TruncateThenAudit(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		const local = "CREATE TABLE own(id INTEGER PRIMARY KEY); INSERT INTO own VALUES (1)"
		a, b := newSite(t, "a", postgres, tableT, local), newSite(t, "b", engine, tableT, local)
		a.Flags, b.Flags = []string{"--exclude", "own"}, []string{"--exclude", "own"}
		a.fill(1, 50)
		startLine(a, b)
		a.exec("TRUNCATE t; INSERT INTO t VALUES (1, 'only'); TRUNCATE own")
		wantVerifiedEqual(t, b)
		settle(a, b)
		wantVerifiedEqual(t, a)
		wantRows(t, a, allOfT, "1|only")
		wantEqual(t, "t", a, b)
		wantRows(t, b, "SELECT id FROM own", "1")
	})
}

func TestDroppedTableDoesNotEmptyTheCluster(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		withAndWithoutVersions(t, engine, sqlite, func(t *testing.T, a, b *site) {
			a.stop()
			a.exec("UPDATE t SET v = 'undrained'")
			a.exec("DROP TABLE t; " + tableT + "; INSERT INTO t VALUES (500, 'new')")
			a.start()
			settle(a, b)
			if n := wantEqual(t, "t", a, b); n != 101 {
				t.Errorf("%d rows, want 101", n)
			}
			awaitLog(t, a, "have been restored")
			eventually(t, func() error {
				return hasText(fmt.Sprint(a.status().Problems), []string{"100 rows of table t vanished"})
			})
		})
	})
}

func TestRebuildKeepsLoggedDeletesAndThePeersWrites(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		withAndWithoutVersions(t, engine, sqlite, func(t *testing.T, a, b *site) {
			a.stop()
			a.exec("DELETE FROM t WHERE id > 50")
			a.exec(rebuildOfT)
			b.exec("UPDATE t SET v = 'by b' WHERE id = 1; DELETE FROM t WHERE id = 2; INSERT INTO t VALUES (101, 'by b')")
			b.stop()
			b.exec(rebuildOfT)
			start(a, b)
			settle(a, b)
			wantRows(t, a, "SELECT id, v FROM t WHERE id < 3 OR id > 50 ORDER BY id", "1|by b", "101|by b")
			wantEqual(t, "t", a, b)
			// A row from before rowcast may be logged: nothing shows that the rebuild left it alone.
			for _, c := range a.conflicts().Conflicts {
				if v, _ := c.Loser.Row.Get("v"); !strings.HasSuffix(t.Name(), "baseline") || !strings.HasPrefix(string(v.Bytes), "row ") {
					t.Errorf("a write has lost: %+v", c)
				}
			}
		})
	})
}

func TestRebuildInSeveralTransactionsUndoesNoWriteOfAPeer(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		withAndWithoutVersions(t, engine, sqlite, func(t *testing.T, a, b *site) {
			for n, turn := range [][2]*site{{a, b}, {b, a}} {
				rebuilder, writer := turn[0], turn[1]
				rebuilder.exec(copyOfT)
				settle(a, b)
				writer.exec(fmt.Sprintf("UPDATE t SET v = 'meanwhile' WHERE id = 1%[1]d; DELETE FROM t WHERE id = 2%[1]d; INSERT INTO t VALUES (20%[1]d, 'meanwhile')", n))
				settle(a, b)
				rebuilder.exec(copyToT)
				settle(a, b)
			}
			wantRows(t, a, "SELECT id FROM t WHERE v = 'meanwhile' OR id IN (20, 21) ORDER BY id", "10", "11", "200", "201")
			wantEqual(t, "t", a, b)
			// What the copy had of those rows cannot be told from a change that the migration made.
			if losers := a.conflicts().Conflicts; len(losers) != 6 {
				t.Errorf("the conflict log has %+v, want the six stale rows", losers)
			}
		})
	})
}

func TestUnloggedWriteIsNotSilentlyOverwritten(t *testing.T) {
	t.Parallel()
	withAndWithoutVersions(t, sqlite, postgres, func(t *testing.T, a, b *site) {
		cut(a, b)
		a.exec("BEGIN IMMEDIATE; " + rebuildOfT + "; UPDATE t SET v = 'unlogged ' || id WHERE id < 3; COMMIT")
		settle(a)
		wantText(t, fmt.Sprint(a.status().Problems), "the triggers of table t were lost", "no peer")
		b.exec("UPDATE t SET v = 'later on b' WHERE id = 1")
		heal(a, b)
		settle(a, b)
		wantRows(t, b, "SELECT v FROM t WHERE id < 3 ORDER BY id", "later on b", "unlogged 2")
		wantEqual(t, "t", a, b)
		wantLosers(t, b, "v", "unlogged 1")
	})
}
