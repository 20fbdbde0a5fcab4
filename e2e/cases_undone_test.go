package e2e

import (
	"fmt"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

// writeThreeRows updates, deletes and inserts a row each, and waits for the other site to have that.
func writeThreeRows(t *testing.T, writer, other *site) {
	writer.exec("UPDATE t SET v = 'meanwhile' WHERE id = 1; DELETE FROM t WHERE id = 2; INSERT INTO t VALUES (200, 'meanwhile')")
	awaitRows(t, other, threeRows, "1|meanwhile", "200|meanwhile")
}

const threeRows = "SELECT id, v FROM t WHERE id IN (1, 2, 200) ORDER BY id"

func wantThreeRowsToStand(t *testing.T, sites ...*site) {
	t.Helper()
	settle(sites...)
	wantRowsOnAll(sites, threeRows, "1|meanwhile", "200|meanwhile")
	wantRowsOnAll(sites, "SELECT count(*) FROM t", "100")
}

func TestCase32_ARebuildInOneLongTransactionUndoesNoWrite(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		withAndWithoutVersions(t, postgres, engine, func(t *testing.T, a, b *site) {
			rebuild := a.openTransaction(copyOfT)
			writeThreeRows(t, b, a)
			_, err := rebuild.Exec(copyToT)
			testkit.Check(t, err)
			testkit.Check(t, rebuild.Commit())
			wantThreeRowsToStand(t, a, b)
			if losers := b.conflicts().Conflicts; len(losers) != 3 {
				t.Errorf("the conflict log has %+v, want what the copy had of the three rows", losers)
			}
		})
	})
}

func TestCase32_OtherWaysToRebuild(t *testing.T) {
	const remake = "DROP TABLE t; CREATE TABLE t(id INTEGER PRIMARY KEY, v TEXT%s); INSERT INTO t(id, v) SELECT * FROM saved; DROP TABLE saved"
	for name, way := range map[string]struct {
		copy, swap   string
		stop, purged bool
	}{
		"through a temporary table":  {copy: "CREATE TEMP TABLE saved AS SELECT * FROM t", swap: fmt.Sprintf(remake, "")},
		"with a new column":          {copy: "CREATE TABLE saved AS SELECT * FROM t", swap: fmt.Sprintf(remake, ", n INTEGER")},
		"with the sidecar stopped":   {copy: copyOfT, swap: copyToT, stop: true},
		"with the tombstone purged ": {copy: copyOfT, swap: copyToT, purged: true},
	} {
		t.Run(name, func(t *testing.T) {
			engines(t, func(t *testing.T, engine lab.Engine) {
				a, b := newSite(t, "a", engine, tableT), newSite(t, "b", sqlite, tableT)
				a.fill(1, 100)
				startLine(a, b)
				session, err := a.db.Conn(t.Context())
				testkit.Check(t, err)
				defer session.Close()
				_, err = session.ExecContext(t.Context(), way.copy)
				testkit.Check(t, err)
				writeThreeRows(t, b, a)
				settle(a, b)
				if way.purged {
					purge(t, 1, a, b)
				}
				if way.stop {
					a.stop()
				}
				_, err = session.ExecContext(t.Context(), "BEGIN; "+way.swap+"; COMMIT")
				testkit.Check(t, err)
				if way.stop {
					a.start()
				}
				wantThreeRowsToStand(t, a, b)
			})
		})
	}
}

// No row can arrive while the sidecar is stopped, so what differs then was written on purpose.
func TestWritesAfterARebuildWithTheSidecarStoppedReplicate(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, postgres, tableT)
	b.fill(1, 100)
	b.exec("UPDATE t SET v = 'by b' WHERE id < 3")
	settle(a, b)
	a.stop()
	a.exec(rebuildOfT + "; UPDATE t SET v = 'meanwhile' WHERE id = 1; DELETE FROM t WHERE id = 2; INSERT INTO t VALUES (200, 'meanwhile')")
	a.start()
	wantThreeRowsToStand(t, a, b)
	wantLosers(t, b, "v", "by b", "by b")
}

func TestRebuildThatFillsNullsKeepsItsValues(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, sqlite, tableT)
	b.exec("INSERT INTO t VALUES (1, NULL)")
	settle(a, b)
	a.exec("BEGIN; CREATE TABLE t2(id INTEGER PRIMARY KEY, v TEXT NOT NULL); INSERT INTO t2 SELECT id, coalesce(v, 'filled') FROM t; " + copyToT + "; COMMIT")
	settle(a, b)
	wantRowsOnAll([]*site{a, b}, allOfT, "1|filled")
	awaitNoProblems(a, b)
}

