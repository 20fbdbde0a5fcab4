package bench

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/sidecar/api"
	nodeclient "github.com/rowcast/rowcast/sidecar/client"
	"github.com/rowcast/rowcast/sidecar/config"
)

const defaultPhaseTime = 32 * time.Second

const (
	points        Unit = "points"
	percent       Unit = "%"
	kibiPerSecond Unit = "KiB/s"
)

// Each strategy has an edge, which uses it for every table.
var edgeStrategies = []string{
	config.StrategyAuto, config.StrategyPush, config.StrategyLazy, config.StrategyInvalidate, config.StrategyVerify, config.StrategyTTL, config.StrategyNone,
}

// The two have no figure in common, so that a model cannot fit both by luck.
var workloads = []workload{
	{name: "shop", roundTrip: 60 * time.Millisecond, staleFor: 3 * time.Second, tables: []habits{
		{name: "catalog", rows: 300, rowBytes: 300, phases: [2]habit{{writeShare: 0.03, skew: 1.1}, {writeShare: 0.03, skew: 1.1}}},
		{name: "sessions", rows: 200, rowBytes: 1000, phases: [2]habit{{writeShare: 0.85, skew: 3}, {writeShare: 0.85, skew: 3}}},
		{name: "prices", rows: 200, rowBytes: 500, phases: [2]habit{{writeShare: 0.05, skew: 1.1}, {writeShare: 0.8, skew: 3}}},
	}},
	{name: "fleet", roundTrip: 100 * time.Millisecond, staleFor: 2 * time.Second, tables: []habits{
		{name: "positions", rows: 60, rowBytes: 40, phases: [2]habit{{writeShare: 0.5}, {writeShare: 0.7}}},
		{name: "reports", rows: 100, rowBytes: 4000, words: true, phases: [2]habit{{writeShare: 0.9, skew: 4}, {writeShare: 0.1}}},
		{name: "routes", rows: 150, rowBytes: 2500, words: true, phases: [2]habit{{writeShare: 0.15, skew: 1.5}, {writeShare: 0.75, skew: 2.5}}},
	}},
}

func init() {
	register(suite{name: "strategies", about: "auto against each single strategy, and the planner's predictions, on two workloads that shift",
		runs: 1, pairings: []pairing{sqlitePair}, run: runStrategies})
}

func runStrategies(ctx context.Context, r *runner) error {
	shape := plan{nodes: 1 + len(edgeStrategies), apart: true}
	for _, w := range workloads {
		err := r.eachCluster(ctx, shape, func(c *cluster) error { return r.compareStrategies(ctx, c, w) })
		if err != nil {
			return fmt.Errorf("%s: %w", w.name, err)
		}
		for _, s := range r.rowcastSetups() {
			best, worstError := math.Inf(1), 0.0
			for _, strategy := range edgeStrategies[1:] {
				best = min(best, r.median(w.name+": "+strategy, s, "cost"))
				for phase := range phases {
					worstError = max(worstError, math.Abs(r.median(w.label(strategy, phase), s, "error")))
				}
			}
			r.judge(Goal{Measure: w.name + ": auto's cost over the best single strategy's", Unit: times, AtMost: true, Reach: 1}, s, r.median(w.name+": auto", s, "cost")/best)
			r.judge(Goal{Measure: w.name + ": the worst prediction's error", Unit: percent, AtMost: true, Reach: 20}, s, worstError)
		}
	}
	return nil
}

func (w workload) label(strategy string, phase int) string {
	return fmt.Sprintf("%s: %s, phase %d", w.name, strategy, phase+1)
}

// options are an edge's. Auto may use all that lazy and ttl may.
func (w workload) options(strategy string) string {
	settings := "strategy: " + strategy
	if strategy == config.StrategyAuto || strategy == config.StrategyLazy {
		settings += fmt.Sprintf(", tolerate: {delay: %s}", w.staleFor)
	}
	if strategy == config.StrategyAuto || strategy == config.StrategyTTL {
		settings += fmt.Sprintf(", ttl: %s", w.staleFor)
	}
	text := "planner: {every: 2s}\ntables:\n"
	for _, t := range w.tables {
		text += fmt.Sprintf("  %s: {%s}\n", t.name, settings)
	}
	return text
}

