// Package bench measures real sidecars on real databases, beside PostgreSQL's own logical
// replication doing the same work.
//
// A suite is one file that calls register. Its function gets a runner, which builds clusters
// (cluster.go), drives them (client.go), times them (meter.go) and takes figures, targets and charts
// for the report. suite_bulk.go is a short example.
package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/rowcast/rowcast/internal/pgserver"
)

// Options choose what to measure. A zero value leaves the choice to each suite.
type Options struct {
	Program    string   // the rowcast executable that runs the sidecars
	Suites     []string // names of suites and of sets
	Engines    []string // pairings, such as "pg-sqlite"
	Transports []string // "websocket", "udp"
	NoNative   bool
	Rows, Runs int
	Nodes      []int         // sizes of clusters, where there are more than two nodes
	Duration   time.Duration // of a paced load
	Quiet      time.Duration // of the idle suite's silence
	Progress   io.Writer
}

// The sets of suites. Each includes the one before it.
const (
	setHeadline = "headline"
	setTargets  = "targets"
	setAll      = "all"
)

var sets = []string{setHeadline, setTargets, setAll}

type suite struct {
	name, about string
	set         string // the smallest set that has it; setAll if empty
	order       int    // its place in lists and reports; last if zero

	// Defaults, which Options beat.
	rows       int
	runs       int       // defaultRuns if zero
	pairings   []pairing // likePairings if nil
	transports []string  // WebSocket alone if nil

	native bool // logical replication can do the same work
	run    func(context.Context, *runner) error
}

const defaultRuns = 3

var suites []suite

func register(s suite) {
	s.set, s.runs, s.order = cmp.Or(s.set, setAll), cmp.Or(s.runs, defaultRuns), cmp.Or(s.order, 1000)
	suites = append(suites, s)
	slices.SortStableFunc(suites, func(a, b suite) int { return cmp.Compare(a.order, b.order) })
}

func (s suite) isIn(set string) bool { return slices.Index(sets, s.set) <= slices.Index(sets, set) }

func selectSuites(names []string) ([]suite, error) {
	if len(names) == 0 {
		names = []string{setHeadline}
	}
	known := slices.Clone(sets)
	for _, s := range suites {
		known = append(known, s.name)
	}
	for _, name := range names {
		if !slices.Contains(known, name) {
			return nil, fmt.Errorf("there is no suite %q: choose from %s", name, strings.Join(known, ", "))
		}
	}
	return slices.DeleteFunc(slices.Clone(suites), func(s suite) bool {
		return !slices.Contains(names, s.name) && !slices.ContainsFunc(names, s.isIn)
	}), nil
}

// Cluster sizes: a middle and an end node need three, and all nodes share one machine.
const nodesMin, nodesMax = 3, 32

// Validate reports the first option that is wrong.
func (o Options) Validate() error {
	_, suiteErr := selectSuites(o.Suites)
	_, engineErr := parsePairings(o.Engines)
	if err := cmp.Or(suiteErr, engineErr); err != nil {
		return err
	}
	for _, transport := range o.Transports {
		if !slices.Contains(allTransports, transport) {
			return fmt.Errorf("there is no transport %q: choose from %s", transport, strings.Join(allTransports, ", "))
		}
	}
	for _, nodes := range o.Nodes {
		if nodes < nodesMin || nodes > nodesMax {
			return fmt.Errorf("--nodes is %d: choose from %d to %d", nodes, nodesMin, nodesMax)
		}
	}
	if o.Rows < 0 || o.Runs < 0 || o.Duration < 0 || o.Quiet < 0 {
		return errors.New("--rows, --runs, --duration and --quiet cannot be negative")
	}
	return nil
}

// Run measures. With an error it still returns what was measured, unless nothing could start.
func Run(ctx context.Context, o Options) (report *Report, err error) {
	if err := o.Validate(); err != nil {
		return nil, err
	}
	if o.Progress == nil {
		o.Progress = io.Discard
	}
	chosen, _ := selectSuites(o.Suites) // valid
	rig, err := newRig(o.Program)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, rig.close()) }()

	report = &Report{Started: time.Now().UTC().Truncate(time.Second)}
	if slices.ContainsFunc(chosen, func(s suite) bool { return s.usesPostgres(o) }) {
		err = rig.startServers(ctx)
	}
	if err != nil {
		if !errors.Is(err, pgserver.ErrNotInstalled) || o.namesPostgres() {
			return nil, err
		}
		report.Notes = append(report.Notes, "PostgreSQL's server is not installed, so only SQLite was measured, with no native replication to compare.")
		fmt.Fprintln(o.Progress, "PostgreSQL's server is not installed: measuring SQLite only.")
	}
	report.Machine = rig.machine
	failures := 0
	for _, s := range chosen {
		began, r := time.Now(), newRunner(rig, o, s)
		if err := s.run(ctx, r); err != nil && ctx.Err() == nil {
			r.fail(s.name, err)
		}
		r.out.Seconds = time.Since(began).Seconds()
		report.Suites = append(report.Suites, r.out)
		failures += len(r.out.Failures)
		if ctx.Err() != nil {
			report.Notes = append(report.Notes, "The benchmark was interrupted in the suite "+s.name+".")
			return report, errors.New("interrupted")
		}
	}
	if failures > 0 {
		return report, fmt.Errorf("%d of the measurements failed; the report says why", failures)
	}
	return report, nil
}
