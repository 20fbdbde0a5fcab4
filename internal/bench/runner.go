package bench

import (
	"cmp"
	"context"
	"fmt"
	"slices"
)

// A runner is a suite's view of the benchmark: what to measure, on what, and where figures go.
type runner struct {
	*rig
	options    Options
	rows, runs int
	setups     []setup
	out        *Suite
}

func newRunner(rig *rig, o Options, s suite) *runner {
	return &runner{
		rig: rig, options: o,
		rows: cmp.Or(o.Rows, s.rows), runs: cmp.Or(o.Runs, s.runs), setups: s.setups(o, rig.hasPostgres()),
		out: &Suite{Name: s.name, About: s.about},
	}
}

// once calls run for every setup. One that fails is reported, and left out from then on.
func (r *runner) once(ctx context.Context, run func(setup) error) error {
	for _, s := range slices.Clone(r.setups) {
		err := run(s)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			r.fail(s.String(), err)
			r.setups = slices.DeleteFunc(r.setups, func(other setup) bool { return other == s })
		}
	}
	return nil
}

// each is once, r.runs times over. Setups take turns, so that a slow minute hurts them alike.
func (r *runner) each(ctx context.Context, run func(setup) error) error {
	for range r.runs {
		if err := r.once(ctx, run); err != nil {
			return err
		}
	}
	return nil
}

// eachCluster is each, with a new cluster for every run.
func (r *runner) eachCluster(ctx context.Context, p plan, run func(*cluster) error) error {
	return r.each(ctx, func(s setup) error { return r.withCluster(ctx, s, p, run) })
}

// withCluster runs work on a new cluster, and accepts what it noted.
func (r *runner) withCluster(ctx context.Context, s setup, p plan, work func(*cluster) error) (err error) {
	c, err := r.newCluster(ctx, s, p)
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, c.close(ctx)) }()
	if err := work(c); err != nil {
		return err
	}
	return r.accept(ctx, c)
}

// accept checks that a cluster's copies are equal. Only then do its notes enter the report.
func (r *runner) accept(ctx context.Context, c *cluster) error {
	if err := c.verify(ctx); err != nil {
		return err
	}
	for _, n := range c.noted {
		r.out.add(n.workload, c.setup.String(), n.rows, n.readings)
		main := n.readings[0]
		fmt.Fprintf(r.options.Progress, "%-12s %-36s %-18s %s\n", r.out.Name, n.workload, c.setup, main.unit.format(main.value))
	}
	c.noted = nil
	return nil
}

// A reading is one run's value of a figure.
type reading struct {
	name  string
	unit  Unit
	value float64
}

func (r *runner) fail(what string, err error) {
	r.out.Failures = append(r.out.Failures, fmt.Sprintf("%s: %v", what, err))
	fmt.Fprintf(r.options.Progress, "%-12s FAILED %s: %v\n", r.out.Name, what, err)
}

// median is that of a figure so far, or NaN if there is none.
func (r *runner) median(workload string, s setup, figure string) float64 {
	return r.out.median(workload, s.String(), figure)
}

// againstNative is a figure's median over native replication's, or NaN.
func (r *runner) againstNative(workload string, s setup, figure string) float64 {
	return r.median(workload, s, figure) / r.median(workload, nativeSetup, figure)
}

// rowcastSetups are the setups that have not failed, less native replication.
func (r *runner) rowcastSetups() []setup {
	return slices.DeleteFunc(slices.Clone(r.setups), func(s setup) bool { return s.native })
}

// judge puts a value beside its goal, unless it could not be measured.
func (r *runner) judge(g Goal, s setup, value float64) {
	if finite(value) {
		r.out.Targets = append(r.out.Targets, Target{Goal: g, Setup: s.String(), Value: value, Verdict: g.verdict(value)})
	}
}