// compareStrategies has all edges serve the same reads side by side. A strategy's
// cost is over the whole run, so auto's includes its mistakes, its switches and its
// planning. The predictions are all made by the edge with auto, after each of a phase's
// last two thirds, and set against what the other edges did in those.
func (r *runner) compareStrategies(ctx context.Context, c *cluster, w workload) error {
	third := cmp.Or(r.options.Duration, defaultPhaseTime) / 3
	d, err := newDriver(ctx, c.sites[0], w)
	if err != nil {
		return err
	}
	for i, s := range c.sites[1:] {
		link, err := lab.NewProxy(c.sites[0].node.Addr())
		if err != nil {
			return err
		}
		defer link.Close()
		link.SetDelay(w.roundTrip / 2)
		s.node.Peers, s.node.Config = []string{link.Addr()}, w.options(edgeStrategies[i])
		d.edges = append(d.edges, &edge{site: s, link: link, served: make([]readCounts, len(w.tables)), client: nodeclient.New(nodeclient.Options{Address: s.node.HTTP()})})
	}
	if err := c.carrier.join(ctx); err != nil {
		return err
	}
	if err := d.settle(ctx); err != nil {
		return err
	}
	began := d.tallies()
	for phase := range phases {
		if err := d.run(ctx, phase, third); err != nil {
			return err
		}
		before, plans := d.tallies(), make([]api.Plan, 2)
		for i := range plans {
			if err := d.run(ctx, phase, third); err != nil {
				return err
			}
			plan, err := d.edges[0].client.Plan(ctx, nil)
			if err != nil {
				return err
			}
			plans[i] = plan
		}
		for i, after := range d.tallies() {
			c.note(w.label(edgeStrategies[i], phase), after.reads()-before[i].reads(), compared(after.since(before[i]), predicted(plans, edgeStrategies[i]))...)
		}
		r.out.Notes = append(r.out.Notes, fmt.Sprintf("%s, on %s, ends with %s; switches so far: %d.", w.label(config.StrategyAuto, phase), c.setup,
			chosen(plans[len(plans)-1]), strings.Count(d.edges[0].node.Log(), "switching a table's strategy")))
	}
	for i, ended := range d.tallies() {
		c.note(w.name+": "+edgeStrategies[i], ended.reads(), figures("", ended.since(began[i]))...)
	}
	return d.settle(ctx)
}

// predicted sums the tables' figures under one strategy, or for auto under those in force. It gives the plans' mean.
func predicted(plans []api.Plan, strategy string) (sum api.Prediction) {
	n := float64(len(plans))
	for _, plan := range plans {
		for _, t := range plan.Tables {
			for _, p := range t.Strategies {
				if p.Strategy == strategy || strategy == config.StrategyAuto && p.Strategy == t.Current {
					sum.ReadSeconds, sum.StaleShare = sum.ReadSeconds+p.ReadSeconds/n, sum.StaleShare+p.StaleShare/n
					sum.BytesPerSecond, sum.Cost = sum.BytesPerSecond+p.BytesPerSecond/n, sum.Cost+p.Cost/n
				}
			}
		}
	}
	return sum
}

func chosen(plan api.Plan) string {
	var choices []string
	for _, t := range plan.Tables {
		if t.Configured == config.StrategyAuto {
			choices = append(choices, t.Current+" for "+t.Table)
		}
	}
	return strings.Join(choices, ", ")
}

func figures(prefix string, p api.Prediction) []reading {
	return []reading{{prefix + "cost", points, p.Cost}, {prefix + "read", milliseconds, 1000 * p.ReadSeconds},
		{prefix + "stale", percent, 100 * p.StaleShare}, {prefix + "traffic", kibiPerSecond, p.BytesPerSecond / 1024}}
}

func compared(measured, predicted api.Prediction) []reading {
	return slices.Concat(figures("", measured), figures("predicted ", predicted), []reading{{"error", percent, 100 * (predicted.Cost/measured.Cost - 1)}})
}
