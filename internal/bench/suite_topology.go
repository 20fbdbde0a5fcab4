package bench

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"
)

func init() {
	sqliteOnly := []pairing{sqlitePair}
	register(suite{name: "topology", about: "lines, stars and meshes under a constant 5,000 rows a second",
		order: 80, pairings: sqliteOnly, transports: allTransports, run: runTopology})
	register(suite{name: "growth", about: "lines, stars and meshes under a load that grows until they fall behind",
		order: 81, runs: 1, pairings: sqliteOnly, transports: allTransports, run: runGrowth})
}

const (
	constantRate     = 5000 // rows a second
	constantDuration = 2 * time.Second

	// A growing load starts at growthFrom rows a second, and after its ramp asks for growthTo
	// divided by the nodes, since they share one machine. It goes on growing for growthRamps ramps.
	growthFrom, growthTo = 1000, 1_000_000
	growthRamp           = 6 * time.Second
	growthRamps          = 3

	figureMiddleCPU = "middle sidecar"
)

// A shape is a topology. The application writes to node 0, and the end node is the last.
type shape struct {
	kind  string
	nodes int
}

func (r *runner) sizes() []int {
	return slices.Compact(slices.Sorted(slices.Values(firstFilled(r.options.Nodes, []int{3, 6, 10}))))
}

func (r *runner) shapes() (shapes []shape) {
	for _, kind := range []string{"line", "star", "mesh"} {
		for _, nodes := range r.sizes() {
			shapes = append(shapes, shape{kind, nodes})
		}
	}
	return shapes
}

func (s shape) String() string { return fmt.Sprintf("%s of %d", s.kind, s.nodes) }

// A star's hub is not the writer, so it both applies each row and passes it on.
const hub = 1

func (s shape) middle() int {
	if s.kind == "star" {
		return hub
	}
	return s.nodes / 2
}

func (s shape) dials(node int) (peers []int) {
	switch {
	case s.kind == "mesh":
		for peer := range node {
			peers = append(peers, peer)
		}
		return peers
	case s.kind == "star" && node != hub:
		return []int{hub}
	}
	return []int{node - 1}
}

// A pacedRun is a trace, its costs, and how long its last row took to reach every node.
type pacedRun struct {
	trace
	span
	lastRow time.Duration
}

// runPaced runs a load on a cluster of this shape, and waits until every node has all rows.
func (c *cluster) runPaced(ctx context.Context, s shape, l load, limit time.Duration, stop func(trace) bool) (run pacedRun, err error) {
	for len(c.clients) < s.nodes {
		if _, err := c.client(ctx, len(c.clients)); err != nil {
			return run, err
		}
	}
	writer, before := c.clients[0], c.rows.Load()
	run.span, err = c.time(ctx, 0, func(time.Time) (err error) {
		run.trace, err = c.pace(ctx, l, limit, writer, c.clients[s.middle()], c.clients[s.nodes-1], stop)
		if err != nil {
			return err
		}
		for _, reader := range c.clients[1:] {
			if err := c.arrival(ctx, writer.lastAt, reader, writer); err != nil {
				return err
			}
		}
		run.lastRow = time.Since(writer.lastAt)
		return nil
	})
	run.rows = int(c.rows.Load() - before)
	return run, err
}

func (run pacedRun) costs(s shape) []reading {
	return []reading{
		run.sidecarCPU("first sidecar", 0), run.sidecarCPU(figureMiddleCPU, s.middle()), run.sidecarCPU("end sidecar", s.nodes-1),
		run.peakRSS(), run.sent(),
	}
}

func runTopology(ctx context.Context, r *runner) error {
	duration := cmp.Or(r.options.Duration, constantDuration)
	for _, shape := range r.shapes() {
		err := r.once(ctx, func(s setup) error {
			var run pacedRun
			err := r.withCluster(ctx, s, plan{nodes: shape.nodes, dials: shape.dials}, func(c *cluster) (err error) {
				for range r.runs {
					run, err = c.runPaced(ctx, shape, constantLoad(constantRate), duration, nil)
					if err != nil {
						return fmt.Errorf("%s: %w", shape, err)
					}
					c.note(shape.String(), run.rows, append([]reading{
						{"last row everywhere", milliseconds, inMilliseconds(run.lastRow)},
						{"worst lag", milliseconds, run.worstLag() * 1e3},
					}, run.costs(shape)...)...)
				}
				return nil
			})
			if err == nil {
				r.out.Charts = append(r.out.Charts, run.chart(fmt.Sprintf("%s, %s", shape, s)))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	r.judgeHub()
	return nil
}

// judgeHub compares what a row costs the hub for each spoke, in the largest star and in the smallest.
func (r *runner) judgeHub() {
	chart := Chart{Title: "A hub's CPU against its spokes", XLabel: "spokes", YLabel: string(microsPerRow)}
	for _, s := range r.setups {
		series := Series{Name: s.String()}
		for _, nodes := range r.sizes() {
			if cpu := r.median(shape{"star", nodes}.String(), s, figureMiddleCPU); finite(cpu) {
				series.Points = append(series.Points, [2]float64{float64(nodes - 1), cpu})
			}
		}
		if len(series.Points) < 2 {
			continue
		}
		chart.Series = append(chart.Series, series)
		few, many := series.Points[0], series.Points[len(series.Points)-1]
		r.judge(Goal{Measure: fmt.Sprintf("Hub's CPU for each spoke, %.0f spokes against %.0f", many[0], few[0]), Unit: times, AtMost: true, Reach: 1},
			s, (many[1]/many[0])/(few[1]/few[0]))
	}
	if len(chart.Series) > 0 {
		r.out.Charts = slices.Insert(r.out.Charts, 0, chart)
	}
}

func runGrowth(ctx context.Context, r *runner) error {
	ramp := cmp.Or(r.options.Duration, growthRamp)
	for _, shape := range r.shapes() {
		to := growthTo / float64(shape.nodes)
		err := cmp.Or(
			r.grow(ctx, shape, "quadratic", quadraticLoad(growthFrom, to, ramp.Seconds()), growthRamps*ramp),
			r.grow(ctx, shape, "exponential", exponentialLoad(growthFrom, to, ramp.Seconds()), growthRamps*ramp))
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *runner) grow(ctx context.Context, shape shape, name string, l load, limit time.Duration) error {
	workload, charted := fmt.Sprintf("%s, %s", shape, name), map[setup]bool{}
	return r.each(ctx, func(s setup) error {
		var run pacedRun
		err := r.withCluster(ctx, s, plan{nodes: shape.nodes, dials: shape.dials}, func(c *cluster) (err error) {
			run, err = c.runPaced(ctx, shape, l, limit, trace.fellBehind)
			if err != nil {
				return err
			}
			knee, last := run.knee(), run.samples[len(run.samples)-1]
			c.note(workload, run.rows, append([]reading{
				{"lag grows from", rowsPerSecond, l.rate(knee.t)},
				{"carried from then on", rowsPerSecond, float64(last.end-knee.end) / (last.t - knee.t)},
				{"last row everywhere", milliseconds, inMilliseconds(run.lastRow)},
			}, run.costs(shape)...)...)
			return nil
		})
		if err != nil {
			return fmt.Errorf("%s: %w", workload, err)
		}
		if !run.fellBehind() {
			r.out.Notes = append(r.out.Notes, fmt.Sprintf("A run of %s on %s ended before it was a second behind: raise --duration.", workload, s))
		}
		if !charted[s] {
			r.out.Charts, charted[s] = append(r.out.Charts, run.chart(fmt.Sprintf("%s, %s", workload, s))), true
		}
		return nil
	})
}
