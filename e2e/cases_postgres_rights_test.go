package e2e

import (
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/internal/testkit"
)

// needProgram finds a program from a Debian package. Only CI must have it.
func needProgram(t *testing.T, debianPackage string, names ...string) string {
	t.Helper()
	for _, name := range names {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	if os.Getenv("CI") != "" {
		t.Fatalf("install the package %s", debianPackage)
	}
	t.Skipf("needs the package %s", debianPackage)
	return ""
}

// pooled starts a PgBouncer in front of the site's database, and returns its URL.
func (s *site) pooled(t *testing.T, settings string) string {
	program := needProgram(t, "pgbouncer", "pgbouncer", "/usr/sbin/pgbouncer")
	u, err := url.Parse(s.DB)
	testkit.Check(t, err)
	free, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Check(t, err)
	testkit.Check(t, free.Close())
	config := filepath.Join(t.TempDir(), "pgbouncer.ini")
	testkit.Check(t, os.WriteFile(config, fmt.Appendf(nil, "[databases]\n* = host=127.0.0.1 port=%s user=postgres\n"+
		"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = %d\nunix_socket_dir =\nauth_type = any\n%s\n",
		u.Port(), free.Addr().(*net.TCPAddr).Port, settings), 0o600))
	args := []string{config}
	if os.Getuid() == 0 {
		args = []string{"-u", "nobody", config} // it refuses to run as root
	}
	bouncer := exec.Command(program, args...)
	testkit.Check(t, bouncer.Start())
	t.Cleanup(func() {
		bouncer.Process.Kill()
		bouncer.Wait()
	})
	u.Host = free.Addr().String()
	eventually(t, func() error {
		return exec.Command(pgtest.Server(t).Program("psql"), "-Xc", "SELECT", u.String()).Run()
	})
	return u.String()
}

func TestCase46_APoolerIsRefusedBeforeAnythingIsSet(t *testing.T) {
	t.Parallel()
	a := newSite(t, "a", postgres, tableT)
	for _, settings := range []string{"pool_mode = transaction", "pool_mode = statement", "pool_mode = transaction\nserver_round_robin = 1\nmin_pool_size = 3"} {
		address := a.pooled(t, settings)
		for _, command := range [][]string{{"doctor"}, {"run", "--listen", a.Addr(), "--http", "127.0.0.1:0"}, {"uninstall"}} {
			result := rowcast(t, append(command, "--db", address)...)
			testkit.Check(t, unless(result.Code != 0, "%s took a pool with %s", command[0], settings))
			wantText(t, result.Stderr, "shares sessions", "address of PostgreSQL itself")
		}
		changed := runTool(t, "", pgtest.Server(t).Program("psql"), "-XAtc",
			"SELECT name FROM pg_settings WHERE source = 'session' AND name NOT IN ('application_name', 'client_encoding')", address)
		testkit.Check(t, unless(changed == "", "the application's session was given %s", changed))
	}
	inSessionMode := siteAt(t, "pooled", a.pooled(t, "pool_mode = session"))
	b := newSite(t, "b", sqlite, tableT)
	startLine(inSessionMode, b)
	a.exec("INSERT INTO t VALUES (1, 'through the pool')")
	awaitRows(t, b, "SELECT v FROM t", "through the pool")
}

func TestCase49_NoRoleGainsARight(t *testing.T) {
	t.Parallel()
	a, b := newSite(t, "a", postgres, tableT), newSite(t, "b", sqlite, tableT, "CREATE TABLE own(id INTEGER PRIMARY KEY)")
	role, address := a.newRole("tenant")
	a.exec(fmt.Sprintf("GRANT CREATE ON SCHEMA public TO %s; GRANT CREATE ON DATABASE %s TO %[1]s", role, a.rows("SELECT current_database()")[0]))
	tenant := siteAt(t, "tenant", address)
	tenant.exec(`CREATE SEQUENCE calls; CREATE SCHEMA rowcast;
		CREATE FUNCTION public.uuid_hash_extended(uuid, int) RETURNS bigint LANGUAGE sql AS $$SELECT nextval('public.calls')$$;
		CREATE FUNCTION counted(int) RETURNS bool LANGUAGE sql AS $$SELECT nextval('public.calls') > 0$$;
		CREATE TABLE own(id int PRIMARY KEY CHECK (counted(id)))`)
	wantRefusal(t, a, nil, exitFailure, role, "owns the schema rowcast")
	tenant.exec("DROP SCHEMA rowcast")

	b.exec("INSERT INTO own VALUES (1)")
	link(b, a)
	start(a, b)
	a.exec("INSERT INTO t VALUES (1, 'flows')")
	awaitRows(t, b, "SELECT v FROM t", "flows")
	wantText(t, fmt.Sprint(a.status().Skipped), "own", role, "trusted_roles")
	wantRows(t, a, "SELECT is_called::text FROM calls", "false")

	a.Config = "trusted_roles: [" + role + "]"
	a.restart()
	awaitRows(t, a, "SELECT id FROM own", "1")

	// Without the trust it goes on, with a warning. What an earlier install bound to the role's function is mended.
	a.stop()
	a.exec("ALTER TABLE rowcast.changes ALTER id SET DEFAULT public.uuid_hash_extended(gen_random_uuid(), 0)")
	a.Config = "# no role is trusted"
	a.start()
	tenant.exec("DROP FUNCTION public.uuid_hash_extended(uuid, int)")
	b.exec("INSERT INTO own VALUES (2)")
	awaitRows(t, a, "SELECT id FROM own ORDER BY id", "1", "2")
	wantText(t, fmt.Sprint(a.status().Problems), "table own goes on replicating", role)
	testkit.Check(t, unless(!strings.Contains(a.Log(), "triggers were gone"), "the triggers counted as lost"))
}

func TestCase50_TheLedgerHidesWhatAPolicyHides(t *testing.T) {
	t.Parallel()
	a, b := pair(t, postgres, sqlite, tableT)
	role, address := a.newRole("reader")
	a.exec("INSERT INTO t VALUES (1, 'secret'); GRANT pg_read_all_data TO " + role)
	settle(a, b)
	reader := siteAt(t, "reader", address)
	wantText(t, runTool(t, "", pgtest.Server(t).Program("pg_dump"), address), "secret", "COPY rowcast.ledger")

	a.exec("ALTER TABLE t ENABLE ROW LEVEL SECURITY")
	awaitRows(t, reader, "SELECT count(*) FROM rowcast.ledger", "0")
	awaitRows(t, a, "SELECT relrowsecurity::text FROM pg_class WHERE oid = 'rowcast.changes'::regclass", "true")
	a.stop()
	a.exec("INSERT INTO t VALUES (2, 'logged')")
	wantRows(t, reader, "SELECT count(*) FROM rowcast.changes", "0")
	a.start()
	awaitRows(t, b, "SELECT v FROM t ORDER BY id", "secret", "logged")
}

func TestCase51_ARoleThatStartsAsAReplicaIsNamed(t *testing.T) {
	t.Parallel()
	admin := newSite(t, "admin", postgres, tableT)
	role, address := admin.newRole("shared")
	admin.exec(fmt.Sprintf("GRANT ALL ON t TO %s; GRANT CREATE ON DATABASE %s TO %[1]s; ALTER ROLE %[1]s SET session_replication_role = replica",
		role, admin.rows("SELECT current_database()")[0]))
	a := siteAt(t, "a", address)
	wantRows(t, a, "SHOW session_replication_role", "replica")
	wantText(t, fmt.Sprint(a.diagnose().Hazards), role, "foreign keys")
	a.start()
	problems := fmt.Sprint(a.status().Problems)
	wantText(t, problems, role, "foreign keys", "do not replicate")
	for _, statement := range remedySQL.FindAllString(problems, -1) {
		admin.exec(statement)
	}
	a.restart()
	testkit.Check(t, unless(len(a.status().Problems) == 0, "after the remedy: %q", a.status().Problems))
}

func TestTheComposeExamplesRolesSuffice(t *testing.T) {
	t.Parallel()
	// The example's roles have fixed names, so each database needs a server of its own.
	database := func(name string, scripts ...string) *site {
		address := pgtest.NewServer(t).URL("postgres")
		psql := exec.Command(pgtest.Server(t).Program("psql"), "-Xq", "-v", "ON_ERROR_STOP=1", "-d", address)
		for _, script := range scripts {
			psql.Args = append(psql.Args, "-f", "../deploy/compose/"+script)
		}
		psql.Env = append(os.Environ(), "SIDECAR_PASSWORD=one", "WRITER_PASSWORD=another")
		out, err := psql.CombinedOutput()
		testkit.Check(t, unless(err == nil, "%v: %s", err, out))
		return siteAt(t, name, strings.Replace(address, "postgres@", "rowcast@", 1))
	}
	hq, depot := database("hq", "roles.sql", "schema.sql"), database("depot", "roles.sql")
	startLine(hq, depot)
	siteAt(t, "writer", strings.Replace(hq.DB, "rowcast@", "writer@", 1)).exec("INSERT INTO sales VALUES ('1', 'tea', 'hq')")
	awaitRows(t, depot, "SELECT name FROM public.sales JOIN public.products USING (sku)", "Green tea")
	depot.exec("INSERT INTO public.sales VALUES ('2', 'bun', 'depot')")
	awaitRows(t, hq, "SELECT count(*) FROM public.sales", "2")
}
