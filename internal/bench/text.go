package bench

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
)

// A table is cells of text under headings, for the terminal and for the page.
type table struct {
	Head []string
	Rows [][]string
}

func (t table) write(w io.Writer) {
	tw := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, row := range append([][]string{t.Head}, t.Rows...) {
		fmt.Fprintln(tw, strings.Join(row, "\t"))
	}
	tw.Flush()
}

// tables are the main figures with their spread, and the medians of all other figures.
func (s *Suite) tables() (main, details table) {
	main.Head = []string{"workload", "setup", "rows", "figure", "median", "least to most", "runs"}
	if slices.ContainsFunc(s.Results, func(r *Result) bool { return r.AgainstNative != 0 }) {
		main.Head = append(main.Head, "against native")
	}
	details.Head = []string{"workload", "setup"}
	var names []string
	for _, r := range s.Results {
		for _, f := range r.Figures[1:] {
			if !slices.Contains(names, f.Name) {
				names = append(names, f.Name)
				details.Head = append(details.Head, f.Name+" "+string(f.Unit))
			}
		}
	}
	for _, r := range s.Results {
		f, ratio := r.Figures[0], "-"
		if r.AgainstNative != 0 {
			ratio = times.format(r.AgainstNative)
		}
		main.Rows = append(main.Rows, []string{r.Workload, r.Setup, count(r.Rows), f.Name,
			f.Unit.format(f.Median), number(f.Min) + " to " + number(f.Max), count(len(f.Runs)), ratio}[:len(main.Head)])
		if len(r.Figures) == 1 {
			continue
		}
		row := []string{r.Workload, r.Setup}
		for _, name := range names {
			cell := "-"
			if f := r.figure(name); f != nil {
				cell = number(f.Median)
			}
			row = append(row, cell)
		}
		details.Rows = append(details.Rows, row)
	}
	return main, details
}

func (r *Report) targetTable() table {
	t := table{Head: []string{"target", "setup", "measured", "reach", "aim", "verdict"}}
	for _, target := range r.Targets() {
		t.Rows = append(t.Rows, []string{target.Measure, target.Setup, target.Unit.format(target.Value),
			target.bound(target.Reach), target.bound(target.Aim), string(target.Verdict)})
	}
	return t
}

func (g Goal) bound(value float64) string {
	switch {
	case value == 0:
		return "-"
	case g.AtMost:
		return "≤ " + g.Unit.format(value)
	}
	return "≥ " + g.Unit.format(value)
}

func (m Machine) String() string {
	text := fmt.Sprintf("rowcast %s on %s, %d cores", m.Rowcast, m.System, m.Cores)
	if m.CPU != "" {
		text += " of " + m.CPU
	}
	text += "; SQLite " + m.SQLite
	if m.Postgres != "" {
		text += ", PostgreSQL " + m.Postgres
	}
	return text
}

// WriteText prints the report as tables.
func (r *Report) WriteText(w io.Writer) error {
	var b strings.Builder
	fmt.Fprintln(&b, r.Machine)
	for _, note := range r.Notes {
		fmt.Fprintln(&b, note)
	}
	for _, s := range r.Suites {
		fmt.Fprintf(&b, "\n== %s: %s (%.0f s)\n", s.Name, s.About, s.Seconds)
		main, details := s.tables()
		for _, t := range []table{main, details} {
			if len(t.Rows) > 0 {
				fmt.Fprintln(&b)
				t.write(&b)
			}
		}
		for _, note := range s.Notes {
			fmt.Fprintln(&b, note)
		}
		for _, failure := range s.Failures {
			fmt.Fprintln(&b, "FAILED", failure)
		}
	}
	if targets := r.targetTable(); len(targets.Rows) > 0 {
		fmt.Fprint(&b, "\n== Targets\n\n")
		targets.write(&b)
	}
	_, err := io.WriteString(w, b.String())
	return err
}

// WriteList prints the suites that there are.
func WriteList(w io.Writer) {
	t := table{Head: []string{"suite", "sets", "rows", "runs", "measures"}}
	for _, s := range suites {
		rows := "-"
		if s.rows > 0 {
			rows = count(s.rows)
		}
		t.Rows = append(t.Rows, []string{s.name, strings.Join(sets[slices.Index(sets, s.set):], ","), rows, count(s.runs), s.about})
	}
	t.write(w)
}
