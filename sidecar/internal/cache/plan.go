package cache

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/core"
	"github.com/rowcast/rowcast/sidecar/internal/cut"
	"github.com/rowcast/rowcast/sidecar/internal/mesh"
	"github.com/rowcast/rowcast/sidecar/internal/planner"
	"github.com/rowcast/rowcast/sidecar/internal/store"
)

func (sv *Service) trace(table string) *planner.Trace {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	if sv.traces[table] == nil {
		sv.traces[table] = planner.NewTrace(sv.core.Config().Planner.Trace)
	}
	return sv.traces[table]
}

// NoteRead traces a read of a table, given by its name in the cluster.
func (sv *Service) NoteRead(table string, key dbadapter.Key, row api.Row, took time.Duration, asked bool) {
	size := 0
	for _, f := range row {
		size += cmp.Or(len(f.Value.Bytes), 8) + 1
	}
	sv.trace(table).Add(planner.Event{At: sv.core.Uptime(), Key: hashKey(key), Bytes: size, Remote: asked, Delay: took})
}

func (sv *Service) noteWrites(node string, d *cut.Delta) {
	trace, at, now := sv.trace(d.Table), sv.core.Uptime(), time.Now()
	for _, section := range d.Sections {
		for _, r := range section.Records[max(len(section.Records)-planner.DefaultTraceEvents, 0):] {
			e := planner.Event{At: at, Key: hashKey(r.Key), Bytes: len(r.Row), Write: true, Remote: !r.Version.Origin.MayBe(node)}
			// A longer time is a backlog, or a wrong clock.
			if delay := now.Sub(time.UnixMicro(r.Version.Stamp)); e.Remote && 0 < delay && delay < time.Second {
				e.Delay = delay
			}
			trace.Add(e)
		}
	}
}

func (sv *Service) recentReads(table string) (reads int) {
	for _, e := range sv.trace(table).Events() {
		if !e.Write && e.At > sv.core.Uptime()-planner.DefaultHorizon {
			reads++
		}
	}
	return reads
}

// recentWrites answers with a trace file, whose times count back from now.
func (sv *Service) recentWrites(_ context.Context, from mesh.Node, id uint64) ([]byte, error) {
	sub, err := sv.subscription(id, from)
	if err != nil {
		return nil, err
	}
	var writes []planner.Event
	for _, e := range sv.trace(sub.name).Events() {
		if e.Write {
			writes = append(writes, planner.Event{At: (e.At - sv.core.Uptime()).Round(time.Millisecond), Key: e.Key, Bytes: e.Bytes, Write: true, Remote: true})
		}
	}
	var file bytes.Buffer
	err = planner.WriteTraces(&file, map[string][]planner.Event{"": writes})
	return file.Bytes(), err
}

// withWritesOf replaces a cache's writes with those that its source has seen.
func (c *table) withWritesOf(ctx context.Context, from *source, events []planner.Event) ([]planner.Event, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	file, err := call(ctx, c, from, askTrace, from.id)
	if err != nil {
		return nil, err
	}
	traces, err := planner.ReadTraces(bytes.NewReader(file))
	events = slices.DeleteFunc(events, func(e planner.Event) bool { return e.Write })
	now := c.core.Uptime()
	for _, e := range traces[""] {
		e.At += now
		events = append(events, e)
	}
	slices.SortStableFunc(events, func(a, b planner.Event) int { return cmp.Compare(a.At, b.At) })
	return events[max(len(events)-cmp.Or(c.core.Config().Planner.Trace, planner.DefaultTraceEvents), 0):], err
}

// Model is the planner's default, but with the size that a message has on a link,
// counting its framing and acknowledgement.
func Model() planner.Model {
	m := planner.DefaultModel
	m.MessageBytes = 330
	return m
}

// Weights are those of a node's options.
func Weights(cfg config.Config) planner.Weights {
	if w := cfg.Planner.Weights; w != (config.Weights{}) {
		return planner.Weights(w)
	}
	return planner.DefaultWeights
}

