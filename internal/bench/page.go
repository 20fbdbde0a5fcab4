package bench

import (
	_ "embed"
	"html/template"
	"io"
)

//go:embed page.html
var pageTemplate string

type suiteView struct {
	*Suite
	Main, Details table
	Bars          []barsView
	Lines         []chartView
}

// WriteHTML writes the report as one page that needs no other file and no script.
func (r *Report) WriteHTML(w io.Writer) error {
	page, err := template.New("page").Parse(pageTemplate)
	if err != nil {
		return err
	}
	view := struct {
		*Report
		TargetTable table
		Missed      int
		Sections    []suiteView
	}{Report: r, TargetTable: r.targetTable()}
	for _, target := range r.Targets() {
		if target.Verdict == Missed {
			view.Missed++
		}
	}
	for _, s := range r.Suites {
		section := suiteView{Suite: s}
		section.Main, section.Details = s.tables()
		for _, chart := range s.Charts {
			section.Lines = append(section.Lines, chart.view())
		}
		if len(section.Lines) == 0 {
			section.Bars = s.bars()
		}
		view.Sections = append(view.Sections, section)
	}
	return page.Execute(w, view)
}
