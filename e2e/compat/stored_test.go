package compat

import (
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/api"
)

const (
	strictTable  = "CREATE TABLE amounts(id INTEGER PRIMARY KEY, n INTEGER CHECK (n < 10))"
	lenientTable = "CREATE TABLE amounts(id INTEGER PRIMARY KEY, n INTEGER)"
	allOfT       = "SELECT id, v FROM t ORDER BY id"
)

// anyLogged asks whether the release's changes table has writes that its sidecar has not stored.
var anyLogged = map[lab.Engine]string{
	// On SQLite the last entry is blanked and kept, so that its id is not used again.
	lab.SQLite:   "SELECT count(*) > 0 FROM _rowcast_changes WHERE tbl IS NOT 0",
	lab.Postgres: "SELECT count(*) > 0 FROM rowcast.changes",
}

func TestStoredStateOpensWhole(t *testing.T) {
	released, present := builds(t)
	t.Parallel()
	onEachEngine(t, func(t *testing.T, engine, other lab.Engine) {
		a := newSite(t, released, "a", engine, tableT, strictTable,
			"INSERT INTO t VALUES (1, 'old'), (2, 'old'), (3, 'old'), (4, 'old'), (5, 'old')")
		b := newSite(t, released, "b", other, tableT, lenientTable)
		proxy := link(b, a)
		a.start()
		b.start()
		settle(a, b)
		stored := storeConflictAndParkedRow(a, b, proxy)
		proxy.Cut()
		storeUnsentWrites(a, b)

		// The link is still cut and b is down, so all that a knows comes from its own database.
		a.startAs(present)
		opened := a.conflicts()
		if !reflect.DeepEqual(opened, stored) {
			t.Fatalf("the release stored the conflicts and parked rows\n%+v\nand the present program finds\n%+v", stored, opened)
		}
		want := []string{"1|old", "2|won", "5|logged", "6|drained", "7|logged"}
		fresh := newSite(t, present, "fresh", other, tableT, lenientTable)
		link(fresh, a)
		fresh.start()
		settle(a, fresh)
		fresh.wantRows(allOfT, want...)
		fresh.wantRows("SELECT id, n FROM amounts ORDER BY id", "1|5", "2|50")
		a.wantRows("SELECT id, n FROM amounts", "1|5")

		// Only a's tombstone can tell that b's write to row 3 is older than the delete.
		proxy.Heal()
		b.startAs(present)
		settle(a, b, fresh)
		for _, s := range []*site{a, b, fresh} {
			s.wantRows(allOfT, want...)
			wantLosers(s, "before the delete", "lost")
		}

		a.cli("conflicts", "restore", stored.Conflicts[0].ID)
		settle(a, b, fresh)
		b.wantRows("SELECT v FROM t WHERE id = 2", "lost")
	})
}

// storeConflictAndParkedRow leaves one of each at a, and returns them as a lists them.
func storeConflictAndParkedRow(a, b *site, proxy *lab.Proxy) api.Conflicts {
	b.exec("INSERT INTO amounts VALUES (1, 5), (2, 50)")
	settle(a, b)
	proxy.Cut()
	a.exec("UPDATE t SET v = 'lost' WHERE id = 2")
	settle(a)
	b.exec("UPDATE t SET v = 'won' WHERE id = 2")
	proxy.Heal()
	settle(a, b)
	wantLosers(a, "lost")
	stored := a.conflicts()
	if len(stored.Parked) != 1 || stored.Parked[0].Table != "amounts" {
		a.t.Fatalf("the release has parked %+v, want one row of amounts", stored.Parked)
	}
	return stored
}

// storeUnsentWrites ends both sidecars, whose link is cut. It leaves a with a write and a tombstone
// that its sidecar has stored, and with writes that are only in the changes table.
func storeUnsentWrites(a, b *site) {
	logged := anyLogged[a.db.Engine]
	b.exec("UPDATE t SET v = 'before the delete' WHERE id = 3")
	settle(b)
	a.exec("DELETE FROM t WHERE id = 3; INSERT INTO t VALUES (6, 'drained')")
	settle(a)
	a.Kill()
	b.stop()
	// The changes table is empty, so the delete is now a tombstone and nothing else.
	a.wantRows(logged, "0")

	a.exec("DELETE FROM t WHERE id = 4; UPDATE t SET v = 'logged' WHERE id = 5; INSERT INTO t VALUES (7, 'logged')")
	a.wantRows(logged, "1")
	b.wantRows(allOfT, "1|old", "2|won", "3|before the delete", "4|old", "5|old")
}

// wantLosers demands exactly these values of v, in order, among the losing rows of the conflict log.
func wantLosers(s *site, want ...string) {
	s.t.Helper()
	var got []string
	for _, conflict := range s.conflicts().Conflicts {
		value, _ := conflict.Loser.Row.Get("v")
		got = append(got, string(value.Bytes))
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		s.t.Fatalf("the conflict log of %s has the losers %q, want %q", s.Name, got, want)
	}
}

func TestHalfDoneCopyIsFinished(t *testing.T) {
	released, present := builds(t)
	t.Parallel()
	for name, sourceBuild := range map[string]build{"from the release": released, "from the present program": present} {
		t.Run(name, func(t *testing.T) {
			onEachEngine(t, func(t *testing.T, engine, other lab.Engine) {
				source, joiner := newSite(t, released, "source", other, tableT), newSite(t, released, "joiner", engine)
				proxy := link(joiner, source)
				copied := copyHalf(source, joiner, proxy)

				source.startAs(sourceBuild)
				joiner.startAs(present)
				joiner.get("/readyz", http.StatusServiceUnavailable)
				joiner.wantRows(allOfT, copied...)

				// One of these rows has been copied already, and the other has not.
				source.exec(fmt.Sprintf("UPDATE t SET v = 'changed' WHERE id IN (1, %d)", copyRows))
				want := source.rows(allOfT)
				proxy.Heal()
				testkit.Check(t, joiner.AwaitOK(patient(t), "/readyz"))
				settle(source, joiner)
				joiner.wantRows(allOfT, want...)
				source.wantRows(allOfT, want...)
				wantLosers(joiner)
			})
		})
	}
}

const copyRows = 40_000

// copyHalf breaks the link during the joiner's first copy, ends both sidecars, and returns the rows that had arrived.
func copyHalf(source, joiner *site, proxy *lab.Proxy) (copied []string) {
	t := source.t
	source.exec(fmt.Sprintf(`WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < %d)
		INSERT INTO t SELECT i, 'row ' || i || ' of ' || (i * 2654435761 %% 4294967291) FROM n`, copyRows))
	proxy.Cut()
	source.start()
	joiner.start()
	// Each attempt may carry a little more than the last, until one brings a whole piece of the copy.
	for bytes := int64(100_000); len(copied) == 0; bytes += 50_000 {
		proxy.Heal()
		proxy.CutAfter(bytes)
		testkit.Check(t, lab.Await(patient(t), func() error {
			if !proxy.IsCut() {
				return fmt.Errorf("the copy has not sent %d bytes", bytes)
			}
			return nil
		}))
		joiner.stop()
		tables, err := joiner.db.Tables(patient(t))
		testkit.Check(t, err)
		if len(tables) > 0 {
			copied = joiner.rows(allOfT)
		}
		joiner.start()
	}
	if len(copied) >= copyRows {
		t.Fatal("the copy was complete before the link broke")
	}
	joiner.get("/readyz", http.StatusServiceUnavailable)
	joiner.Kill()
	source.stop()
	t.Logf("the release copied %d rows of %d", len(copied), copyRows)
	return copied
}
