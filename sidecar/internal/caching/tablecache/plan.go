package tablecache

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/caching/planner"
	"github.com/rowcast/rowcast/sidecar/internal/engine/merge"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// Weights are those of a node's options.
func Weights(cfg config.Config) planner.Weights {
	if w := cfg.Planner.Weights; w != (config.Weights{}) {
		return planner.Weights(w)
	}
	return planner.DefaultWeights
}

// allowed lists the strategies that would keep to a table's options.
func allowed(settings config.Table, tolerance wire.Tolerance) []planner.Strategy {
	return slices.DeleteFunc(slices.Clone(planner.Strategies), func(s planner.Strategy) bool {
		switch {
		case s == planner.Lazy:
			return !tolerance.Bounded()
		case !s.Full() && merge.Named(settings.Merge).ComparesColumns():
			return true
		case s == planner.TTL && tolerance.Bounded():
			return tolerance.Versions > 0 || len(tolerance.Drift) > 0 || cmp.Or(settings.TTL, config.DefaultTTL) > tolerance.Delay
		}
		return false
	})
}

// configured is the planner's input for the table with a local name, as far as the options
// tell it.
func configured(cfg config.Config, local string) planner.Input {
	settings, tolerance, every := cfg.Table(local), core.Tolerance(cfg, local), cmp.Or(cfg.Planner.Every, config.DefaultPlanEvery)
	in := planner.Input{
		Model: planner.DefaultModel, Weights: Weights(cfg), Allowed: allowed(settings, tolerance),
		Current: planner.Strategy(settings.Strategy), Horizon: max(10*every, time.Minute),
	}
	in.Model.MaxRows, in.Model.Revalidate, in.Model.TTL = settings.MaxRows, settings.Revalidate, cmp.Or(settings.TTL, config.DefaultTTL)
	// A trace has no values, so where drift is the only bound, the default delay stands in.
	if len(tolerance.Drift) == 0 || tolerance.Delay > 0 || tolerance.Versions > 0 {
		in.Model.LazyDelay, in.Model.LazyVersions = tolerance.HoldTime(), tolerance.Versions
	}
	if settings.Strategy == config.StrategyAuto {
		in.Current, in.InForceMin = planner.Push, every
	}
	return in
}

// nearestFeeder is the neighbour with a full copy whose link is shortest, if there is one.
func nearestFeeder(s *core.Session, table string) (node wire.NodeID, roundTrip time.Duration) {
	for _, p := range s.Peers() {
		if rtt := p.Counters().RTT; p.Link.Shares(table) && rtt > 0 && (node == 0 || rtt < roundTrip) {
			node, roundTrip = p.ID, rtt
		}
	}
	return node, roundTrip
}

// plannerInput collects what the planner needs for a table, given by its name in the cluster.
func (sv *Service) plannerInput(ctx context.Context, name string) (in planner.Input, plan api.TablePlan, err error) {
	var feeder wire.NodeID
	var rows int64
	err = sv.core.Do(ctx, func(s *core.Session) (err error) {
		t, cfg := s.Store().Table(name), sv.core.Config()
		if t == nil {
			return ErrChanged
		}
		in, plan = configured(cfg, t.Def().Name), api.TablePlan{Table: t.Def().Name, Configured: cfg.Table(t.Def().Name).Strategy, Partial: t.Partial()}
		if c := sv.table(name); c != nil {
			in.Current, in.InForce, plan.LastSwitch = planner.Strategy(c.strategy), s.Now()-c.since, c.reason
			if from := c.source; from != nil && from.ctx.Err() == nil {
				feeder, in.Model.RoundTrip, rows = from.node.ID, from.roundTrip, from.rows
				return nil
			}
		}
		feeder, in.Model.RoundTrip = nearestFeeder(s, name)
		rows, err = s.Store().Rows().Estimate(t)
		return err
	})
	if err != nil {
		return in, plan, err
	}
	trace := sv.trace(name)
	writes := trace.Writes()
	// A cache does not see other nodes' writes, and a lazy table sees them late and merged.
	// Ask a full copy for them.
	if feeder != 0 && (plan.Partial || in.Current == planner.Lazy) {
		writes, err = sv.writesSeenBy(ctx, feeder, in.Model.RoundTrip, tableRef{name, sv.core.GroupsOf(plan.Table)})
		if err != nil {
			return in, plan, err
		}
	}
	in.Events = trace.Events(writes)
	if len(in.Events) == 0 {
		return in, plan, nil
	}
	bytes := 0
	for _, e := range in.Events {
		bytes += e.Bytes
	}
	in.Model = in.Model.Measured(in.Events)
	in.Model.Sizes, in.Model.Quiet = Sizes(sv.core.Mesh.Self(), name, trace.Samples()), sv.core.Uptime()-in.Events[len(in.Events)-1].At
	in.TableBytes = int64(float64(rows) * in.Model.Packed * float64(bytes) / float64(len(in.Events)))
	return in, plan, nil
}

// Describe completes a table's plan with the planner's choice.
func Describe(plan api.TablePlan, in planner.Input) api.TablePlan {
	choice := planner.Choose(in)
	plan.Current, plan.Best, plan.Reason, plan.Events = string(cmp.Or(in.Current, planner.Push)), string(choice.Best), choice.Reason, len(in.Events)
	for _, s := range choice.Scores {
		plan.Strategies = append(plan.Strategies, api.Prediction{
			Strategy: string(s.Strategy), ReadSeconds: s.ReadTime.Seconds(), StaleShare: s.StaleShare, BytesPerSecond: s.BytesPerSecond, Cost: s.Cost,
		})
	}
	return plan
}

// Plan scores the strategies for every table.
func (sv *Service) Plan(ctx context.Context, weights planner.Weights) (api.Plan, error) {
	var names []string
	err := sv.core.Peek(ctx, func(s *core.Session) {
		for _, t := range s.UserTables() {
			names = append(names, t.Name())
		}
	})
	plan := api.Plan{Weights: api.Weights(weights), Tables: []api.TablePlan{}}
	if err != nil {
		return plan, err
	}
	for _, name := range names {
		in, table, err := sv.plannerInput(ctx, name)
		if errors.Is(err, ErrChanged) { // it has been dropped
			continue
		} else if err != nil {
			return plan, err
		}
		in.Weights = weights
		plan.Tables = append(plan.Tables, Describe(table, in))
	}
	return plan, nil
}

// replan lets the strategy auto choose, if that is due. It fails with errRoleChanged after a
// switch.
func (c *table) replan(ctx context.Context) error {
	if c.settings.Strategy != config.StrategyAuto || c.core.Uptime() < c.planned+c.planEvery() {
		return nil
	}
	c.planned = c.core.Uptime()
	in, _, err := c.plannerInput(ctx, c.tableRef.Table)
	if err != nil {
		return err
	}
	choice := planner.Choose(in)
	if choice.Next == in.Current {
		return nil
	}
	c.core.Logger.Info("switching a table's strategy: "+choice.Reason, "table", c.local, "from", in.Current, "to", choice.Next)
	return c.do(ctx, func(*store.Store) error {
		c.strategy, c.reason, c.since, c.source = string(choice.Next), choice.Reason, c.session.Now(), nil
		// Load the rows again, so that the strategy none evicts those that are cached.
		c.loaded = false
		c.session.ChooseLazy(c.tableRef.Table, choice.Next == planner.Lazy)
		return errRoleChanged
	})
}

func (c *table) planEvery() time.Duration {
	return cmp.Or(c.core.Config().Planner.Every, config.DefaultPlanEvery)
}
