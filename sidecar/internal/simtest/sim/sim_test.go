package sim

import (
	"flag"
	"os"
	"runtime/debug"
	"testing"
)

var (
	seeds = flag.Uint64("seeds", 500, "how many seeds to run")
	first = flag.Uint64("first", 1, "the first seed")
	trace = flag.Bool("trace", false, "print all that happens")
)

func flagged() (opts Options) {
	if *trace {
		opts.Trace = os.Stdout
	}
	return opts
}

// rare has the faults and branches that 500 seeds must reach.
var rare = []string{
	"partition", "one-way partition", "hang-up", "lost packet", "repeated packet", "resend", "busy", "write inside a step",
	"crash inside a step", "power failure", "restore", "clone", "join", "leave", "clock jump", "a month passes", "baseline", "bare node",
	"flood", "catch-up", "transfer", "resume", "comparison", "pull", "summary", "solicited row", "cut in pieces", "tail overflow",
	"journal trimmed", "retry", "parked row", "purged tombstone", "tombstone made again", "missing pieces given up",
	"conflict: concurrent write", "conflict: duplicate key", "conflict: different before joining", "conflict: unique value",
	"conflict: deleted before it arrived",
}

func TestSeeds(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(800)) // a run makes much garbage and keeps little
	counts, failed := map[string]int64{}, uint64(0)
	for seed := *first; seed < *first+*seeds; seed++ {
		result, err := Run(seed, flagged())
		if err != nil {
			failed++
			t.Errorf("%v\nreplay: go test ./sidecar/internal/simtest/sim -run 'TestSeeds$' -first %d -seeds 1 -args -trace", err, seed)
		}
		if seed%5000 == 0 {
			t.Logf("at seed %d, %d have failed", seed, failed)
		}
		for name, n := range result.Counts {
			counts[name] += n
		}
	}
	t.Logf("%d of %d seeds passed: %v", *seeds-failed, *seeds, counts)
	for _, name := range rare {
		if counts[name] == 0 && *seeds >= 500 {
			t.Errorf("no run had a %q", name)
		}
	}
}

// These seeds have found bugs. A change to the protocol moves a seed's later events, so they no longer
// replay those bugs exactly. They do keep the shape of cluster and the mix of faults.
func TestSeedsThatFoundBugs(t *testing.T) {
	for name, seed := range map[string]uint64{
		"a row sent again beats a later delete":          4977,
		"a round begins while pieces are missing":        8017,
		"a row sent again beats a purged delete":         8161,
		"a write rests on part of a transfer":            13,
		"a fold hides the later of two versions":         57,
		"a bare node adopts an unfinished catalog":       120,
		"a cell keeps the time of an earlier piece":      116,
		"cells are merged from a piece":                  128,
		"two baseline cells differ unlogged":             288,
		"a baseline arrives during a comparison":         383,
		"an old row is on its way during a purge":        388,
		"the log of a locked table is dropped":           640,
		"a write outlives its row's cells":               700,
		"an older tombstone follows a purged one":        1361,
		"an older tombstone keeps a row from its erase":  1472,
		"a comparison overtakes queued pieces":           3242,
		"a transfer is resumed from a clone":             4416,
		"two transfers spoil each other for ever":        1492,
		"a resumed sweep leaves one table behind":        1556,
		"a piece is drained again after a crash":         2077,
		"a parked row enters a table that is being sent": 16676,
		"a clone drains its original's pieces":           16836,
		"a purge is passed on twice":                     3397,
		"a table waits behind the pass over parked rows": 1315,
		"a later piece repeats a row":                    29210,
		"nodes give up on a lost baseline by turns":      31527,
		"a parked baseline row is ranked by its key too": 16611,
		"a piece parks a row behind the pass":            48313,
		"a clone drains a cell with a later write":       49729,
	} {
		t.Run(name, func(t *testing.T) {
			if _, err := Run(seed, Options{}); err != nil {
				t.Error(err)
			}
		})
	}
}
