package e2e

import (
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
)

// These migrations change rows as well as the schema, and are run on one node at a time.

func TestBackfilledColumnIsNotTakenForARename(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, sqlite, "CREATE TABLE t(id INTEGER PRIMARY KEY, price INTEGER)")
	a.exec("INSERT INTO t VALUES (1, 1), (2, 2), (3, NULL)")
	settle(a)
	const toCents = `BEGIN; ALTER TABLE t ADD COLUMN cents INTEGER;
		UPDATE t SET cents = price * 100 WHERE price IS NOT NULL; ALTER TABLE t DROP COLUMN price; COMMIT`
	a.exec(toCents)
	settle(a)
	awaitRows(t, b, "SELECT * FROM t ORDER BY id", "1|1", "2|2", "3|NULL")
	b.exec(toCents)
	settle(a)
	for _, s := range []*site{a, b} {
		awaitRows(t, s, "SELECT * FROM t ORDER BY id", "1|100", "2|200", "3|NULL")
	}
}

func TestLoosenedUniqueIndexErasesNoRow(t *testing.T) {
	enginePairs(t, func(t *testing.T, first, second lab.Engine) {
		a, b := pair(t, first, second, "CREATE TABLE t(id INTEGER PRIMARY KEY, email TEXT, org INTEGER); CREATE UNIQUE INDEX strict ON t(email)")
		a.exec("INSERT INTO t VALUES (1, 'ann', 1)")
		b.exec("INSERT INTO t VALUES (2, 'bob', 1)")
		settle(a)

		const loosen = "DROP INDEX strict; CREATE UNIQUE INDEX loose ON t(org, email)"
		const ids = "SELECT id FROM t ORDER BY id"
		a.exec(loosen)
		settle(a)
		a.exec("INSERT INTO t VALUES (3, 'ann', 2), (4, 'bob', 2), (5, 'cy', 2)")
		settle(a)
		wantRows(t, b, ids, "1", "2", "5")

		// Any change to the table makes a node try its parked rows again.
		b.exec("ALTER TABLE t ADD COLUMN note TEXT")
		settle(a)
		b.exec(loosen)
		settle(a)
		for _, s := range []*site{a, b} {
			awaitRows(t, s, ids, "1", "2", "3", "4", "5")
		}
	})
}

func TestDuplicateThatARebuildRemovedErasesNoRow(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, sqlite, tableT)
	a.exec("INSERT INTO t VALUES (1, 'ann'), (2, 'bob'), (3, 'cy')")
	settle(a)
	a.exec("INSERT INTO t VALUES (4, 'ann')")
	settle(a)
	a.exec(`BEGIN; CREATE TABLE t_new(id INTEGER PRIMARY KEY, v TEXT UNIQUE); INSERT INTO t_new SELECT * FROM t WHERE id < 4;
		DROP TABLE t; ALTER TABLE t_new RENAME TO t; COMMIT`)
	settle(a)
	wantRows(t, a, allOfT, "1|ann", "2|bob", "3|cy")
	wantRows(t, b, "SELECT v FROM t WHERE id = 1", "ann")
}
