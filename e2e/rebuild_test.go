package e2e

import (
	"fmt"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
)

// The table is renamed, created again and filled from the old one, while a peer writes.
func TestMigrationThatRenamesATableAside(t *testing.T) {
	for _, sidecar := range []string{"down", "watching"} {
		t.Run(sidecar, func(t *testing.T) {
			engines(t, func(t *testing.T, engine lab.Engine) {
				a, b := pair(t, engine, sqlite, tableT)
				b.fill(1, 4)
				settle(b)
				// The second time, rowcast knows the old table's name from the first.
				for round, dropLater := range []bool{true, false} {
					step := func(statement string) {
						a.exec(statement)
						if a.Running() {
							settle(a)
						}
					}
					if sidecar == "down" {
						a.stop()
					}
					step("ALTER TABLE t RENAME TO t_old")
					b.exec("UPDATE t SET v = $1 WHERE id = 3", fmt.Sprint("round ", round))
					b.exec("DELETE FROM t WHERE id = $1", 1+round)
					step(tableT)
					step("INSERT INTO t SELECT * FROM t_old")
					if !dropLater {
						step("DROP TABLE t_old")
					}
					if sidecar == "down" {
						a.start()
					}
					awaitRows(t, a, "SELECT v FROM t WHERE id = 3", fmt.Sprint("round ", round))
					step("DROP TABLE IF EXISTS t_old")
					step(fmt.Sprintf("UPDATE t SET v = 'after %d' WHERE id = 4", round))
					wantRows(t, b, "SELECT v FROM t WHERE id = 4", fmt.Sprint("after ", round))
				}
				wantRowsOnAll([]*site{a, b}, allOfT, "3|round 1", "4|after 1")
				wantLosers(t, b, "v")
			})
		})
	}
}

func TestMigrationOfAKeysTypeKeepsDeletes(t *testing.T) {
	for _, c := range []struct{ from, to, key string }{
		{"text", "uuid", "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a1%d'"},
		{"bigint", "numeric", "%d"},
		{"text", "date", "'2031-01-0%d'"},
	} {
		t.Run(c.from+" to "+c.to, func(t *testing.T) {
			engines(t, func(t *testing.T, engine lab.Engine) {
				a, b := pair(t, engine, engine, "CREATE TABLE t(id "+c.from+" PRIMARY KEY, v TEXT)")
				a.exec(fmt.Sprintf("INSERT INTO t VALUES ("+c.key+", 'deleted'), ("+c.key+", 'old')", 1, 2))
				settle(a)
				cut(a, b)
				a.exec("DELETE FROM t WHERE v = 'deleted'; UPDATE t SET v = 'new'")
				settle(a)
				retype := migration{table: "t", change: "ALTER TABLE @ ALTER COLUMN id TYPE " + c.to + " USING id::" + c.to}
				if engine == sqlite {
					retype.change = rebuildAs("id " + c.to + " PRIMARY KEY, v TEXT")
				}
				for _, s := range []*site{a, b} {
					retype.run(s, retype.change)
					settle(s)
				}
				heal(a, b)
				settle(a, b)
				wantRowsOnAll([]*site{a, b}, "SELECT v FROM t", "new")
				// b's rows were replaced while its triggers were gone, and their new type keeps it from
				// checking them against their hashes. So it may keep them in the log, but nothing else.
				for _, c := range a.conflicts().Conflicts {
					if v, _ := c.Loser.Row.Get("v"); string(v.Bytes) != "old" && string(v.Bytes) != "deleted" {
						t.Errorf("a write of a's is in the conflict log: %s", c.Loser.Row)
					}
				}
			})
		})
	}
}

// The node with the new column hears only the last of two writes, which does not carry that column.
func TestMigrationLeavesNoValueOnOneNodeAlone(t *testing.T) {
	pairings(t, func(t *testing.T, a, b *site) {
		const addColumn = "ALTER TABLE t ADD COLUMN c TEXT"
		a.exec(addColumn)
		a.exec("INSERT INTO t VALUES (1, 'first', 'left over')")
		settle(a)
		b.exec("INSERT INTO t VALUES (2, 'other')")
		settle(b)
		cut(a, b)
		for _, statement := range []string{"DELETE FROM t WHERE id = 1", "INSERT INTO t VALUES (1, 'second')"} {
			b.exec(statement)
			settle(b)
		}
		b.restart() // so that it sends the row as it is, not each write
		heal(a, b)
		settle(a, b)
		b.exec(addColumn)
		settle(a, b)
		wantRows(t, a, "SELECT v FROM t ORDER BY id", "second", "other")
		wantEqual(t, "t", a, b)
	})
}

func TestMigrationRolledBackAndRunAgain(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		a, b := pair(t, sqlite, engine, tableT)
		const addColumn = "ALTER TABLE t ADD COLUMN c TEXT"
		for _, statement := range []string{addColumn, "ALTER TABLE t DROP COLUMN c"} {
			for _, s := range []*site{a, b} {
				s.exec(statement)
				settle(s)
			}
		}
		a.exec(addColumn)
		a.exec("INSERT INTO t VALUES (1, 'one', 'kept')")
		settle(a)
		b.exec(addColumn)
		settle(b)
		wantRowsOnAll([]*site{a, b}, "SELECT * FROM t", "1|one|kept")
	})
}

// A delete that is still in the log when its table is rebuilt keeps its time.
func TestDeleteBeforeARebuildStands(t *testing.T) {
	t.Parallel()
	a, b, far := newSite(t, "a", sqlite, tableT), newSite(t, "b", sqlite, tableT), newSite(t, "far", sqlite, tableT)
	startLine(a, b, far)
	b.fill(1, 20)
	settle(b)
	a.stop()
	cut(b, far)
	b.exec("UPDATE t SET v = 'meets the delete' WHERE id = 1")
	far.exec("INSERT INTO t VALUES (0, 'earlier')")
	tick()
	a.exec("INSERT INTO t VALUES (0, 'later'); DELETE FROM t WHERE id <= 1")
	(&migration{table: "t"}).run(a, rebuildAs("id INTEGER PRIMARY KEY, v TEXT"))
	a.start()
	settle(a)
	heal(b, far)
	settle(far, a)
	wantRowsOnAll([]*site{a, b, far}, "SELECT * FROM t WHERE id <= 1")
	wantLosers(t, a, "v", "meets the delete", "earlier")
}
