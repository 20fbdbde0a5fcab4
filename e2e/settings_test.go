package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/api"
)

// reloadWith rewrites one of a site's files, and sends SIGHUP.
func reloadWith(s *site, path, text string) {
	s.t.Helper()
	testkit.Check(s.t, os.WriteFile(path, []byte(text), 0o600))
	testkit.Check(s.t, syscall.Kill(s.PID(), syscall.SIGHUP))
}

func awaitSetting(s *site, key, value string) {
	s.t.Helper()
	eventually(s.t, func() error {
		got := cliJSON[api.Setting](s, "config", "get", key)
		return unless(got.Value == value, "%s has %+v, want %q", s.Name, got, value)
	})
}

func TestSharedSettingsTakeEffectEverywhere(t *testing.T) {
	t.Parallel()
	const schema = "CREATE TABLE t(id INTEGER PRIMARY KEY, v TEXT, w TEXT)"
	a, b := newSite(t, "a", sqlite, schema), newSite(t, "b", postgres, schema)
	b.Config = "schedule: {audit: '0 5 * * *'}"
	startLine(a, b)
	for _, bad := range [][3]string{
		{"schedule.audit", "61 * * * *", "is no schedule"}, {"tables.t.merge", "colum", `did you mean "column"`},
		{"tables.t.strategy", "invalidate", "own file"}, {"tables.t.strategy", "auto", "own file"}, {"tables.t.max_rows", "5", "cannot be shared"},
		{"node", "c", "cannot be shared"}, {"tables.tt.merge", "column", "no table"}, {"schedule.purge", "", "empty"},
		{"schedule.windows", "[{peer: a, cron: '0 2 * * *'}]", "duration"},
	} {
		wantText(t, b.try("config", "set", bad[0], bad[1]).Stderr, bad[2])
	}
	a.cli("config", "set", "schedule.audit", "0 4 * * *")
	a.cli("config", "set", "tables.T.merge", "column")
	awaitSetting(b, "tables.t.merge", "column")
	wantText(t, b.cli("config"), "0 5 * * *", "b.yaml, line 1, which beats the cluster's 0 4 * * *", "--node")

	a.exec("INSERT INTO t VALUES (1, 'old', 'old')")
	settle(a)
	cut(a, b)
	a.stop()
	a.exec("UPDATE t SET v = 'from a'")
	b.exec("UPDATE t SET w = 'from b'")
	a.start()
	heal(a, b)
	settle(a)
	wantRows(t, a, "SELECT * FROM t", "1|from a|from b")
	b.cli("config", "unset", "tables.t.merge")
	awaitSetting(a, "tables.t.merge", "row")
}

func TestReloadChangesPeersAndRotatesTheSecret(t *testing.T) {
	t.Parallel()
	const old, fresh = "the secret that is replaced", "the secret that replaces it"
	a, b, left := newSite(t, "a", sqlite, tableT), newSite(t, "b", sqlite, tableT), newSite(t, "left", sqlite, tableT)
	dir := t.TempDir()
	secretOf := func(s *site) string { return filepath.Join(dir, s.Name) }
	for _, s := range []*site{a, b, left} {
		testkit.Check(t, os.WriteFile(secretOf(s), []byte(old), 0o600))
		s.Flags = []string{"--secret-file", secretOf(s)}
	}
	file := filepath.Join(dir, "b.yaml")
	testkit.Check(t, os.WriteFile(file, nil, 0o600))
	b.Flags, left.Peers = append(b.Flags, "--config", file), []string{a.Addr()}
	start(a, b, left)

	reloadWith(b, file, fmt.Sprintf("peers: [%q]\nnames: snake_case", a.Addr()))
	awaitMembers(b, "a online", "b online", "left online")
	awaitLog(t, b, "only at the next start", "options=names")
	reloadWith(b, file, "peers: []\nschedule: {audit: never}")
	awaitLog(t, b, "nothing has changed")
	awaitSetting(b, "peers", fmt.Sprintf("[%q]", a.Addr()))
	testkit.Check(t, os.WriteFile(file, fmt.Appendf(nil, "peers: [%q]", a.Addr()), 0o600))

	for _, s := range []*site{a, b} {
		reloadWith(s, secretOf(s), fresh+"\n"+old)
		awaitLog(t, s, "secrets=2")
	}
	for _, s := range []*site{a, b} {
		reloadWith(s, secretOf(s), fresh)
	}
	awaitLog(t, left, "wrong secret")
	a.fill(1, 1)
	awaitRows(t, b, "SELECT id FROM t", "1")
	wantRows(t, left, "SELECT id FROM t")
}

func TestPauseHoldsALinkUntilResume(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, postgres, tableT)
	wantText(t, a.try("pause", "c").Stderr, "no other member")
	a.cli("pause", "b") // the side that was dialled
	a.fill(1, 1)
	b.fill(2, 2)
	a.restart()
	awaitMembers(b, "a online", "b online")
	if waited := cliJSON[api.Waited](b, "sync"); !slices.Equal(waited.Held, []string{"a"}) {
		t.Fatalf("a sync over a paused link gives %+v", waited)
	}
	wantRows(t, a, "SELECT id FROM t", "1")
	wantRows(t, b, "SELECT id FROM t", "2")
	wantText(t, b.try("resume", "a").Stderr, "on the node that paused it")
	a.cli("resume")
	a.cli("wait")
	wantRows(t, b, "SELECT id FROM t ORDER BY id", "1", "2")
	wantEqual(t, "t", a, b)
}

// shutWindow is one that opens in half a day.
func shutWindow(what string) string {
	return fmt.Sprintf(`[{%s, cron: "0 %d * * *", duration: 1h}]`, what, (time.Now().Hour()+12)%24)
}

func TestWindowsHoldAPeerUntilASync(t *testing.T) {
	t.Parallel()
	a, b := newSite(t, "a", sqlite, tableT), newSite(t, "b", sqlite, tableT)
	link(b, a)
	a.Config = "schedule: {windows: " + shutWindow("peer: b") + "}"
	start(a, b)
	awaitMembers(b, "a online", "b online")
	a.fill(1, 1)
	wantText(t, b.cli("wait"), "Held back by a pause or a window: a")
	wantRows(t, b, "SELECT id FROM t")
	wantText(t, a.cli("status"), "outside its window", "window for peer b")
	b.cli("sync")
	wantRows(t, b, "SELECT id FROM t", "1")
	wantText(t, b.cli("wait"), "Held back")
	wantText(t, b.cli("sync", "purge"), "has run")
	wantText(t, b.try("sync", "lunch").Stderr, "no job")
}

func TestWindowsHoldATable(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, sqlite, tableT+"; CREATE TABLE u(id INTEGER PRIMARY KEY)")
	a.cli("config", "set", "schedule.windows", shutWindow("table: t"))
	settle(a, b)
	held := func(id int) {
		a.fill(id, id)
		a.exec("INSERT INTO u VALUES ($1)", id)
		awaitRows(t, b, "SELECT max(id) FROM u", fmt.Sprint(id))
		wantRows(t, b, "SELECT count(*) FROM t", fmt.Sprint(id-1))
	}
	held(1)
	b.cli("sync")
	wantRows(t, b, "SELECT count(*) FROM t", "1")
	settle(a, b)
	held(2)
	a.cli("config", "set", "schedule.windows", `{table: t, cron: "* * * * *", duration: 2m}`)
	awaitRows(t, b, "SELECT count(*) FROM t", "2")
}
