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

func TestMain(m *testing.M) {
	// A run makes much garbage and keeps little.
	debug.SetGCPercent(800)
	debug.SetMemoryLimit(1 << 30)
	os.Exit(m.Run())
}

// rare has the faults and branches that 500 seeds must reach.
var rare = []string{
	"partition", "one-way partition", "hang-up", "lost packet", "repeated packet", "resend", "busy", "write inside a step",
	"crash inside a step", "power failure", "restore", "clone", "join", "leave", "clock jump", "a month passes", "baseline", "bare node",
	"flood", "catch-up", "transfer", "resume", "comparison", "pull", "summary", "solicited row", "cut in pieces", "tail overflow",
	"journal trimmed", "retry", "parked row", "purged tombstone", "tombstone made again", "torn copy given up",
	"conflict: concurrent write", "conflict: duplicate key", "conflict: different before joining", "conflict: unique value",
}

func TestSeeds(t *testing.T) {
	var opts Options
	if *trace {
		opts.Trace = os.Stdout
	}
	counts, failed := map[string]int64{}, uint64(0)
	for seed := *first; seed < *first+*seeds; seed++ {
		result, err := Run(seed, opts)
		if err != nil {
			failed++
			t.Errorf("%v\nreplay: go test ./sidecar/internal/sim -run TestSeeds -first %d -seeds 1 -trace", err, seed)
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
