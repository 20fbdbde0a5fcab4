package e2e

import (
	"fmt"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

func TestCase09_OneRowClashesWithTwo(t *testing.T) {
	pairingsOf(t, "CREATE TABLE seat(id INTEGER PRIMARY KEY, code TEXT UNIQUE, badge TEXT UNIQUE)", func(t *testing.T, a, b *site) {
		cut(a, b)
		b.inTurn("INSERT INTO seat VALUES (1, 'c1', 'b1'), (2, 'c2', 'b2')")
		a.inTurn("INSERT INTO seat VALUES (3, 'c1', 'b2')")
		heal(a, b)
		settle(b)
		wantRowsOnAll([]*site{a, b}, "SELECT * FROM seat", "3|c1|b2")
		wantLosers(t, a, "id", "1", "2")
		wantLosers(t, b, "id", "1", "2")
	})
}

func TestCase10_UniqueValuesAreSwapped(t *testing.T) {
	enginePairs(t, func(t *testing.T, first, second lab.Engine) {
		schema := func(engine lab.Engine) string {
			return fmt.Sprintf(`CREATE TABLE q(id INTEGER PRIMARY KEY, pos INTEGER UNIQUE);
				CREATE TABLE late(id INTEGER PRIMARY KEY, pos INTEGER UNIQUE %s)`,
				map[lab.Engine]string{postgres: "DEFERRABLE INITIALLY DEFERRED"}[engine])
		}
		a, b := newSite(t, "a", first, schema(first)), newSite(t, "b", second, schema(second))
		a.exec("INSERT INTO q VALUES (1, 1), (2, 2); INSERT INTO late VALUES (1, 1), (2, 2)")
		startLine(a, b)
		for _, table := range []string{"q", "late"} {
			swap := fmt.Sprintf("UPDATE %s SET pos = -pos; UPDATE %[1]s SET pos = 3 + pos", table)
			if first == postgres && table == "late" {
				swap = "UPDATE late SET pos = 3 - pos"
			}
			testkit.Check(t, a.openTransaction(swap).Commit())
			awaitRows(t, b, "SELECT * FROM "+table+" ORDER BY id", "1|2", "2|1")
		}
		wantLosers(t, b, "id")

		// PostgreSQL does not check a deferrable key for rowcast, so a true clash must not slip by.
		cut(a, b)
		a.inTurn("INSERT INTO late VALUES (3, 9)")
		b.inTurn("INSERT INTO late VALUES (4, 9)")
		heal(a, b)
		settle(b)
		wantRowsOnAll([]*site{a, b}, "SELECT * FROM late ORDER BY id", "1|2", "2|1", "4|9")
		wantLosers(t, a, "id", "3")
	})
}
