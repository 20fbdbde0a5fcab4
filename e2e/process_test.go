package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

func TestSIGTERMStopsCleanlyAndLosesNothing(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		a, b := pair(t, engine, engine, tableT)
		a.fill(1, 5000)
		b.stop()
		a.stop()
		a.exec("INSERT INTO t VALUES (0, 'while it was down')")
		start(a, b)
		settle(a, b)
		wantRows(t, b, "SELECT count(*) FROM t", "5001")
		wantEqual(t, "t", a, b)
		if log := a.Log() + b.Log(); strings.Contains(log, "ERROR") {
			t.Error("a clean stop logged an error")
		}
	})
}

func TestFlagsBeatVariablesWhichBeatTheFile(t *testing.T) {
	t.Parallel()
	s := newSite(t, "a", sqlite, tableT)
	config := filepath.Join(filepath.Dir(s.DB), "rowcast.yaml")
	testkit.Check(t, os.WriteFile(config, fmt.Appendf(nil, "db: a.db\nnode: from-file\nlisten: %s\nhttp: %s\n", s.Addr(), s.HTTP()), 0o600))
	for _, c := range []struct {
		env, flags []string
		want       string
	}{
		{nil, []string{"--config", config}, "from-file"},
		{[]string{"ROWCAST_CONFIG=" + config, "ROWCAST_NODE=from-variable"}, nil, "from-variable"},
		{[]string{"ROWCAST_NODE=from-variable"}, []string{"--config", config, "--node", "from-flag"}, "from-flag"},
		// With no name given, the database remembers the last.
		{[]string{"ROWCAST_DB=" + s.DB, "ROWCAST_LISTEN=" + s.Addr(), "ROWCAST_HTTP=" + s.HTTP()}, nil, "from-flag"},
	} {
		s.Env = c.env
		testkit.Check(t, s.LaunchWith(append([]string{"run", "--topology", "fixed"}, c.flags...)...))
		testkit.Check(t, s.AwaitOK(patient(t), "/healthz"))
		if got := s.status().Node; got != c.want {
			t.Errorf("with %q and %q the node is %q, want %q", c.env, c.flags, got, c.want)
		}
		s.stop()
	}
}

func TestTableAndExcludeChooseWhatReplicates(t *testing.T) {
	t.Parallel()
	a, b := newSite(t, "a", sqlite), newSite(t, "b", sqlite)
	for _, table := range []string{"stock_a", "stock_old", "sessions", "schema_migrations"} {
		a.exec(fmt.Sprintf("CREATE TABLE %s(id INTEGER PRIMARY KEY); INSERT INTO %[1]s VALUES (1)", table))
	}
	a.Flags = []string{"--table", "stock_*", "--table", "sch*", "--exclude", "*_old"}
	startLine(a, b)
	if got := fmt.Sprint(b.tables()); got != "[stock_a]" {
		t.Errorf("b has the tables %s, want only stock_a", got)
	}
}

func TestLogsAreTextOrJSON(t *testing.T) {
	t.Parallel()
	a, b := newSite(t, "a", sqlite, tableT), newSite(t, "b", sqlite)
	b.Flags = []string{"--log-format", "json"}
	startLine(a, b)
	b.stop()
	wantText(t, a.Log(), "listening", "peers="+a.Addr(), "http="+a.HTTP())

	type entry struct{ Time, Level, Msg, Peers, HTTP string }
	var listening entry
	for line := range strings.Lines(b.Log()) {
		var e entry
		if err := json.Unmarshal([]byte(line), &e); err != nil || e.Time == "" || e.Level == "" {
			t.Errorf("not a JSON log entry (%v): %s", err, line)
		}
		if e.Msg == "listening" {
			listening = e
		}
	}
	if listening.Peers != b.Addr() || listening.HTTP != b.HTTP() {
		t.Errorf("the node says %+v, but listens on %s and %s", listening, b.Addr(), b.HTTP())
	}
}

func TestCommandsTellAPersonWhatHappened(t *testing.T) {
	t.Parallel()
	a, b := newSite(t, "paris", sqlite, tableT), newSite(t, "lima", sqlite, tableT)
	a.Secret = ""
	secretFile := filepath.Join(t.TempDir(), "cluster.secret")
	b.Secret = rowcast(t, "secret").Stdout
	testkit.Check(t, os.WriteFile(secretFile, []byte(b.Secret), 0o600))
	a.Flags = []string{"--secret-file", secretFile}
	if b.Secret == rowcast(t, "secret").Stdout {
		t.Error("rowcast secret printed the same twice")
	}
	startLine(a, b)

	cut(a, b)
	a.exec("INSERT INTO t VALUES (1, 'the loser')")
	tick()
	b.exec("INSERT INTO t VALUES (1, 'the winner')")
	heal(a, b)
	settle(a, b)
	wantText(t, a.cli("status"), "paris", "lima")
	wantText(t, a.cli("conflicts"), "the loser")
	wantText(t, wantCode(t, a, "/v1/status", http.StatusOK), `"paris"`, `"lima"`)
	wantText(t, rowcast(t, "version").Stdout, "rowcast")
	wantText(t, rowcast(t, "run", "--help").Stdout, "Examples:", "rowcast run --db")
}
