package config

import (
	"cmp"
	"errors"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/merge"
)

const (
	// DefaultTTL is how long StrategyTTL trusts a row.
	DefaultTTL = time.Minute
	// DefaultPlanEvery is how often StrategyAuto chooses.
	DefaultPlanEvery = time.Minute

	// Each choice replays every table's trace.
	planEveryMin = 100 * time.Millisecond
)

// Planner is how strategies are scored. A zero field takes its default.
type Planner struct {
	// Every is how often StrategyAuto chooses.
	Every time.Duration `yaml:"every"`
	// Trace is how many reads and writes are kept of each table.
	Trace   int     `yaml:"trace"`
	Weights Weights `yaml:"weights"`
}

// Weights are the costs of a millisecond of mean read time, of one per cent of
// stale reads, and of a KiB a second. If all are zero, each counts as one.
type Weights struct {
	ReadTime  float64 `yaml:"read_time"`
	Stale     float64 `yaml:"stale"`
	Bandwidth float64 `yaml:"bandwidth"`
}

func (p Planner) check() error {
	return cmp.Or(
		blame("planner.every", atLeast(p.Every, planEveryMin)),
		blame("planner.trace", notNegative(p.Trace)),
		blame("planner.weights.read_time", notNegative(p.Weights.ReadTime)),
		blame("planner.weights.stale", notNegative(p.Weights.Stale)),
		blame("planner.weights.bandwidth", notNegative(p.Weights.Bandwidth)),
	)
}

// MayCache reports whether the strategy lets the node hold only some of the table's rows.
func (t Table) MayCache() bool {
	return t.Strategy != "" && t.Strategy != StrategyPush && t.Strategy != StrategyLazy
}

func (t Table) checkStrategy(path string) error {
	refuse := func(key string, wrong bool, why string) error {
		if !wrong {
			return nil
		}
		return blame(path+"."+key, errors.New(why))
	}
	expires := t.Strategy == StrategyTTL || t.Strategy == StrategyAuto
	tolerates := t.Tolerate.Versions > 0 || t.Tolerate.Delay > 0 || len(t.Tolerate.Drift) > 0
	return cmp.Or(
		blame(path+".strategy", oneOf(t.Strategy, StrategyPush, StrategyLazy, StrategyInvalidate, StrategyVerify, StrategyTTL, StrategyNone, StrategyAuto)),
		blame(path+".ttl", atLeast(t.TTL, timerMin)),
		blame(path+".replicas", notNegative(t.Replicas)),
		refuse("max_rows", t.MaxRows > 0 && !t.MayCache(), "it takes a caching strategy, such as strategy: invalidate"),
		refuse("tolerate", tolerates && t.MayCache() && t.Strategy != StrategyAuto, "it takes strategy: lazy or auto; a cache is bounded with strategy: ttl"),
		refuse("ttl", t.TTL != 0 && !expires, "it takes strategy: ttl or auto"),
		refuse("revalidate", t.Revalidate && !expires, "it takes strategy: ttl or auto"),
		refuse("replicas", t.Replicas != 0 && !t.MayCache(), "it takes a caching strategy, for the time when this node is not one of the replicas"),
		refuse("merge", merge.Named(t.Merge).ComparesColumns() && t.MayCache(), "a cache sends whole rows; use merge: row, or strategy: push"),
	)
}
