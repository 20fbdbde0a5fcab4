package bench

import (
	"encoding/json"
	"math"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/testkit"
)

func sampleReport() *Report {
	r := newRunner(&rig{}, Options{}, suite{name: "bulk", about: "rows"})
	rowcast := setup{pairing: postgresPair}
	for _, rate := range []float64{30_000, 80_000, 40_000} {
		r.out.add("insert", rowcast.String(), 1000, []reading{{figureRate, rowsPerSecond, rate}, {"unknown", seconds, math.NaN()}, {"sent", bytesPerRow, 112}})
		r.out.add("update", rowcast.String(), 1000, []reading{{figureRate, rowsPerSecond, 0}})
		r.out.add("insert", nativeSetup.String(), 1000, []reading{{figureRate, rowsPerSecond, 80_000}})
	}
	for _, workload := range []string{"insert", "update"} {
		r.judge(Goal{Measure: "Rate of " + workload, Unit: times, Reach: 0.7, Aim: 1}, rowcast, r.againstNative(workload, rowcast, figureRate))
	}
	lines := &Suite{Name: "growth", Failures: []string{"<script>alert(1)</script>"}, Charts: []Chart{
		{Title: "rising", Series: []Series{{Name: "written", Points: [][2]float64{{0, 0}, {2, 5000}}}}},
		{Title: "flat", Series: []Series{{Name: "nothing", Points: [][2]float64{{0, 0}}}}},
	}}
	return &Report{Suites: []*Suite{r.out, lines}}
}

func wantAll(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

func wantNone(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Errorf("%q in:\n%s", part, text)
		}
	}
}

func TestTextHasMedianSpreadRatioAndTarget(t *testing.T) {
	var b strings.Builder
	testkit.Check(t, sampleReport().WriteText(&b))
	text := strings.Join(strings.Fields(b.String()), " ")
	wantAll(t, text, "insert pg-pg 1,000 rate 40,000 rows/s 30,000 to 80,000 3 0.5× insert native",
		"sent B/row insert pg-pg 112", "Rate of insert pg-pg 0.5× ≥ 0.7× ≥ 1× missed", "FAILED")
	// Native replication did no update, so there is nothing to judge that by.
	wantNone(t, text, "Rate of update", "unknown", "NaN")
}

func TestJSONHasEveryRun(t *testing.T) {
	text, err := json.Marshal(sampleReport())
	testkit.Check(t, err)
	wantAll(t, string(text), `"runs":[30000,80000,40000]`, `"against_native":0.5`, `"verdict":"missed"`)
}

func TestPageIsSelfContainedAndToScale(t *testing.T) {
	var b strings.Builder
	testkit.Check(t, sampleReport().WriteHTML(&b))
	wantAll(t, b.String(), "prefers-color-scheme: dark", "&lt;script&gt;", "1 measured, 1 missed",
		`width="86"`, `width="172"`, `points="44,194 366,50.7"`, ">5k<")
	wantNone(t, b.String(), "<script", "src=", "<link", "http:", "https:", "url(", "NaN", "Inf", "ZgotmplZ")
}
