// Package torture runs real sidecars under load and faults, and judges them by the users'
// tables and the conflict log alone.
//
// A seed picks the engines, the writes and the faults, though not how they interleave. Faults last
// for a number of commits, or until they have had their effect, so a slow machine meets the same ones.
package torture

import (
	"context"
	"flag"
	"fmt"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/internal/testkit"
)

var (
	firstSeed  = flag.Uint64("seed", 1, "the seed of the first cluster; each later one takes the next")
	duration   = flag.Duration("duration", 0, "go on for this long; one round always runs")
	patience   = flag.Duration("patience", 2*time.Minute, "how long to wait for any one thing")
	onlyFaults = flag.String("faults", "", "deal only the faults whose names match this regular expression")
	logDir     = flag.String("logs", "", "after a failure, write each node's whole log into this directory")
	prebuilt   = flag.String("program", "", "test this executable instead of building one")
)

// A cluster lives this long at most, so that a failure is never far from its seed.
const roundsPerSeed = 8

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestTorture(t *testing.T) {
	program := *prebuilt
	if program == "" {
		program = filepath.Join(t.TempDir(), "rowcast")
		if output, err := exec.Command("go", "build", "-buildvcs=false", "-tags", testkit.Tags, "-o", program, "../../cmd/rowcast").CombinedOutput(); err != nil {
			t.Fatalf("build rowcast: %v\n%s", err, output)
		}
	}
	pgtest.Server(t)
	end := time.Now().Add(*duration)
	for seed := *firstSeed; seed == *firstSeed || time.Now().Before(end); seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			c := newCluster(t, program, seed)
			for ; c.round == 0 || c.round < roundsPerSeed && time.Now().Before(end); c.round++ {
				c.runRound()
			}
			if c.fates[logged] == 0 {
				t.Error("no write lost a conflict, so the load proved little")
			}
		})
	}
}

// runRound deals every kind of fault under load, heals the cluster, and judges it.
func (c *cluster) runRound() {
	c.retireJoiners()
	c.startLoad()
	defer c.stopLoad()
	c.dealFaults()
	c.stopLoad()
	c.finishMigrations()
	c.settle()
	c.tell("round %d has settled", c.round)
	c.awaitVerdict()
	c.t.Logf("round %d; so far: faults %v, writes %v, %d totals read", c.round, c.faults, c.fates, c.totalsRead.Load())
	if c.t.Failed() {
		c.t.FailNow()
	}
}

func (c *cluster) patient() context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), *patience)
	c.t.Cleanup(cancel)
	return ctx
}

func (c *cluster) check(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}