// situation gathers what the planner needs for a table, given by its name in the cluster.
func (sv *Service) situation(ctx context.Context, name string) (in planner.Situation, plan api.TablePlan, err error) {
	cfg, c := sv.core.Config(), sv.table(name)
	in = planner.Situation{Events: sv.trace(name).Events(), Model: Model(), Weights: Weights(cfg)}
	var from *source
	var rows int64
	err = sv.core.Do(ctx, func(s *core.Session) (err error) {
		t := s.Store().Table(name)
		if t == nil {
			return ErrChanged
		}
		settings := cfg.Table(t.Def().Name)
		plan = api.TablePlan{Table: t.Def().Name, Configured: settings.Strategy, Partial: t.Partial()}
		in.Current, in.Model.MaxRows, in.Model.Revalidate = planner.Strategy(settings.Strategy), settings.MaxRows, settings.Revalidate
		in.Model.TTL, in.Model.LazyDelay = cmp.Or(settings.TTL, config.DefaultTTL), cmp.Or(settings.Tolerate.Delay, in.Model.LazyDelay)
		if settings.Strategy == config.StrategyAuto {
			in.Current, in.Allowed, in.HoldMin = planner.Push, []planner.Strategy{planner.Push, planner.Invalidate, planner.Verify, planner.TTL, planner.None}, cmp.Or(cfg.Planner.Every, config.DefaultPlanEvery)
		}
		if c != nil {
			in.Current, in.Held, from, plan.LastSwitch = planner.Strategy(c.strategy), s.Now()-c.since, c.source, c.reason
		}
		if len(in.Events) > 0 {
			rows, err = s.Store().Estimate(t)
		}
		return err
	})
	if err == nil && from != nil && from.ctx.Err() == nil {
		rows, in.Model.RoundTrip = from.rows, from.roundTrip
		in.Events, err = c.withWritesOf(ctx, from, in.Events)
	}
	size := 0
	for _, e := range in.Events {
		size += e.Bytes
	}
	in.Model, in.TableBytes = in.Model.Measured(in.Events), rows*int64(size/max(len(in.Events), 1))
	return in, plan, err
}

// Describe completes a table's plan with the planner's choice.
func Describe(plan api.TablePlan, in planner.Situation) api.TablePlan {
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
func (sv *Service) Plan(ctx context.Context, weights planner.Weights) (plan api.Plan, err error) {
	var names []string
	err = sv.core.Peek(ctx, func(s *core.Session) {
		for _, t := range s.UserTables() {
			names = append(names, t.Name())
		}
	})
	plan = api.Plan{Weights: api.Weights(weights), Tables: []api.TablePlan{}}
	for i := 0; i < len(names) && err == nil; i++ {
		in, table, err := sv.situation(ctx, names[i])
		if err != nil {
			return plan, err
		}
		in.Weights = weights
		plan.Tables = append(plan.Tables, Describe(table, in))
	}
	return plan, err
}

// replan lets auto choose, if that is due. It fails with errReview after a switch.
func (c *table) replan(ctx context.Context) error {
	if c.settings.Strategy != config.StrategyAuto || c.core.Uptime() < c.planned+c.planEvery() {
		return nil
	}
	c.planned = c.core.Uptime()
	in, _, err := c.situation(ctx, c.about.Table)
	choice := planner.Choose(in)
	if err != nil || choice.Next == in.Current {
		return err
	}
	c.core.Logger.Info("switching a table's strategy: "+choice.Reason, "table", c.local, "from", in.Current, "to", choice.Next)
	return c.do(ctx, func(*store.Store) error {
		c.strategy, c.reason, c.since, c.source = string(choice.Next), choice.Reason, c.session.Now(), nil
		c.loaded = false // so that none evicts what is held
		return errReview
	})
}

func (c *table) planEvery() time.Duration {
	return cmp.Or(c.core.Config().Planner.Every, config.DefaultPlanEvery)
}
