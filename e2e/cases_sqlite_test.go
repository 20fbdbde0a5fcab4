package e2e

import (
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
)

const sessionTable = "CREATE TABLE s(token TEXT PRIMARY KEY, usr TEXT UNIQUE)"

func TestCase35_ReplaceDisplacesARow(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		a, b := pair(t, sqlite, engine, sessionTable)
		a.exec("INSERT INTO s VALUES ('t1', 'ann'), ('t3', 'bob'), ('t4', 'cy')")
		settle(a, b)

		cut(a, b)
		a.exec("INSERT OR REPLACE INTO s VALUES ('t2', 'ann')")
		a.exec("DELETE FROM s WHERE token = 't2'")
		a.stop()
		a.exec("UPDATE OR REPLACE s SET usr = 'bob' WHERE token = 't4'")
		a.exec("DELETE FROM s")
		a.start()
		heal(a, b)
		settle(a, b)
		wantRowsOnAll([]*site{a, b}, "SELECT * FROM s")
		wantLosers(t, b, "token")
	})
}

func TestCase35_IgnoredInsertIsNoWrite(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, sqlite, sessionTable)
	a.exec("INSERT INTO s VALUES ('t1', 'ann')")
	settle(a, b)

	cut(a, b)
	b.inTurn("UPDATE s SET usr = 'anna'")
	a.inTurn("INSERT OR IGNORE INTO s VALUES ('t2', 'ann')")
	eventually(t, func() error { return unless(a.status().Backlog == 0, "the log keeps the ignored insert") })
	heal(a, b)
	settle(a, b)
	wantRowsOnAll([]*site{a, b}, "SELECT * FROM s", "t1|anna")
	wantLosers(t, a, "token")
}

func TestCase67_KeyColumnIsDropped(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, sqlite, "CREATE TABLE m(x INT NOT NULL, y INT NOT NULL, v TEXT); CREATE UNIQUE INDEX xy ON m(x, y)")
	a.exec("INSERT INTO m VALUES (1, 1, 'before')")
	settle(a, b)
	for _, s := range []*site{a, b} {
		check(t, s.openTransaction("DROP INDEX xy; ALTER TABLE m DROP COLUMN y; CREATE UNIQUE INDEX x ON m(x)").Commit())
	}
	a.exec("INSERT INTO m VALUES (2, 'after')")
	awaitRows(t, b, "SELECT * FROM m ORDER BY x", "1|before", "2|after")
}
