package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

func TestCase40_KeyIsADomainOverAnEnum(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		const moods = "CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE DOMAIN feeling AS mood; CREATE TABLE moods(k feeling PRIMARY KEY, v text)"
		a := newSite(t, "a", postgres, tableT, moods)
		b := newSite(t, "b", engine, tableT, map[lab.Engine]string{postgres: moods, sqlite: "CREATE TABLE moods(k TEXT PRIMARY KEY, v TEXT)"}[engine])
		startLine(a, b)
		a.exec("INSERT INTO moods VALUES ('sad', 'a'); INSERT INTO t VALUES (1, 'after')")
		b.exec("INSERT INTO moods VALUES ('glad', 'b')")
		awaitRows(t, b, "SELECT v FROM t", "after")
		for _, s := range []*site{a, b} {
			awaitRows(t, s, "SELECT v FROM moods ORDER BY v", "a", "b")
		}
	})
}

func TestCase41_DetachIsCancelledHalfWay(t *testing.T) {
	t.Parallel()
	a := newSite(t, "a", postgres, tableT, `CREATE TABLE p(id int PRIMARY KEY) PARTITION BY RANGE (id);
		CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (10); CREATE TABLE p2 PARTITION OF p FOR VALUES FROM (10) TO (20)`)
	b := newSite(t, "b", sqlite, tableT, "CREATE TABLE p(id INTEGER PRIMARY KEY)")
	startLine(a, b)

	reader, err := a.db.BeginTx(patient(t), nil)
	testkit.Check(t, err)
	defer reader.Rollback()
	_, err = reader.Exec("SELECT FROM p")
	testkit.Check(t, err)
	detached := make(chan error, 1)
	go func() {
		_, err := a.db.Exec("ALTER TABLE p DETACH PARTITION p2 CONCURRENTLY")
		detached <- err
	}()
	awaitRows(t, a, "SELECT count(*) FROM pg_inherits WHERE inhdetachpending", "1")
	a.exec("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'ALTER TABLE p DETACH%'")
	wantText(t, fmt.Sprint(<-detached), "canceling statement")
	testkit.Check(t, reader.Rollback())

	a.exec("INSERT INTO p VALUES (1); INSERT INTO t VALUES (1, 'after')")
	b.exec("INSERT INTO p VALUES (2)")
	awaitRows(t, b, "SELECT v FROM t", "after")
	for _, s := range []*site{a, b} {
		awaitRows(t, s, "SELECT id FROM p ORDER BY id", "1", "2")
	}
}

func TestCase43_AHeldRowNeverDropsTheDatabase(t *testing.T) {
	t.Parallel()
	a, b := pair(t, postgres, sqlite, tableT)
	a.exec("INSERT INTO t VALUES (1, 'old')")
	settle(a, b)
	holder, err := a.db.BeginTx(patient(t), nil)
	testkit.Check(t, err)
	defer holder.Rollback()
	_, err = holder.Exec("SELECT FROM t WHERE id = 1 FOR UPDATE")
	testkit.Check(t, err)
	b.exec("UPDATE t SET v = 'new'")

	// The application inserts until it has seen the sidecar wait in many transactions.
	waits, id := map[string]bool{}, 1
	eventually(t, func() error {
		for range 20 {
			id++
			a.exec(fmt.Sprintf("INSERT INTO t VALUES (%d, 'other')", id))
		}
		for _, began := range a.rows("SELECT xact_start::text FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'") {
			waits[began] = true
		}
		return unless(len(waits) >= 8, "the sidecar has waited %d times", len(waits))
	})
	wantCode(t, a, "/healthz", 200)
	testkit.Check(t, holder.Commit())
	settle(a, b)
	wantRows(t, a, "SELECT v FROM t WHERE id = 1", "new")
	wantEqual(t, "t", a, b)
	testkit.Check(t, unless(!strings.Contains(a.Log(), "cannot use the database"), "the sidecar dropped its database"))
}
