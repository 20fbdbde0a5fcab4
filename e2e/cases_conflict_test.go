package e2e

import (
	"testing"

	"github.com/rowcast/rowcast/internal/testkit"
)

// Case 5 needs control over the order of arrival: see sidecar/internal/simtest/cases.

func TestCase04_ReinsertAfterDelete(t *testing.T) {
	pairings(t, func(t *testing.T, a, b *site) {
		a.exec("INSERT INTO t VALUES (1, 'first'), (2, 'first')")
		awaitRows(t, b, allOfT, "1|first", "2|first")
		b.exec("DELETE FROM t WHERE id = 1")
		awaitRows(t, a, allOfT, "2|first")
		a.exec("INSERT INTO t VALUES (1, 'again')")
		testkit.Check(t, b.openTransaction("DELETE FROM t WHERE id = 2; INSERT INTO t VALUES (2, 'again')").Commit())
		settle(a)
		wantRowsOnAll([]*site{a, b}, allOfT, "1|again", "2|again")
		wantLosers(t, a, "v")
	})
}

func TestCase06_TheWriteMadeLaterWins(t *testing.T) {
	pairings(t, func(t *testing.T, a, b *site) {
		a.fill(1, 2)
		settle(a)
		cut(a, b)
		a.stop()
		a.inTurn("UPDATE t SET v = 'a1' WHERE id = 1")
		b.inTurn("UPDATE t SET v = 'b1' WHERE id = 1")
		b.inTurn("UPDATE t SET v = 'b2' WHERE id = 2")
		a.inTurn("UPDATE t SET v = 'a2' WHERE id = 2")
		eventually(t, func() error { return unless(b.status().RowsCaptured == 2, "b has not read its log") })
		a.start()
		heal(a, b)
		settle(b)
		wantRowsOnAll([]*site{a, b}, allOfT, "1|b1", "2|a2")
		wantLosers(t, a, "v", "a1", "b2")
		wantLosers(t, b, "v", "a1", "b2")
	})
}

func TestCase07_UpdateAgainstDelete(t *testing.T) {
	pairingsOf(t, "CREATE TABLE t(id INTEGER PRIMARY KEY, v TEXT, kept TEXT)", func(t *testing.T, a, b *site) {
		a.exec("INSERT INTO t VALUES (1, 'old', 'one'), (2, 'old', 'two')")
		settle(a)
		cut(a, b)
		a.inTurn("UPDATE t SET v = 'before the delete' WHERE id = 1")
		b.inTurn("DELETE FROM t")
		a.inTurn("UPDATE t SET v = 'after the delete' WHERE id = 2")
		heal(a, b)
		settle(b)
		wantRowsOnAll([]*site{a, b}, "SELECT * FROM t", "2|after the delete|two")
		wantLosers(t, b, "v", "before the delete", "deleted")
	})
}