// purge runs the purge on each site, and demands that it drops so many tombstones.
func purge(t *testing.T, tombstones int, sites ...*site) {
	t.Helper()
	for _, s := range sites {
		s.cli("sync", "purge")
		awaitLog(t, s, fmt.Sprintf("tombstones=%d ", tombstones))
	}
}

func TestCase33_ABackupsLogIsDrainedAgainAfterAPurge(t *testing.T) {
	pairings(t, func(t *testing.T, a, b *site) {
		a.fill(1, 10)
		settle(a, b)
		a.stop()
		a.fill(11, 20) // these are in the backup's log
		backup := a.takeBackup()
		a.start()
		settle(a, b)
		b.exec("DELETE FROM t")
		settle(a, b)
		purge(t, 20, a, b)
		a.stop()
		a.putBack(backup)
		wantRows(t, a, "SELECT count(*) FROM t", "20")
		a.exec("INSERT INTO t VALUES (21, 'after the restore')")
		a.start()
		settle(a, b)
		wantRowsOnAll([]*site{a, b}, allOfT, "21|after the restore")
	})
}

func TestCase34_ALateJoinerBringsNoDeletedRowBack(t *testing.T) {
	enginePairs(t, func(t *testing.T, first, second lab.Engine) {
		const rows = "INSERT INTO t VALUES (1, 'deleted'), (2, 'stays')"
		a, b, c := newSite(t, "a", first, tableT, rows), newSite(t, "b", second, tableT, rows), newSite(t, "c", second, tableT, rows)
		c.exec("INSERT INTO t VALUES (3, 'only on c')")
		startLine(a, b)
		a.exec("DELETE FROM t WHERE id = 1")
		settle(a, b)
		purge(t, 1, a, b)
		// The late joiner meets a node that never had the tombstone.
		relay := newSite(t, "relay", first)
		link(relay, b)
		relay.start()
		settle(relay)
		link(c, relay)
		c.start()
		settle(c, a)
		wantRowsOnAll([]*site{a, b, relay, c}, allOfT, "2|stays", "3|only on c")
		wantLosers(t, a, "v", "deleted")
	})
}

func TestAnOlderWriteFromBeyondTheHorizonBringsNoRowBack(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		a, b := newSite(t, "a", sqlite, tableT), newSite(t, "b", engine, tableT)
		a.Config = "tombstone_horizon: 1ms"
		startLine(a, b)
		b.exec("INSERT INTO t VALUES (1, 'first')")
		settle(a, b)
		b.stop()
		b.exec("UPDATE t SET v = 'older than the delete'; INSERT INTO t VALUES (2, 'new')")
		tick()
		a.exec("DELETE FROM t")
		settle(a)
		purge(t, 1, a)
		b.start()
		settle(a, b)
		wantRowsOnAll([]*site{a, b}, allOfT, "2|new")
		wantLosers(t, b, "v", "older than the delete")
	})
}

func TestCase36_ALoggedDeleteStands(t *testing.T) {
	for name, loseTriggers := range map[string]func(*site){
		"a move by dump": func(s *site) { s.putBack(s.takeBackup()) },
		"a rebuild":      func(s *site) { s.exec(rebuildOfT) },
	} {
		t.Run(name, func(t *testing.T) {
			engines(t, func(t *testing.T, engine lab.Engine) {
				withAndWithoutVersions(t, engine, sqlite, func(t *testing.T, a, b *site) {
					a.stop()
					a.exec("DELETE FROM t")
					loseTriggers(a)
					a.start()
					settle(a, b)
					wantRowsOnAll([]*site{a, b}, allOfT)
				})
			})
		})
	}
}

// partitioned is the table t with a partition for each ten ids.
func partitioned(partitions int, withDefault bool) string {
	schema := tableT + " PARTITION BY RANGE (id)"
	for i := range partitions {
		schema += fmt.Sprintf("; CREATE TABLE t_%d PARTITION OF t FOR VALUES FROM (%d) TO (%d)", i, 10*i, 10*i+10)
	}
	if withDefault {
		schema += "; CREATE TABLE t_rest PARTITION OF t DEFAULT"
	}
	return schema
}

