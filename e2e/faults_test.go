package e2e

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/pgserver"
	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/api"
)

// wantFlowBothWays shows that a pair has recovered, with a row from each under id and the next.
func wantFlowBothWays(a, b *site, id int) {
	a.t.Helper()
	a.fill(id, id)
	b.fill(id+1, id+1)
	for _, s := range []*site{a, b} {
		awaitRows(s.t, s, fmt.Sprintf("SELECT count(*) FROM t WHERE id IN (%d, %d)", id, id+1), "2")
	}
	awaitNoProblems(a, b)
	wantEqual(a.t, "t", a, b)
}

func TestFaultPostgresGoesAway(t *testing.T) {
	t.Parallel()
	server := pgtest.NewServer(t)
	a, b := siteAt(t, "a", server.URL("postgres")), newSite(t, "b", sqlite, tableT)
	// With this, a commit that does not wait for the disk stays in memory for a while.
	a.exec("ALTER SYSTEM SET wal_writer_delay = '10s'")
	a.exec(tableT)
	startLine(a, b)

	dropped := a.rows("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name LIKE 'rowcast%'")
	if len(dropped) == 0 {
		t.Fatal("no connection was dropped")
	}
	awaitLog(t, a, "cannot use the database")
	wantFlowBothWays(a, b, 10)

	a.reconnect(func() {
		testkit.Check(t, server.Stop())
		b.fill(1, 5)
		awaitProblemWith(a, "the database is unavailable", "refused")
		wantCode(t, a, "/readyz", http.StatusServiceUnavailable)
		testkit.Check(t, server.Restart(t.Context()))
	})
	wantFlowBothWays(a, b, 20)
	awaitLog(t, a, "available again")

	// A commit of the sidecar's own may carry the row to the disk first.
	for id := 100; !losesSentCommit(server, a, b, id); id++ {
		if id == 120 {
			t.Fatal("no crash lost a commit")
		}
	}
	wantFlowBothWays(a, b, 30)
}

// losesSentCommit crashes a's server once b has a row, and reports whether a had lost that row.
func losesSentCommit(server *pgserver.Server, a, b *site, id int) bool {
	row := fmt.Sprint("SELECT v FROM t WHERE id = ", id)
	a.exec(fmt.Sprintf("BEGIN; SET LOCAL synchronous_commit = off; INSERT INTO t VALUES (%d, 'sent'); COMMIT", id))
	awaitRows(a.t, b, row, "sent")
	a.Kill()
	a.reconnect(func() {
		testkit.Check(a.t, server.Crash())
		testkit.Check(a.t, server.Restart(a.t.Context()))
	})
	lost := len(a.rows(row)) == 0
	a.start()
	awaitRows(a.t, a, row, "sent")
	settle(a)
	return lost
}

func TestFaultPowerFailsUnderSQLite(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, sqlite, tableT)
	a.fill(1, 3)
	settle(a)
	onDisk, err := os.Stat(a.DB + "-wal")
	testkit.Check(t, err)
	a.exec("INSERT INTO t VALUES (4, 'sent'); DELETE FROM t WHERE id = 1")
	b.exec("INSERT INTO t VALUES (5, 'received')")
	settle(a)
	// The sidecar holds the file open, so closing the application's connections leaves the WAL.
	a.reconnect(func() {
		a.Kill()
		testkit.Check(t, os.Truncate(a.DB+"-wal", onDisk.Size()))
		testkit.Check(t, os.Remove(a.DB+"-shm"))
	})
	wantRows(t, a, "SELECT id FROM t", "1", "2", "3")
	a.exec("INSERT INTO t VALUES (6, 'after')")
	a.start()
	settle(b)
	wantRowsOnAll([]*site{a, b}, "SELECT id FROM t", "2", "3", "4", "5", "6")
	wantLosers(t, a, "v")
}

func TestFaultTheFileIsReplaced(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, sqlite, tableT)
	a.fill(1, 3)
	backup, second := a.takeBackup(), a.takeBackup()
	a.fill(4, 100)
	settle(a)

	a.reconnect(func() {
		testkit.Check(t, os.Rename(backup, a.DB))
		awaitLog(t, a, "was replaced", "available again")
	})
	wantFlowBothWays(a, b, 200)

	a.reconnect(func() {
		testkit.Check(t, os.Remove(a.DB))
		awaitProblemWith(a, "the database is unavailable", "does not exist")
		b.fill(300, 310)
		testkit.Check(t, os.Rename(second, a.DB))
		testkit.Check(t, a.AwaitOK(patient(t), "/healthz"))
	})
	wantFlowBothWays(a, b, 400)
	wantRows(t, a, "SELECT count(*) FROM t", "115")
}

func TestFaultAPeerFreezesOrCrawls(t *testing.T) {
	t.Parallel()
	a, b, c := newSite(t, "a", sqlite, tableT), newSite(t, "b", sqlite, tableT), newSite(t, "c", sqlite, tableT)
	link(b, a)
	link(c, a)
	start(a, b, c)
	settle(a)
	// More than is kept in memory for a peer. Each write waits for c, which b must not hold up.
	flood := func(round int) {
		for i := range sized(30, 600) {
			a.exec("INSERT OR REPLACE INTO t VALUES ($1, $2), (-1, $3)", i%30, noise(1e6), fmt.Sprint(round, i))
			awaitRows(t, c, "SELECT v FROM t WHERE id = -1", fmt.Sprint(round, i))
		}
	}
	b.Freeze()
	flood(1)
	eventually(t, func() error {
		if members := a.status().Members; !slices.ContainsFunc(members, func(m api.Member) bool { return m.Name == "b" && !m.Reachable }) {
			return fmt.Errorf("a does not say that b is out of reach: %+v", members)
		}
		return nil
	})
	wantRows(t, b, "SELECT count(*) FROM t", "0")
	b.Thaw()
	settle(b)

	a.links[b].SetDelay(time.Second)
	flood(2)
	if !slices.ContainsFunc(a.status().Links, func(l api.Link) bool { return l.Node == "b" && l.LagRows > 0 }) {
		t.Errorf("a does not say that b lags: %+v", a.status().Links)
	}
	a.links[b].SetDelay(0)
	settle(b)
	wantEqual(t, "t", a, b, c)
	wantModestMemory(a)
}
