package e2e

import (
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/internal/testkit"
)

const exitFailure, exitUsage = 1, 2

// wantRefusal demands that the site's sidecar, given these further flags, exits with one message.
func wantRefusal(t *testing.T, s *site, flags []string, code int, parts ...string) (message string) {
	t.Helper()
	result := rowcast(t, append([]string{"run", "--db", s.DB, "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"}, flags...)...)
	if result.Code != code || result.Stdout != "" {
		t.Errorf("got %+v, want exit code %d and nothing on stdout", result, code)
	}
	wantText(t, result.Stderr, parts...)
	if strings.Count(result.Stderr, parts[0]) != 1 || strings.Contains(result.Stderr, "Usage:") {
		t.Errorf("want one message, got:\n%s", result.Stderr)
	}
	return result.Stderr
}

// wantUntouched demands that a database with the table t shows no trace of rowcast.
func wantUntouched(t *testing.T, s *site) {
	t.Helper()
	if s.engine == postgres {
		wantRows(t, s, "SELECT nspname FROM pg_namespace WHERE nspname = 'rowcast' UNION SELECT tgname FROM pg_trigger")
		return
	}
	wantRows(t, s, "SELECT name FROM sqlite_master", "t")
	wantRows(t, s, "PRAGMA journal_mode", "delete")
	wantFiles(t, s, filepath.Base(s.DB))
}

// wantFiles demands what lies in the directory of a SQLite database.
func wantFiles(t *testing.T, s *site, want ...string) {
	t.Helper()
	entries, err := os.ReadDir(filepath.Dir(s.DB))
	testkit.Check(t, err)
	var got []string
	for _, entry := range entries {
		got = append(got, entry.Name())
	}
	if fmt.Sprint(got) != fmt.Sprint(want) {
		t.Errorf("the database's directory holds %q, want %q", got, want)
	}
}

func TestBadInput_MissingFile(t *testing.T) {
	t.Parallel()
	s := newSite(t, "typo", sqlite)
	wantRefusal(t, s, nil, exitFailure, "does not exist", "typo.db")
	wantFiles(t, s)
}

func TestBadInput_NotADatabase(t *testing.T) {
	t.Parallel()
	s, letter := newSite(t, "letter", sqlite), strings.Repeat("Dear all,\n", 100)
	testkit.Check(t, os.WriteFile(s.DB, []byte(letter), 0o600))
	wantRefusal(t, s, nil, exitFailure, "not a SQLite database", "letter.db")
	wantFiles(t, s, "letter.db")
	if after, _ := os.ReadFile(s.DB); string(after) != letter {
		t.Error("the file was changed")
	}
}

func TestBadInput_PostgresIsDown(t *testing.T) {
	t.Parallel()
	location, err := url.Parse(pgtest.NewDatabase(t))
	testkit.Check(t, err)
	a, b := newSite(t, "a", sqlite, tableT), siteAt(t, "b", location.String())
	server, err := lab.NewProxy(location.Host)
	testkit.Check(t, err)
	t.Cleanup(server.Close)
	location.Host, location.User = server.Addr(), url.UserPassword("postgres", "hush-hush")
	b.DB = location.String()
	b.exec(tableT)
	link(b, a)
	a.start()

	server.Cut()
	testkit.Check(t, b.Launch())
	awaitLog(t, b, server.Addr())
	wantUntouched(t, b)
	a.exec("INSERT INTO t VALUES (1, 'before the start')")
	server.Heal()
	awaitRows(t, b, "SELECT count(*) FROM t", "1")

	server.Cut()
	a.exec("INSERT INTO t VALUES (2, 'during the outage')")
	b.exec("INSERT INTO t VALUES (3, 'during the outage')")
	server.Heal()
	awaitRows(t, a, "SELECT count(*) FROM t", "3")
	awaitRows(t, b, "SELECT count(*) FROM t", "3")
	if strings.Contains(b.Log(), "hush-hush") {
		t.Error("the password is in the log")
	}
}

func TestBadInput_PostgresRefusesARight(t *testing.T) {
	t.Parallel()
	s := newSite(t, "a", postgres, tableT)
	location, err := url.Parse(s.DB)
	testkit.Check(t, err)
	role := "guest_" + strings.TrimPrefix(location.Path, "/")
	s.exec("CREATE ROLE " + role + " LOGIN")
	location.User = url.User(role)
	s.DB = location.String()
	message := wantRefusal(t, s, nil, exitFailure, "GRANT CREATE ON DATABASE", role)
	wantUntouched(t, s)

	// The role needs only what is printed: first for the database, then for each table.
	obey := func(text string) {
		for _, grant := range regexp.MustCompile(`GRANT [^;\n]+`).FindAllString(text, -1) {
			s.exec(strings.ReplaceAll(grant, `\"`, `"`))
		}
	}
	obey(message)
	b := newSite(t, "b", sqlite, tableT, "INSERT INTO t VALUES (2, 'b')")
	s.exec("INSERT INTO t VALUES (1, 'a')")
	startLine(s, b)
	awaitLog(t, s, "GRANT SELECT")
	obey(s.Log())
	awaitRows(t, s, allOfT, "1|a", "2|b")
	awaitRows(t, b, allOfT, "1|a", "2|b")
}

func TestBadInput_LeavesTheDatabaseAsItWas(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		s := newSite(t, "a", engine, tableT)
		taken, err := net.Listen("tcp", "127.0.0.1:0")
		testkit.Check(t, err)
		defer taken.Close()
		address := taken.Addr().String()
		config := filepath.Join(t.TempDir(), "rowcast.yaml")
		testkit.Check(t, os.WriteFile(config, []byte("node: a\npears: []\n"), 0o600))

		for _, c := range []struct {
			flags []string
			code  int
			parts []string
		}{
			{[]string{"--listen", address}, exitFailure, []string{"in use", address, "for peers"}},
			{[]string{"--http", address}, exitFailure, []string{"in use", address, "--http"}},
			{[]string{"--table", "tt"}, exitFailure, []string{`did you mean "t"`, `"tt"`}},
			{[]string{"--config", config}, exitUsage, []string{`did you mean "peers"`, "line 2"}},
			{[]string{"--topology", "fxed"}, exitUsage, []string{`did you mean "fixed"`}},
			{[]string{"--pear", "x"}, exitUsage, []string{"--pear"}},
		} {
			t.Run(c.flags[0], func(t *testing.T) {
				wantRefusal(t, s, c.flags, c.code, c.parts...)
				wantUntouched(t, s)
			})
		}
	})
}

func TestBadInput_SecondSidecar(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		a, b := pair(t, engine, sqlite, tableT)
		wantRefusal(t, a, nil, exitFailure, "stop it first")
		a.exec("INSERT INTO t VALUES (1, 'still flows')")
		awaitRows(t, b, allOfT, "1|still flows")
	})
}

func TestBadInput_NoNodeToAsk(t *testing.T) {
	t.Parallel()
	s := newSite(t, "a", sqlite)
	for _, command := range [][]string{{"status"}, {"conflicts"}, {"wait", "--timeout", "100ms"}} {
		if result := s.try(command...); result.Code != exitFailure || !strings.Contains(result.Stderr, s.HTTP()) {
			t.Errorf("%s: got %+v, want a failure that names the address", command[0], result)
		}
	}
}