func TestCase37_ADroppedPartitionIsNoDelete(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		partitions  int
		withDefault bool
		drop        string
	}{
		"one of twelve":         {12, false, "DROP TABLE t_0"},
		"detached":              {12, false, "ALTER TABLE t DETACH PARTITION t_0"},
		"with a default":        {3, true, "DROP TABLE t_0"},
		"just after some write": {3, false, "BEGIN; UPDATE t SET v = 'goes' WHERE id = 4; DROP TABLE t_0; COMMIT"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			schema, rows := partitioned(c.partitions, c.withDefault), 10*c.partitions
			a, b := newSite(t, "a", postgres, schema), newSite(t, "b", postgres, schema)
			a.Flags, b.Flags = []string{"--table", "t"}, []string{"--table", "t"}
			a.fill(0, 4) // so that some rows have no version
			startLine(a, b)
			b.fill(5, rows-1)
			settle(a, b)

			a.exec(c.drop)
			settle(a, b)
			if !c.withDefault {
				b.exec("UPDATE t SET v = 'later' WHERE id = 1")
			}
			a.restart()
			settle(a, b)
			a.verified(0, "--repair")
			wantRows(t, a, "SELECT count(*), min(id) FROM t", fmt.Sprintf("%d|10", rows-10))
			wantRows(t, b, "SELECT count(*) FROM t", fmt.Sprint(rows))

			b.exec(c.drop)
			settle(a, b)
			wantRowsOnAll([]*site{a, b}, "SELECT count(*), min(id) FROM t", fmt.Sprintf("%d|10", rows-10))
			awaitNoProblems(a, b)

			// A row that goes missing from another partition is still found.
			a.execUnseen("DELETE FROM t WHERE id = 15")
			b.verified(0, "--repair")
			wantRows(t, a, "SELECT id FROM t WHERE id = 15", "15")
		})
	}
}

func TestCase38_ANewColumnsDefaultIsNoEdit(t *testing.T) {
	enginePairs(t, func(t *testing.T, first, second lab.Engine) {
		a, b := newSite(t, "a", first, tableT), newSite(t, "b", second, tableT)
		a.Config, b.Config = "tables: {t: {merge: column}}", "tables: {t: {merge: column}}"
		a.exec("INSERT INTO t VALUES (1, 'from before')")
		startLine(a, b)
		a.exec("INSERT INTO t VALUES (2, 'written')")
		settle(a, b)
		const addColumn = "ALTER TABLE t ADD COLUMN state TEXT NOT NULL DEFAULT 'new'"
		a.exec(addColumn)
		settle(a, b)
		b.stop()
		b.exec(addColumn)
		cut(a, b)
		a.exec("UPDATE t SET state = 'paid'")
		tick()
		b.exec("UPDATE t SET v = 'by b' WHERE id = 1") // before its sidecar has seen the column
		b.start()
		b.exec("UPDATE t SET v = 'by b' WHERE id = 2")
		heal(a, b)
		settle(a, b)
		wantRowsOnAll([]*site{a, b}, "SELECT * FROM t ORDER BY id", "1|by b|paid", "2|by b|paid")
		wantLosers(t, a, "v")
	})
}
func TestCase39_AParkedRowArrivesOnceItHasAValue(t *testing.T) {
	for name, migration := range map[string]string{
		"by a rebuild": "BEGIN; CREATE TABLE t2(id INTEGER PRIMARY KEY, v TEXT, n INTEGER NOT NULL); INSERT INTO t2 SELECT id, v, 7 FROM t; " + copyToT + "; COMMIT",
		"by a default": "ALTER TABLE t ADD COLUMN n INTEGER NOT NULL DEFAULT 7",
	} {
		t.Run(name, func(t *testing.T) {
			enginePairs(t, func(t *testing.T, first, second lab.Engine) {
				generated := map[lab.Engine]string{sqlite: "INTEGER PRIMARY KEY AUTOINCREMENT", postgres: "serial PRIMARY KEY"}[first]
				a, b := newSite(t, "a", first, "CREATE TABLE t(id "+generated+", v TEXT, n INTEGER NOT NULL)"), newSite(t, "b", second, tableT)
				startLine(a, b)
				b.exec("INSERT INTO t VALUES (1, 'by b')")
				settle(a, b)
				if parked := a.status().Parked; parked != 1 {
					t.Fatalf("a has parked %d rows, want 1", parked)
				}
				a.exec("INSERT INTO t(v, n) VALUES ('by a', 1)")
				settle(a, b)
				b.exec(migration)
				settle(a, b)
				wantRowsOnAll([]*site{a, b}, "SELECT * FROM t ORDER BY id", "1|by b|7", "2|by a|1")
				awaitNoProblems(a, b)
			})
		})
	}
}

