package bench

import (
	"fmt"
	"math"
	"strings"
)

// The geometry of charts, in SVG units. The page's template turns these views into markup.
const (
	chartWidth, chartHeight = 380.0, 230.0
	plotLeft, plotRight     = 44.0, chartWidth - 14
	plotTop, plotBottom     = 22.0, chartHeight - 36

	barLeft, barRight, barPitch = 112.0, chartWidth - 96, 26.0
	// The page has this many colours. The first is grey, for what the others are measured against.
	colours = 5
)

type tick struct {
	At    float64
	Label string
}

type lineView struct {
	Name, Points string
	Colour       int
	Dots         [][2]float64
}

type chartView struct {
	Chart
	Width, Height, Left, Right, Bottom float64
	XTicks, YTicks                     []tick
	Lines                              []lineView
}

// axis returns round steps from zero up to most, and the function that places a value.
func axis(most, from, to float64) (ticks []tick, place func(float64) float64) {
	const stepsMax = 6
	if most <= 0 {
		most = 1
	}
	step := math.Pow(10, math.Floor(math.Log10(most/stepsMax)))
	for _, factor := range []float64{1, 2, 5, 10} {
		if step*factor*stepsMax >= most {
			step *= factor
			break
		}
	}
	place = func(value float64) float64 { return tenths(from + (to-from)*value/most) }
	for i := range int(most/step) + 1 {
		ticks = append(ticks, tick{place(float64(i) * step), shortNumber(float64(i) * step)})
	}
	return ticks, place
}

func tenths(x float64) float64 { return math.Round(x*10) / 10 }

func shortNumber(value float64) string {
	switch {
	case value >= 1e6:
		return number(value/1e6) + "M"
	case value >= 1e3:
		return number(value/1e3) + "k"
	}
	return number(value)
}

func (c Chart) view() chartView {
	const dotsMax, headroom = 12, 1.2
	var xMost, yMost float64
	for _, s := range c.Series {
		for _, p := range s.Points {
			xMost = max(xMost, p[0])
			if !s.Reference {
				yMost = max(yMost, p[1]*headroom)
			}
		}
	}
	xTicks, x := axis(xMost, plotLeft, plotRight)
	yTicks, y := axis(yMost, plotBottom, plotTop)
	v := chartView{Chart: c, Width: chartWidth, Height: chartHeight, Left: plotLeft, Right: plotRight, Bottom: plotBottom, XTicks: xTicks, YTicks: yTicks}
	colour := 0
	for _, s := range c.Series {
		line := lineView{Name: s.Name}
		if !s.Reference {
			colour = colour%(colours-1) + 1
			line.Colour = colour
		}
		var points []string
		for _, p := range s.Points {
			if p[1] > yMost {
				break // a reference that runs away must not flatten the other lines
			}
			points = append(points, fmt.Sprintf("%g,%g", x(p[0]), y(p[1])))
			if len(s.Points) <= dotsMax {
				line.Dots = append(line.Dots, [2]float64{x(p[0]), y(p[1])})
			}
		}
		line.Points = strings.Join(points, " ")
		v.Lines = append(v.Lines, line)
	}
	return v
}

type barView struct {
	Setup, Value           string
	Colour                 int
	Y, Length, Least, Most float64
}

// barsView compares the setups of one workload by its main figure.
type barsView struct {
	Workload, Figure    string
	Width, Height, Left float64
	Bars                []barView
}

// bars has a view for each workload that ran on several setups.
func (s *Suite) bars() (views []barsView) {
	for start, end := 0, 0; start < len(s.Results); start = end {
		for end < len(s.Results) && s.Results[end].Workload == s.Results[start].Workload {
			end++
		}
		if end-start > 1 {
			views = append(views, barsOf(s.Results[start:end]))
		}
	}
	return views
}

func barsOf(results []*Result) barsView {
	most := math.SmallestNonzeroFloat64
	for _, r := range results {
		most = max(most, r.Figures[0].Max)
	}
	length := func(value float64) float64 { return tenths((barRight - barLeft) * (value / most)) }
	v := barsView{Workload: results[0].Workload, Figure: results[0].Figures[0].Name,
		Width: chartWidth, Height: barPitch * float64(len(results)), Left: barLeft}
	for i, r := range results {
		f := r.Figures[0]
		v.Bars = append(v.Bars, barView{Setup: r.Setup, Value: f.Unit.format(f.Median), Colour: setupColour(r.Setup),
			Y: barPitch * float64(i), Length: length(f.Median), Least: length(f.Min), Most: length(f.Max)})
	}
	return v
}

// setupColour is the same for a pairing all over the page.
func setupColour(setup string) int {
	for i, p := range allPairings {
		if strings.HasPrefix(setup, p.String()) {
			return i + 1
		}
	}
	return 0
}
