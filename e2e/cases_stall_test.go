package e2e

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

// awaitStall waits until the status, the metrics and a wait all tell of a stall with these words.
func awaitStall(t *testing.T, s *site, table string, words ...string) {
	t.Helper()
	eventually(t, func() error {
		status := s.status()
		if len(status.Stalls) != 1 || status.Stalls[0].Table != table {
			return fmt.Errorf("the stalls are %+v", status.Stalls)
		}
		return hasText(fmt.Sprint(status.Problems), words)
	})
	eventually(t, func() error {
		stalled := regexp.MustCompile(fmt.Sprintf(`(?m)^rowcast_stalled_seconds\{table=%q\} [1-9]`, table))
		return unless(stalled.MatchString(wantCode(t, s, "/metrics", 200)), "the metrics do not match %s", stalled)
	})
	eventually(t, func() error {
		waited := s.try("wait", "--timeout", "2s")
		if waited.Code == 0 {
			t.Fatalf("wait succeeded over a stall: %s", waited.Stdout)
		}
		return hasText(waited.Stderr, words)
	})
}

func TestCase42_ATableThatCannotBeCreatedStopsNoOther(t *testing.T) {
	t.Parallel()
	a := newSite(t, "a", sqlite, "CREATE TABLE box(id INTEGER PRIMARY KEY, xmin REAL)", tableT,
		"CREATE TABLE label(id INTEGER PRIMARY KEY, box INTEGER REFERENCES box)", "INSERT INTO t VALUES (1, 'one')")
	b := newSite(t, "b", postgres)
	startLine(a, b)
	wantRows(t, b, allOfT, "1|one")
	wantRows(t, b, "SELECT count(*) FROM label", "0")
	status := b.status()
	wantText(t, fmt.Sprint(status.NotCarried), "box", "xmin", "rename the column")
	wantText(t, fmt.Sprint(status.Problems), "table box")
}

func TestCase43_AHeldRowIsWaitedForAndNamed(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		a, b := pair(t, postgres, engine, tableT)
		a.fill(1, 2)
		settle(a, b)
		holder := a.openTransaction("SELECT * FROM t WHERE id = 1 FOR UPDATE")
		b.exec("UPDATE t SET v = 'by b' WHERE id = 1")
		a.fill(3, 4)
		awaitStall(t, a, "", "held up for", "id=1", "session with pid")
		a.fill(5, 6)
		awaitRows(t, b, "SELECT count(*) FROM t", "6")
		wantCode(t, a, "/healthz", 200)
		testkit.Check(t, holder.Commit())
		awaitRows(t, a, "SELECT v FROM t WHERE id = 1", "by b")
		awaitNoProblems(a, b)
		if hasText(a.Log(), []string{"cannot use the database"}) == nil {
			t.Error("the sidecar dropped its database")
		}
	})
}

func TestATableThatKeepsFailingIsSuspendedAndLosesNothing(t *testing.T) {
	t.Parallel()
	a, b := pair(t, postgres, sqlite, tableT+"; CREATE TABLE other(id INTEGER PRIMARY KEY)")
	a.fill(1, 30)
	settle(a, b)
	// The error is one that no row is to blame for.
	a.exec(`CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
			IF current_setting('session_replication_role') = 'replica' THEN PERFORM pg_cancel_backend(pg_backend_pid()), pg_sleep(5); END IF; RETURN NULL; END$$;
		CREATE TRIGGER fail AFTER INSERT OR UPDATE ON t FOR EACH STATEMENT EXECUTE FUNCTION fail();
		ALTER TABLE t ENABLE ALWAYS TRIGGER fail`)
	b.exec("UPDATE t SET v = 'by b' WHERE id IN (1, 2)")
	b.exec("INSERT INTO other VALUES (1)")
	awaitRows(t, a, "SELECT * FROM other", "1")
	awaitStall(t, a, "t", "table t has not replicated", "canceling statement")

	a.exec("UPDATE t SET v = 'later on a' WHERE id = 2; DELETE FROM t WHERE id > 3; INSERT INTO other VALUES (2)")
	awaitRows(t, b, "SELECT count(*) FROM other", "2")
	a.restart()
	a.exec("DROP TRIGGER fail ON t")
	settle(a, b)
	wantRowsOnAll([]*site{a, b}, "SELECT id, v FROM t WHERE id <> 3 ORDER BY id", "1|by b", "2|later on a")
	wantLosers(t, b, "v", "by b")
	awaitNoProblems(a, b)
}

func TestATableThatLosesARightIsSuspendedAndLosesNothing(t *testing.T) {
	t.Parallel()
	app := newSite(t, "app", postgres, tableT)
	role, address := app.newRole("rights")
	app.exec(fmt.Sprintf("GRANT CREATE ON DATABASE %s TO %s; GRANT SET ON PARAMETER session_replication_role TO %[2]s; GRANT ALL ON t TO %[2]s",
		app.rows("SELECT current_database()")[0], role))
	a, b := siteAt(t, "a", address), newSite(t, "b", sqlite, tableT)
	startLine(a, b)
	app.fill(1, 3)
	settle(a, b)
	app.exec("ALTER TABLE t ENABLE ROW LEVEL SECURITY; DELETE FROM t WHERE id = 2")
	awaitStall(t, a, "t", "BYPASSRLS")
	app.exec("ALTER ROLE " + role + " BYPASSRLS")
	awaitRows(t, b, "SELECT id FROM t ORDER BY id", "1", "3")
	settle(a, b)
	wantRows(t, app, "SELECT id FROM t ORDER BY id", "1", "3")
}

func TestACorruptSQLiteTableStopsNoOther(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, sqlite, tableT+"; CREATE TABLE other(id INTEGER PRIMARY KEY)")
	a.stop()
	a.exec("INSERT INTO t VALUES (1, 'unsent'); INSERT INTO other VALUES (1); PRAGMA wal_checkpoint(TRUNCATE)")
	offset, err := strconv.ParseInt(a.rows("SELECT (rootpage - 1) * page_size FROM sqlite_master, pragma_page_size WHERE name = 't'")[0], 10, 64)
	testkit.Check(t, err)
	a.reconnect(func() {
		file, err := os.OpenFile(a.DB, os.O_RDWR, 0)
		testkit.Check(t, err)
		_, err = file.WriteAt([]byte("this is no page"), offset)
		testkit.Check(t, errors.Join(err, file.Close()))
	})
	a.start()
	awaitRows(t, b, "SELECT * FROM other", "1")
	awaitStall(t, a, "t", "malformed")
}