func TestRebuildBringsNoRowBackWhoseTombstoneOnlyOneNodeHasPurged(t *testing.T) {
	t.Parallel()
	for _, purger := range []int{0, 1} {
		t.Run(fmt.Sprint("node ", purger), func(t *testing.T) {
			t.Parallel()
			a, b := pair(t, postgres, sqlite, tableT)
			a.fill(1, 100)
			a.exec(copyOfT)
			settle(a, b)
			writeThreeRows(t, b, a)
			settle(a, b)
			purge(t, 1, []*site{a, b}[purger])
			a.exec(copyToT)
			wantThreeRowsToStand(t, a, b)
		})
	}
}

func TestPartitionDroppedFromARestoredDumpIsNoDelete(t *testing.T) {
	t.Parallel()
	a, b := newSite(t, "a", postgres, partitioned(12, false)), newSite(t, "b", sqlite, tableT)
	a.fill(0, 119)
	startLine(a, b)
	a.stop()
	backup := a.takeBackup()
	a.exec("DROP TABLE t")
	a.putBack(backup)
	a.exec("DROP TABLE t_0")
	a.start()
	settle(a, b)
	wantRows(t, a, "SELECT count(*) FROM t", "110")
	wantRows(t, b, "SELECT count(*) FROM t", "120")
}

func TestStaleColumnOfARebuildUndoesNoEdit(t *testing.T) {
	t.Parallel()
	const schema = "CREATE TABLE t(id INTEGER PRIMARY KEY, v TEXT, w TEXT)"
	a, b := newSite(t, "a", postgres, schema), newSite(t, "b", sqlite, schema)
	a.Config, b.Config = "tables: {t: {merge: column}}", "tables: {t: {merge: column}}"
	startLine(a, b)
	a.exec("INSERT INTO t VALUES (1, 'old', 'old'); CREATE TABLE t2(id INTEGER PRIMARY KEY, v TEXT, w TEXT); INSERT INTO t2 SELECT * FROM t")
	settle(a, b)
	b.exec("UPDATE t SET v = 'after the copy'")
	settle(a, b)
	cut(a, b)
	a.exec(copyToT)
	b.exec("UPDATE t SET w = 'after the swap'")
	settle(a)
	heal(a, b)
	settle(a, b)
	wantRowsOnAll([]*site{a, b}, "SELECT * FROM t", "1|after the copy|after the swap")
}

func TestInsertInsideARebuildIsNotSilentlyOverwritten(t *testing.T) {
	t.Parallel()
	a, b := newSite(t, "a", sqlite, tableT), newSite(t, "b", sqlite, tableT)
	a.fill(1, 3)
	startLine(a, b)
	cut(a, b)
	a.exec("BEGIN; " + rebuildOfT + "; INSERT INTO t VALUES (4, 'unlogged'); COMMIT")
	settle(a)
	b.exec("INSERT INTO t VALUES (4, 'by b')")
	heal(a, b)
	settle(a, b)
	wantRowsOnAll([]*site{a, b}, "SELECT v FROM t WHERE id = 4", "by b")
	wantLosers(t, b, "v", "unlogged")
}

func TestRebuildInTheMiddleWaitsForTheNodeThatHasTheRows(t *testing.T) {
	t.Parallel()
	a, b, c := newSite(t, "a", sqlite, tableT), newSite(t, "b", postgres, tableT), newSite(t, "c", sqlite, tableT)
	startLine(a, b, c)
	b.fill(1, 100)
	settle(a, b, c)
	cut(b, c)
	b.exec(copyOfT)
	writeThreeRows(t, a, b)
	a.exec("INSERT INTO t VALUES (300, 'by a')")
	settle(a, b)
	cut(a, b)
	b.exec(copyToT)
	settle(b)
	heal(b, c)
	settle(b, c)
	wantText(t, fmt.Sprint(b.status().Problems), "cannot be recovered yet", "that a may have")
	// c's vector covers a's insert, though b could not send it.
	c.exec("INSERT INTO t VALUES (300, 'by c')")
	settle(b, c)
	heal(a, b)
	awaitRows(t, a, "SELECT v FROM t WHERE id = 300", "by c")
	c.exec("DELETE FROM t WHERE id = 300")
	wantThreeRowsToStand(t, a, b, c)
	wantText(t, c.cli("conflicts"), `"by a"`)
}

