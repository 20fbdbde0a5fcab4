package bench

import (
	"math"
	"slices"
	"time"
)

// A Report is all that one benchmark measured.
type Report struct {
	Started time.Time `json:"started"`
	Machine Machine   `json:"machine"`
	Notes   []string  `json:"notes,omitempty"`
	Suites  []*Suite  `json:"suites"`
}

// Machine says where a report was made.
type Machine struct {
	Rowcast  string `json:"rowcast"`
	System   string `json:"system"`
	CPU      string `json:"cpu,omitempty"`
	Cores    int    `json:"cores"`
	SQLite   string `json:"sqlite"`
	Postgres string `json:"postgres,omitempty"`
}

// A Suite is the part of a report that one suite made.
type Suite struct {
	Name     string    `json:"name"`
	About    string    `json:"about"`
	Seconds  float64   `json:"seconds"`
	Results  []*Result `json:"results"`
	Targets  []Target  `json:"targets,omitempty"`
	Charts   []Chart   `json:"charts,omitempty"`
	Notes    []string  `json:"notes,omitempty"`
	Failures []string  `json:"failures,omitempty"`
}

// A Result is one workload on one setup. It holds only runs that ended with equal copies.
type Result struct {
	Workload string `json:"workload"`
	Setup    string `json:"setup"`
	Rows     int    `json:"rows"`
	// Figures begin with the main one.
	Figures []*Figure `json:"figures"`
	// AgainstNative is the main figure's median over that of native replication.
	AgainstNative float64 `json:"against_native,omitempty"`
}

// A Figure is one quantity over several runs.
type Figure struct {
	Name   string    `json:"name"`
	Unit   Unit      `json:"unit"`
	Median float64   `json:"median"`
	Min    float64   `json:"min"`
	Max    float64   `json:"max"`
	Runs   []float64 `json:"runs"`
}

// A Goal is what the project asks of a figure: Reach at the least, and then Aim, if there is one.
type Goal struct {
	Measure string  `json:"measure"`
	Unit    Unit    `json:"unit"`
	AtMost  bool    `json:"at_most"` // less is better
	Reach   float64 `json:"reach"`
	Aim     float64 `json:"aim,omitempty"`
}

// A Target is a goal with its measured value.
type Target struct {
	Goal
	Setup   string  `json:"setup"`
	Value   float64 `json:"value"`
	Verdict Verdict `json:"verdict"`
}

// A Verdict says how a value stands to its goal.
type Verdict string

// The verdicts.
const (
	Missed  Verdict = "missed"
	Reached Verdict = "reached"
	AimMet  Verdict = "aim met"
)

func (g Goal) verdict(value float64) Verdict {
	meets := func(bound float64) bool { return value == bound || value < bound == g.AtMost }
	switch {
	case !meets(g.Reach):
		return Missed
	case g.Aim != 0 && meets(g.Aim):
		return AimMet
	}
	return Reached
}

// A Chart is lines over a shared horizontal axis. Neither axis goes below zero.
type Chart struct {
	Title  string   `json:"title"`
	XLabel string   `json:"x_label"`
	YLabel string   `json:"y_label"`
	Series []Series `json:"series"`
}

// A Series is one line of a chart.
type Series struct {
	Name   string       `json:"name"`
	Points [][2]float64 `json:"points"`
	// Reference marks a line that the others are measured against.
	Reference bool `json:"reference,omitempty"`
}

func (s *Suite) add(workload, setup string, rows int, readings []reading) {
	result := s.result(workload, setup)
	if result == nil {
		result = &Result{Workload: workload, Setup: setup, Rows: rows}
		// Keep a workload's setups together, whatever order they ran in.
		at := len(s.Results)
		for i, other := range s.Results {
			if other.Workload == workload {
				at = i + 1
			}
		}
		s.Results = slices.Insert(s.Results, at, result)
	}
	for _, r := range readings {
		result.add(r)
	}
	for _, other := range s.Results {
		if len(other.Figures) == 0 || other.Setup == nativeSetup.String() {
			continue
		}
		main := other.Figures[0]
		if ratio := main.Median / s.median(other.Workload, nativeSetup.String(), main.Name); finite(ratio) {
			other.AgainstNative = ratio
		}
	}
}

func (r *Result) add(run reading) {
	if !finite(run.value) {
		return
	}
	f := r.figure(run.name)
	if f == nil {
		f = &Figure{Name: run.name, Unit: run.unit}
		r.Figures = append(r.Figures, f)
	}
	f.Runs = append(f.Runs, run.value)
	f.Median, f.Min, f.Max = median(f.Runs), slices.Min(f.Runs), slices.Max(f.Runs)
}

func (s *Suite) result(workload, setup string) *Result {
	for _, r := range s.Results {
		if r.Workload == workload && r.Setup == setup {
			return r
		}
	}
	return nil
}

func (r *Result) figure(name string) *Figure {
	for _, f := range r.Figures {
		if f.Name == name {
			return f
		}
	}
	return nil
}

func (s *Suite) median(workload, setup, figure string) float64 {
	if r := s.result(workload, setup); r != nil {
		if f := r.figure(figure); f != nil {
			return f.Median
		}
	}
	return math.NaN()
}

// Targets are those of all suites.
func (r *Report) Targets() (targets []Target) {
	for _, s := range r.Suites {
		targets = append(targets, s.Targets...)
	}
	return targets
}
