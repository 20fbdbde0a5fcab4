package e2e

import (
	"fmt"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

// wantModestMemory checks the peak of each sidecar, at full size only: the race detector multiplies it.
func wantModestMemory(sites ...*site) {
	for _, s := range sites {
		peak := s.Usage().PeakRSSBytes
		s.t.Logf("%s peaked at %d MB", s.Name, peak/1e6)
		if fullSize && peak >= 256e6 {
			s.t.Errorf("%s took over 256 MB", s.Name)
		}
	}
}

func TestCase26_AMillionRowsComeAndGo(t *testing.T) {
	pairings(t, func(t *testing.T, a, b *site) {
		rows := sized(10_000, 1_000_000)
		if a.engine == postgres && b.engine == sqlite {
			rows = max(rows, 260_000) // more than a whole cut
		}
		a.fill(1, rows)
		awaitRows(t, b, fmt.Sprint("SELECT id FROM t WHERE id = ", rows), fmt.Sprint(rows))
		awaitRows(t, b, "SELECT count(*) FROM t", fmt.Sprint(rows))
		a.exec("DELETE FROM t")
		a.exec("INSERT INTO t VALUES (0, 'marker')")
		awaitRows(t, b, "SELECT v FROM t WHERE id = 0", "marker")
		settle(a)
		wantRows(t, b, allOfT, "0|marker")
		wantModestMemory(a, b)

		value := noise(sized(3_000_000, 50_000_000))
		a.exec("INSERT INTO t VALUES (1, $1)", value)
		awaitRows(t, b, "SELECT count(*) FROM t", "2")
		if b.rows("SELECT v FROM t WHERE id = 1")[0] != value {
			t.Error("the large value has changed")
		}
		t.Logf("with the large value: a %d MB, b %d MB", a.Usage().PeakRSSBytes/1e6, b.Usage().PeakRSSBytes/1e6)
	})
}

// updateOften updates row 1 of t, each time in a statement of its own.
func (s *site) updateOften(times int) {
	s.t.Helper()
	const batch = 1000
	for range times / batch {
		if s.engine == postgres {
			s.exec(fmt.Sprintf("DO 'BEGIN FOR i IN 1..%d LOOP UPDATE t SET v = i WHERE id = 1; END LOOP; END'", batch))
			continue
		}
		tx := s.openTransaction("SELECT 1")
		for i := range batch {
			_, err := tx.Exec("UPDATE t SET v = $1 WHERE id = 1", i)
			testkit.Check(s.t, err)
		}
		testkit.Check(s.t, tx.Commit())
	}
}

func TestCase27_TheLogEmptiesAndUninstallLeavesNothing(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		updates := sized(3000, 500_000)
		a, b := pair(t, engine, sqlite, tableT)
		a.fill(1, 1)
		b.stop()
		a.cli("members", "remove", "b")
		log := map[lab.Engine]string{
			sqlite:   "SELECT count(*) FROM _rowcast_changes WHERE tbl <> 0",
			postgres: "SELECT count(*) FROM rowcast.changes",
		}[engine]
		a.updateOften(updates)
		awaitRows(t, a, log, "0")
		a.stop()
		a.updateOften(updates)
		wantRows(t, a, log, fmt.Sprint(updates))
		a.start()
		awaitRows(t, a, log, "0")
		if backlog := a.status().Backlog; backlog != 0 {
			t.Errorf("the status has a backlog of %d, want 0", backlog)
		}
		wantModestMemory(a)

		a.stop()
		if result := rowcast(t, "uninstall", "--yes", "--db", a.DB); result.Code != 0 {
			t.Fatal(result.Stderr)
		}
		wantRows(t, a, map[lab.Engine]string{
			sqlite: "SELECT name FROM sqlite_master WHERE name <> 't'",
			postgres: `SELECT nspname::text FROM pg_namespace WHERE nspname = 'rowcast'
				UNION ALL SELECT tgname::text FROM pg_trigger WHERE tgrelid = 't'::regclass`,
		}[engine])
		wantRows(t, a, "SELECT id FROM t", "1")
	})
}