func TestPartitionThatComesBackIsBroughtUpToDate(t *testing.T) {
	t.Parallel()
	const bounds = " FOR VALUES FROM (0) TO (10)"
	for name, steps := range map[string][2]string{
		"attached again": {"ALTER TABLE t DETACH PARTITION t_0", "ALTER TABLE t ATTACH PARTITION t_0" + bounds},
		"made again":     {"SELECT", "DROP TABLE t_0; CREATE TABLE t_0 PARTITION OF t" + bounds},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := newSite(t, "a", postgres, partitioned(12, false)), newSite(t, "b", sqlite, tableT)
			a.Flags = []string{"--table", "t"}
			startLine(a, b)
			a.fill(0, 119)
			settle(a, b)
			a.exec(steps[0])
			settle(a, b)
			b.exec("UPDATE t SET v = 'meanwhile' WHERE id = 1; DELETE FROM t WHERE id = 2")
			settle(a, b)
			a.exec(steps[1])
			settle(a, b)
			wantRowsOnAll([]*site{a, b}, threeRows, "1|meanwhile")
			wantRowsOnAll([]*site{a, b}, "SELECT count(*) FROM t", "119")
		})
	}
}

func TestSQLiteMigrationThatRebuildsAndChangesRowsReplicates(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, sqlite, tableT+"; CREATE TABLE obsolete(id INTEGER PRIMARY KEY)")
	b.exec("INSERT INTO t VALUES (1, 'one')")
	settle(a, b)
	a.exec("BEGIN; " + rebuildOfT + "; DROP TABLE obsolete; UPDATE t SET v = upper(v); COMMIT")
	settle(a, b)
	wantRowsOnAll([]*site{a, b}, allOfT, "1|ONE")
}

func TestRebuildThatRenamesAColumnKeepsItsValues(t *testing.T) {
	t.Parallel()
	a, b := pair(t, postgres, sqlite, tableT)
	a.fill(1, 100)
	a.exec("CREATE TABLE t2(id INTEGER PRIMARY KEY, w TEXT); INSERT INTO t2 SELECT * FROM t")
	settle(a, b)
	writeThreeRows(t, b, a)
	a.exec(copyToT)
	settle(a, b)
	wantRows(t, a, "SELECT id, w FROM t WHERE id IN (1, 2, 200) ORDER BY id", "1|meanwhile", "200|meanwhile")
}

func TestKeyThatIsUsedAgainAfterItsDeleteOutlastsAPurge(t *testing.T) {
	t.Parallel()
	a, b := newSite(t, "a", sqlite, tableT), newSite(t, "b", sqlite, tableT)
	a.Config = "tombstone_horizon: 1ms"
	startLine(a, b)
	a.fill(1, 2)
	a.exec("DELETE FROM t WHERE id = 1")
	settle(a, b)
	b.stop()
	b.exec("INSERT INTO t VALUES (1, 'again')")
	tick()
	a.exec("DELETE FROM t WHERE id = 2")
	settle(a)
	purge(t, 2, a)
	b.start()
	settle(a, b)
	wantRowsOnAll([]*site{a, b}, allOfT, "1|again")
}

func TestValueThatANewColumnRefusesIsParkedAndNotLost(t *testing.T) {
	pairings(t, func(t *testing.T, a, b *site) {
		a.exec("ALTER TABLE t ADD COLUMN n INTEGER")
		a.exec("INSERT INTO t VALUES (1, 'one', -5)")
		settle(a, b)
		b.exec("ALTER TABLE t ADD COLUMN n INTEGER CHECK (n > 0)")
		settle(a, b)
		if parked := b.status().Parked; parked != 1 {
			t.Fatalf("b has parked %d rows, want 1", parked)
		}
		b.exec("UPDATE t SET v = 'by b'")
		settle(a, b)
		wantRowsOnAll([]*site{a, b}, "SELECT * FROM t", "1|by b|NULL")
		wantLosers(t, a, "n", "-5")
	})
}
