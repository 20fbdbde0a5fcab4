package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

func (s *site) scrape() string {
	s.t.Helper()
	code, text, err := s.Get(patient(s.t), "/metrics")
	if err != nil || code != 200 {
		s.t.Fatalf("%s: /metrics: %d, %v", s.Name, code, err)
	}
	return text
}

// awaitMetric waits for a series, known by a regular expression, to have a value that is ok.
func (s *site) awaitMetric(series string, ok func(float64) bool) (value float64) {
	s.t.Helper()
	eventually(s.t, func() error {
		match := regexp.MustCompile(`(?m)^rowcast_` + series + ` (\S+)$`).FindStringSubmatch(s.scrape())
		if match == nil {
			return fmt.Errorf("%s has no metric %s", s.Name, series)
		}
		value, _ = strconv.ParseFloat(match[1], 64)
		if !ok(value) {
			return fmt.Errorf("%s has %s", s.Name, match[0])
		}
		return nil
	})
	return value
}

func TestMetrics_TellOfADeadPeerAndOutlastLinksAndSessions(t *testing.T) {
	t.Parallel()
	is := func(want float64) func(float64) bool { return func(v float64) bool { return v == want } }
	above := func(floor float64) func(float64) bool { return func(v float64) bool { return v > floor } }
	const ofB, sent = `\{.*member="b"\}`, `sent_bytes_total\{neighbour="b",type="csu_request"\}`
	a, b := pair(t, postgres, sqlite, tableT)
	a.fill(1, 100)
	settle(a, b)
	b.awaitMetric("rows_applied_total", above(99))
	a.awaitMetric("member_lag_seconds"+ofB, is(0))

	// The link is never scraped between this traffic and its end.
	before := a.awaitMetric(sent, above(0))
	a.exec("INSERT INTO t VALUES (0, $1)", noise(20_000))
	settle(a, b)
	b.Kill()
	a.awaitMetric("member_up"+ofB, is(0))
	a.awaitMetric("member_lag_seconds"+ofB, above(0))
	a.awaitMetric(sent, above(before+10_000))
	a.fill(101, 150)
	a.awaitMetric("member_lag_rows"+ofB, above(0))
	captured := a.awaitMetric("rows_captured_total", above(150))

	a.rows("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND application_name LIKE 'rowcast%'")
	eventually(t, func() error {
		if !strings.Contains(a.Log(), "the database is available again") {
			return fmt.Errorf("%s has not reopened its database", a.Name)
		}
		return nil
	})
	a.fill(151, 160)
	a.awaitMetric("rows_captured_total", above(captured+9))
	b.start()
	settle(a, b)
	a.cli("verify")
	if code, body, err := a.Request(patient(t), "POST", "/v1/jobs/purge"); code != 200 {
		t.Fatalf("a purge gives %d %s, %v", code, body, err)
	}
	wantMetricsKnown(t, a.scrape())
}

// wantMetricsKnown holds a scrape against promtool's lint, the alerts and the manual.
func wantMetricsKnown(t *testing.T, scraped string) {
	alerts, err := os.ReadFile("../deploy/prometheus/alerts.yml")
	testkit.Check(t, err)
	manual, err := os.ReadFile("../docs/manual/reference/metrics.md")
	testkit.Check(t, err)
	for _, name := range regexp.MustCompile(`rowcast_\w+`).FindAllString(string(alerts), -1) {
		if !strings.Contains(scraped, "# TYPE "+name+" ") {
			t.Errorf("an alert uses %s, which is no metric", name)
		}
	}
	for _, match := range regexp.MustCompile(`# TYPE rowcast_(\w+)`).FindAllStringSubmatch(scraped, -1) {
		if !strings.Contains(string(manual), "`"+match[1]+"`") {
			t.Errorf("docs/manual/reference/metrics.md lacks the metric `%s`", match[1])
		}
	}
	if lint := exec.Command("promtool", "check", "metrics"); lint.Err == nil || os.Getenv("CI") != "" {
		lint.Stdin = strings.NewReader(strings.Join(regexp.MustCompile(`(?m)^(# \w+ )?rowcast_.*\n`).FindAllString(scraped, -1), ""))
		if output, err := lint.CombinedOutput(); err != nil {
			t.Errorf("promtool check metrics: %v\n%s", err, output)
		}
	}
}

func TestAccess_CommandsCarryTheTokenOverTLS(t *testing.T) {
	t.Parallel()
	const token = "a token that nobody would guess"
	a, dir := newSite(t, "a", sqlite, tableT), t.TempDir()
	in := func(name string) string { return filepath.Join(dir, name) }
	testkit.Check(t, lab.WriteCertificate(in("cert"), in("key"), "localhost"))
	testkit.Check(t, os.WriteFile(in("token"), []byte(token+"\n"), 0o600))
	testkit.Check(t, os.WriteFile(in("wrong"), []byte(token+", nearly"), 0o600))
	testkit.Check(t, os.WriteFile(in("node.yaml"), fmt.Appendf(nil, "http: %s\nhttp_token_file: token\nhttp_cert: cert\nhttp_key: key\n", a.HTTP()), 0o600))
	a.Flags = []string{"--http-token-file", in("token"), "--http-cert", in("cert"), "--http-key", in("key"), "--log-level", "debug"}
	testkit.Check(t, a.Launch())
	eventually(t, func() error {
		if result := rowcast(t, "wait", "--config", in("node.yaml")); result.Code != 0 {
			return fmt.Errorf("with the node's own file: %s", result.Stderr)
		}
		return nil
	})

	_, port, _ := net.SplitHostPort(a.HTTP())
	url := "https://localhost:" + port
	for want, args := range map[string][]string{
		"Node a":                {"--http", url, "--http-ca", in("cert"), "--http-token-file", in("token")},
		"ROWCAST_HTTP_TOKEN":    {"--http", url, "--http-ca", in("cert")},
		"not this node's token": {"--http", url, "--http-ca", in("cert"), "--http-token-file", in("wrong")},
		"--http-ca":             {"--http", url, "--http-token-file", in("token")},
		"https://":              {"--http", a.HTTP()},
	} {
		result := rowcast(t, append([]string{"status"}, args...)...)
		if output := result.Stdout + result.Stderr; !strings.Contains(output, want) || (result.Code == 0) != (want == "Node a") || strings.Contains(output, token) {
			t.Errorf("%q exited with %d, and should say %q:\n%s", args, result.Code, want, output)
		}
	}
	if strings.Contains(a.Log(), token) {
		t.Error("the token is in the log")
	}

	taken := rowcast(t, "run", "--db", in("other.db"), "--peer", a.Addr(), "--listen", a.Addr(), "--http", "off")
	if !strings.Contains(taken.Stderr, "choose another with --listen") {
		t.Errorf("a taken peer port gives: %s", taken.Stderr)
	}
}
