package e2e

import (
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/internal/testkit"
)

var remedySQL = regexp.MustCompile(`(GRANT|ALTER ROLE) [^;]*;`)

func TestDoctorsGrantsAreAllThatAPlainRoleNeeds(t *testing.T) {
	t.Parallel()
	admin, b := newSite(t, "admin", postgres), newSite(t, "b", sqlite)
	owner, ownerURL := admin.newRole("owner")
	tenant, tenantURL := admin.newRole("tenant")
	_, sidecarURL := admin.newRole("sidecar")
	admin.exec("ALTER DATABASE " + admin.rows("SELECT current_database()")[0] + " OWNER TO " + owner)
	siteAt(t, "owner", ownerURL).exec(`CREATE TABLE t(id serial PRIMARY KEY, v text, tenant text DEFAULT current_user);
		INSERT INTO t(v) VALUES ('hidden');
		ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON t USING (tenant = current_user);
		GRANT SELECT, INSERT, UPDATE, DELETE ON t TO ` + tenant + "; GRANT USAGE ON t_id_seq TO " + tenant)

	a := siteAt(t, "a", sidecarURL)
	var applied []string
	for range 3 {
		d := a.diagnose()
		for _, statement := range remedySQL.FindAllString(fmt.Sprint(d.Hazards, d.Tables[0].Reason), -1) {
			admin.exec(statement)
			applied = append(applied, statement)
		}
	}
	wantText(t, strings.Join(applied, "\n"), "session_replication_role", "TRIGGER", "BYPASSRLS")
	startLine(a, b)

	app := siteAt(t, "tenant", tenantURL)
	wantRows(t, app, "INSERT INTO t(v) VALUES ('mine') RETURNING id", "2")
	settle(a)
	wantRows(t, b, "SELECT v FROM t ORDER BY id", "hidden", "mine")
	b.exec("UPDATE t SET v = v || '!'")
	settle(b)
	wantRows(t, app, "SELECT v FROM t", "mine!")
	wantRows(t, admin, "SELECT v FROM t ORDER BY id", "hidden!", "mine!")
	if _, err := app.db.Rows(patient(t), "SELECT * FROM rowcast.ledger"); err == nil {
		t.Error("a tenant can read rowcast's tables")
	}
	wantText(t, runTool(t, "", pgtest.Server(t).Program("pg_dump"), ownerURL), "hidden!")
	a.stop()
	a.wantUninstall(0, "Removed")
}

func TestInstallingQueuesNoWriter(t *testing.T) {
	t.Parallel()
	a := newSite(t, "a", postgres, tableT, "CREATE TABLE free(id int PRIMARY KEY)")
	b := newSite(t, "b", sqlite, tableT, "CREATE TABLE free(id int PRIMARY KEY)")
	long, err := a.db.BeginTx(t.Context(), nil)
	testkit.Check(t, err)
	defer long.Rollback()
	_, err = long.Exec("INSERT INTO t VALUES (0, 'long')")
	testkit.Check(t, err)
	link(b, a)
	start(a, b)
	wantText(t, fmt.Sprint(a.status().Skipped), "a lock on it")

	// Behind a waiting CREATE TRIGGER, these would last as long as the transaction.
	for id := 1; id <= 20; id++ {
		a.exec(fmt.Sprintf("INSERT INTO t VALUES (%d, 'short'); INSERT INTO free VALUES (%[1]d)", id))
		awaitRows(t, b, "SELECT max(id) FROM free", fmt.Sprint(id))
	}
	testkit.Check(t, long.Commit())
	awaitRows(t, b, "SELECT count(*) FROM t", "21")
}

func TestCaptureDisturbsNoResultOrSetting(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		a := numberedSite(t, "a", engine, "")
		a.exec("INSERT INTO t(v) VALUES ('a'), ('b'), ('c'); CREATE TABLE moments(at TIMESTAMP PRIMARY KEY)")
		a.start()
		a.db.SetMaxOpenConns(1)
		var id int
		testkit.Check(t, a.db.QueryRow("INSERT INTO t(v) VALUES ('d') RETURNING id").Scan(&id))
		testkit.Check(t, unless(id == 4, "RETURNING gave %d", id))
		a.exec("INSERT INTO t(v) VALUES ('e'), ('f')")
		if engine == sqlite {
			wantRows(t, a, "SELECT last_insert_rowid(), changes()", "6|2")
		} else {
			wantRows(t, a, "SELECT lastval(), currval('t_id_seq')", "6|6")
			a.exec("SET TimeZone = 'Asia/Tokyo'; SET DateStyle = 'German'; INSERT INTO moments VALUES (now())")
			wantRows(t, a, "SELECT current_setting('TimeZone'), current_setting('DateStyle'), current_schema()", "Asia/Tokyo|German, DMY|public")
		}
		for statement, want := range map[string]int64{"UPDATE t SET v = 'x' WHERE id < 4": 3, "DELETE FROM t WHERE id > 4": 2, "DELETE FROM t WHERE id = 9": 0} {
			result, err := a.db.Exec(statement)
			testkit.Check(t, err)
			got, err := result.RowsAffected()
			testkit.Check(t, unless(got == want, "%s affected %d rows (%v), want %d", statement, got, err, want))
		}
	})
}

func TestTheSQLiteShellDumpsAndRestores(t *testing.T) {
	t.Parallel()
	shell, err := exec.LookPath("sqlite3")
	if err != nil {
		t.Skip("the sqlite3 shell is not installed")
	}
	a, restored := newSite(t, "a", sqlite, tableT), newSite(t, "restored", sqlite)
	a.start()
	runTool(t, "INSERT INTO t VALUES (1, 'from the shell');", shell, "-bail", "-cmd", ".timeout 60000", a.DB)
	runTool(t, runTool(t, ".dump", shell, "-bail", "-cmd", ".timeout 60000", a.DB), shell, "-bail", restored.DB)
	restored.exec("INSERT INTO t VALUES (2, 'after the restore')")
	link(restored, a)
	restored.start()
	settle(restored)
	wantRows(t, a, "SELECT v FROM t", "from the shell", "after the restore")
	wantUntroubled(t, a, restored)
}
