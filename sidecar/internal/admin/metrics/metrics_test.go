package metrics

import (
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/rowcast/rowcast/sidecar/api"
)

// valuesOf gives a gauge's values by one of its labels.
func valuesOf(t *testing.T, s api.Status, name, label string) map[string]float64 {
	t.Helper()
	families, err := gaugesOf(s).Gather()
	if err != nil {
		t.Fatal(err)
	}
	values := map[string]float64{}
	for _, family := range families {
		for _, metric := range family.Metric {
			for _, pair := range metric.Label {
				if family.GetName() == name && pair.GetName() == label {
					values[pair.GetValue()] = metric.Gauge.GetValue()
				}
			}
		}
	}
	return values
}

func TestLag_ADeadPeerNeverReadsAsZero(t *testing.T) {
	s := api.Status{Members: []api.Member{
		{ID: "self", Self: true, Reachable: true},
		{ID: "well", Name: "twin", Reachable: true},
		{ID: "gone", Name: "twin", LastSeen: time.Now().Add(-time.Hour), LagRows: 7},
		{ID: "never seen"},
	}}
	seconds, rows := valuesOf(t, s, "rowcast_member_lag_seconds", "id"), valuesOf(t, s, "rowcast_member_lag_rows", "id")
	if len(seconds) != 3 || seconds["well"] != 0 || seconds["gone"] < 3600 || seconds["never seen"] <= seconds["gone"] {
		t.Errorf("the lags in seconds are %v", seconds)
	}
	if _, claimed := rows["never seen"]; claimed || len(rows) != 2 || rows["gone"] != 7 {
		t.Errorf("the lags in rows are %v", rows)
	}
}

func TestGauges_LeaveOutWhatIsNotKnown(t *testing.T) {
	const want = "# HELP rowcast_database_up 1 if the database is open.\n# TYPE rowcast_database_up gauge\nrowcast_database_up 0\n"
	g := gaugesOf(api.Status{Copy: api.CopyUnavailable, Members: []api.Member{{Self: true}}})
	if err := testutil.GatherAndCompare(g, strings.NewReader(want), "rowcast_database_up", "rowcast_backlog_rows", "rowcast_cut_off"); err != nil {
		t.Error(err)
	}
}

func TestLabels_StayText(t *testing.T) {
	s := api.Status{Tables: []api.Table{{Name: "a\"} 1\nup{b=\"\\\xff", Parked: 2}}}
	const want = "# HELP rowcast_parked_rows Rows from other nodes that the table cannot hold.\n# TYPE rowcast_parked_rows gauge\n" +
		`rowcast_parked_rows{table="a\"} 1\nup{b=\"\\` + "\uFFFD\"} 2\n"
	if err := testutil.GatherAndCompare(gaugesOf(s), strings.NewReader(want), "rowcast_parked_rows"); err != nil {
		t.Error(err)
	}
}

func TestAlerts_PassPromtool(t *testing.T) {
	if _, err := exec.LookPath("promtool"); err != nil && os.Getenv("CI") == "" {
		t.Skip("promtool is not installed; Debian has it in the package prometheus")
	}
	const dir = "../../../../deploy/prometheus/"
	for _, args := range [][]string{{"check", "rules", dir + "alerts.yml"}, {"test", "rules", dir + "alerts_test.yml"}} {
		// go test runs again only for files that it saw being opened.
		if _, err := os.ReadFile(args[2]); err != nil {
			t.Fatal(err)
		}
		if output, err := exec.Command("promtool", args...).CombinedOutput(); err != nil {
			t.Errorf("promtool %s: %v\n%s", args, err, output)
		}
	}
}
