package bench

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/testkit"
)

func TestWrongOptionsNameTheChoices(t *testing.T) {
	for want, o := range map[string]Options{
		"bulk, latency":   {Suites: []string{"blk"}},
		"sqlite-pg":       {Engines: []string{"mysql"}},
		"websocket, udp":  {Transports: []string{"tcp"}},
		"from 3 to":       {Nodes: []int{2}},
		"cannot be negat": {Runs: -1},
	} {
		wantAll(t, fmt.Sprint(o.Validate()), want)
	}
}

func TestSetupsFollowTheMachineAndTheOptions(t *testing.T) {
	s := suite{native: true, pairings: allPairings}
	for want, got := range map[string][]setup{
		"[native pg-pg sqlite-sqlite pg-sqlite sqlite-pg]": s.setups(Options{}, true),
		"[sqlite-sqlite]":       s.setups(Options{}, false),
		"[native pg-sqlite]":    s.setups(Options{Engines: []string{"postgres-sqlite"}}, true),
		"[pg-pg pg-pg/udp]":     s.setups(Options{Engines: []string{"pg"}, Transports: allTransports, NoNative: true}, true),
		"[pg-pg sqlite-sqlite]": suite{}.setups(Options{}, true),
	} {
		if fmt.Sprint(got) != want {
			t.Errorf("got %v, want %s", got, want)
		}
	}
}

func TestOnRealSidecars(t *testing.T) {
	program := filepath.Join(t.TempDir(), "rowcast")
	if output, err := exec.Command("go", "build", "-buildvcs=false", "-tags", testkit.Tags, "-o", program, "../../cmd/rowcast").CombinedOutput(); err != nil {
		t.Fatalf("build rowcast: %v\n%s", err, output)
	}
	o := Options{Program: program, Rows: 1001, Runs: 1, Nodes: []int{3}, Duration: 200 * time.Millisecond, Quiet: time.Millisecond}

	t.Run("beside native replication", func(t *testing.T) {
		t.Parallel()
		o := o
		o.Suites = []string{"bulk"}
		o.Engines = []string{"pg-sqlite"}
		report, err := Run(t.Context(), o)
		if err != nil && strings.Contains(err.Error(), "not installed") && os.Getenv("CI") == "" {
			t.Skip(err)
		}
		wantResults(t, report, err, "insert native", "insert pg-sqlite", "update native", "update pg-sqlite", "delete native", "delete pg-sqlite")
		insert := report.Suites[0].Results[1]
		if sent := insert.figure("sent").Median; sent < valueBytes*3/4 || insert.figure("stored B").Median <= 0 || insert.AgainstNative <= 0 {
			t.Errorf("a row took %v bytes to send and %+v to store, at %v times native's rate", sent, insert.figure("stored B"), insert.AgainstNative)
		}
		if targets := report.Targets(); len(targets) != 2 || report.Machine.Postgres == "" {
			t.Errorf("targets %+v on %v", targets, report.Machine)
		}
	})

	t.Run("on SQLite", func(t *testing.T) {
		t.Parallel()
		o := o
		o.Suites = []string{"latency", "idle", "copy", "capture", "topology"}
		o.Engines, o.Transports, o.NoNative = []string{"sqlite"}, []string{websocket}, true
		report, err := Run(t.Context(), o)
		var want []string
		for _, workload := range []string{"commit to visible", firstWrite, "first copy", "bulk insert", "bulk update", "single commits", "line of 3", "star of 3", "mesh of 3"} {
			want = append(want, workload+" sqlite-sqlite")
		}
		wantResults(t, report, err, want...)
		if charts := report.Suites[4].Charts; len(charts) != 3 {
			t.Errorf("%d charts for three topologies", len(charts))
		}
	})

	t.Run("unequal copies give no figure", func(t *testing.T) {
		t.Parallel()
		r := newRunner(&rig{program: program, dir: t.TempDir()}, o, suite{})
		err := r.withCluster(t.Context(), setup{pairing: sqlitePair}, plan{}, func(c *cluster) error {
			writer, reader, err := c.ends(t.Context())
			testkit.Check(t, err)
			testkit.Check(t, c.throughput(t.Context(), "insert", 10, reader, []*client{writer}, func() error { return writer.insert(t.Context(), 1, 10) }))
			testkit.Check(t, c.verify(t.Context()))
			testkit.Check(t, c.carrier.pause(t.Context()))
			return writer.write(t.Context(), updating, []int64{3})
		})
		wantAll(t, fmt.Sprint(err), "the copies differ: node 2 has 10 rows")
		if left, _ := os.ReadDir(r.dir); len(r.out.Results) > 0 || len(left) > 0 {
			t.Errorf("the run left the results %+v and the files %v", r.out.Results, left)
		}
	})
}

func wantResults(t *testing.T, report *Report, err error, want ...string) {
	t.Helper()
	if report == nil {
		t.Fatal(err)
	}
	var got []string
	for _, s := range report.Suites {
		for _, failure := range s.Failures {
			t.Error(failure)
		}
		for _, r := range s.Results {
			got = append(got, r.Workload+" "+r.Setup)
		}
	}
	testkit.Check(t, err)
	if !slices.Equal(got, want) {
		t.Fatalf("got results for %q, want %q", got, want)
	}
}
