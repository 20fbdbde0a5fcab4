package e2e

import (
	"fmt"
	"sync"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

func TestCase01_CommitsOutOfOrder(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		a, b := pair(t, postgres, engine, tableT)
		early := a.openTransaction("INSERT INTO t VALUES (1, 'committed last')")
		a.exec("INSERT INTO t VALUES (2, 'committed first')")
		awaitRows(t, b, allOfT, "2|committed first")
		testkit.Check(t, early.Commit())
		awaitRows(t, b, allOfT, "1|committed last", "2|committed first")

		var writers sync.WaitGroup
		for writer := 1; writer <= 50; writer++ {
			writers.Go(func() {
				conn, err := a.db.Conn(t.Context())
				for n := 0; n < 6 && err == nil; n++ {
					end := []string{"COMMIT", "COMMIT", "ROLLBACK"}[(writer+n)%3]
					_, err = conn.ExecContext(t.Context(), fmt.Sprintf(
						"BEGIN; INSERT INTO t VALUES (%d, '%s'); SELECT pg_sleep(random() / 50); %[2]s", writer*100+n, end))
				}
				if err != nil {
					t.Error(err)
					return
				}
				conn.Close()
			})
		}
		writers.Wait()
		settle(a)
		wantRows(t, b, "SELECT v, count(*) FROM t WHERE id > 2 GROUP BY v", "COMMIT|200")
		wantEqual(t, "t", a, b)
	})
}

func TestCase02_AStoppedNodeMissesNothing(t *testing.T) {
	enginePairs(t, func(t *testing.T, first, second lab.Engine) {
		a, b, c := newSite(t, "a", first, tableT), newSite(t, "b", second, tableT), newSite(t, "c", first, tableT)
		a.fill(1, 2)
		startLine(a, b, c)
		c.stop()
		a.fill(101, 200)
		a.exec("DELETE FROM t WHERE id = 1")
		awaitRows(t, b, "SELECT count(*), min(id) FROM t", "101|2")
		b.restart()
		b.restart()
		for _, s := range []*site{a, b} {
			s.cli("sync", "purge")
			eventually(t, func() error { return unless(s.status().Backlog == 0, "%s has not emptied its log", s.Name) })
		}
		a.stop()
		c.start()
		awaitRows(t, c, "SELECT count(*), min(id) FROM t", "101|2")
		wantEqual(t, "t", a, b, c)
	})
}
