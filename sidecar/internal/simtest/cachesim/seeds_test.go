package cachesim

import (
	"context"
	"flag"
	"runtime/debug"
	"strings"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/memdb"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

const seedsUsual = 60

var (
	seeds = flag.Uint64("seeds", seedsUsual, "how many seeds to run")
	first = flag.Uint64("first", 1, "the first seed")
	trace = flag.Bool("trace", false, "print all that happened in a run that fails")
)

// faults are what the usual seeds must reach.
var faults = []string{
	"concurrent misses", "absent key", "write during a fetch", "answer held up during a write", "hang-up", "silent link", "busy", "lost answer to a write", "lost answer to a fetch", "lost news",
	"crash of a cache", "crash of a full copy", "power failure inside a step", "unsent write beyond max_rows", "strategy changed", "full copies dropped at once",
	"full copy dropped", "full copy taken", "source replaced", "tunnelled packet", "conflict", "read with a token",
}

func TestSeeds(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(800)) // a run makes much garbage and keeps little
	counts, passed := map[string]int{}, 0
	for seed := *first; seed < *first+*seeds; seed++ {
		if err := run(t, seed, sabotage{}, counts); err != nil {
			t.Errorf("seed %d: %v", seed, err)
		} else {
			passed++
		}
	}
	t.Logf("%d of %d seeds passed: %v", passed, *seeds, counts)
	for _, name := range faults {
		if counts[name] == 0 && *seeds >= seedsUsual {
			t.Errorf("no run had a %q", name)
		}
	}
}

func TestCheckerCatchesBrokenRules(t *testing.T) {
	// behindItsBack deletes rows at the caches, as an eviction that fired the triggers would.
	behindItsBack := func(doomed func(s *sim, n *node, id int) bool) func(*sim) {
		return func(s *sim) {
			for _, n := range s.nodes {
				rows := n.rows()
				for id := range rows {
					if n.settings.MayCache() && !isFull(rows) && doomed(s, n, id) {
						n.rows() // which waits for the sidecar
						s.must(n.disk.Transact(memdb.Delete(goods, keyOf(id))))
					}
				}
			}
		}
	}
	type keeping struct{ Have version.Vector }
	for verdict, broken := range map[string]sabotage{
		"deleted at a full copy": {step: behindItsBack(func(_ *sim, _ *node, id int) bool { return id < hotKeys })},
		"write lost":             {step: behindItsBack(func(s *sim, n *node, id int) bool { return id >= firstFresh && s.history.writes[id][0].node == n })},
		"over max_rows":          {settings: func(t *config.Table) { t.MaxRows = 0 }},
		"stale": {mesh: func(m *rpc.Mesh) {
			rpc.Method[uint64, struct{}]("cache.news").Handle(m, func(context.Context, rpc.Node, uint64) (struct{}, error) {
				time.Sleep(time.Second)
				return struct{}{}, nil
			})
		}},
		"last copy dropped": {step: func(s *sim) { s.dropAtOnce(nil) }, mesh: func(m *rpc.Mesh) {
			rpc.Method[keeping, version.Vector]("cache.keep").Handle(m, func(_ context.Context, _ rpc.Node, k keeping) (version.Vector, error) { return k.Have, nil })
		}},
	} {
		t.Run(verdict, func(t *testing.T) {
			for seed := range uint64(300) {
				if err := run(t, seed, broken, map[string]int{}); err != nil && strings.HasPrefix(err.Error(), verdict) {
					return
				}
			}
			t.Error("the checker never says so")
		})
	}
}
