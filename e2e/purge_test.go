package e2e

import (
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
)

// awaitPurgeRun waits for a purge that begins after now.
func awaitPurgeRun(t testing.TB, s *site) {
	t.Helper()
	for range 2 {
		since := time.Now()
		eventually(t, func() error {
			for _, job := range s.status().Schedules {
				if job.Name == "purge" && job.Last.After(since) && job.Error == "" {
					return nil
				}
			}
			return unless(false, "%s has run no purge", s.Name)
		})
	}
}

func TestTombstonesArePurgedOnceEveryMemberHasThem(t *testing.T) {
	t.Parallel()
	a, b := newSite(t, "a", sqlite, tableT), newSite(t, "b", postgres, tableT)
	a.Config = `schedule: {purge: "@every 1s"}`
	startLine(a, b)
	a.fill(1, 50)
	settle(a, b)
	cut(a, b)
	a.exec("DELETE FROM t WHERE id > 10")
	awaitPurgeRun(t, a)
	if hasText(a.Log(), []string{"tombstones=40"}) == nil {
		t.Fatal("a purged tombstones that b lacks")
	}
	heal(a, b)
	awaitLog(t, a, "tombstones=40")
	wantRows(t, b, "SELECT count(*) FROM t", "10")

	// b has kept its tombstone, and must lose to the new row.
	a.exec("INSERT INTO t VALUES (20, 'again')")
	awaitRows(t, b, "SELECT v FROM t WHERE id = 20", "again")
	// A deleted row that comes back unseen where the tombstone is gone is a new row.
	a.execUnseen("INSERT INTO t VALUES (30, 'unseen')")
	b.verified(0, "--repair")
	wantRows(t, b, "SELECT v FROM t WHERE id = 30", "unseen")
}

func TestReturnFromBeyondTheHorizon(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		a, b := newSite(t, "a", sqlite, tableT), newSite(t, "b", engine, tableT)
		a.Config = "tombstone_horizon: 1ms\nschedule: {purge: \"@every 1s\"}"
		a.exec("INSERT INTO t VALUES (1, 'old'), (2, 'old')")
		startLine(a, b)
		b.exec("INSERT INTO t VALUES (3, 'b'), (4, 'b')")
		settle(a, b)
		b.stop()
		b.exec("INSERT INTO t VALUES (5, 'while away'); UPDATE t SET v = 'while away' WHERE id = 4")
		a.exec("DELETE FROM t WHERE id IN (1, 3); INSERT INTO t VALUES (6, 'a')")
		awaitLog(t, a, "tombstones=2")
		b.start()
		settle(a, b)
		wantVerifiedEqual(t, a)
		wantRows(t, a, allOfT, "2|old", "4|while away", "5|while away", "6|a")
		wantEqual(t, "t", a, b)
	})
}

func TestConflictsExpireAndParkedRowsStay(t *testing.T) {
	t.Parallel()
	a := newSite(t, "a", sqlite, "CREATE TABLE t(id INTEGER PRIMARY KEY, v TEXT CHECK (v <> 'bad'))", "INSERT INTO t VALUES (1, 'a')")
	b := newSite(t, "b", sqlite, tableT, "INSERT INTO t VALUES (1, 'b'), (2, 'bad')")
	a.Config = "conflict_retention: 1ms\nschedule: {purge: \"@every 1s\"}"
	startLine(a, b)
	awaitLog(t, a, "conflicts=1")
	eventually(t, func() error { return unless(b.status().Conflicts == 0, "b still has the conflict") })
	if parked := a.status().Parked; parked != 1 {
		t.Errorf("%d parked rows, want 1", parked)
	}
}
