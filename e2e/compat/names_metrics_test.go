package compat

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

func lostMetrics(t *testing.T, released, other build) []string {
	names := metrics(t, released)
	// A node leaves out what it does not know, so the manual tells whether the scrape drew out every metric.
	if unseen := missing(t, documentedMetrics(t, released), names); len(unseen) > 0 {
		t.Fatalf("the release did not show %q, so this test cannot guard them", unseen)
	}
	return missing(t, names, metrics(t, other))
}

var (
	typeLine   = regexp.MustCompile(`(?m)^# TYPE (rowcast_\w+) (\w+)`)
	seriesLine = regexp.MustCompile(`(?m)^(rowcast_\w+)\{(.*)\}`)
	label      = regexp.MustCompile(`(\w+)="([^"]*)"`)
)

// unstableLabels have values that differ from one run or build to the next.
var unstableLabels = []string{"id", "version", "state"}

// metrics lists the names, types and labels of a node that has a neighbour and has run its jobs.
func metrics(t *testing.T, b build) (names []string) {
	node, neighbour := newSite(t, b, "a", lab.SQLite, tableT), newSite(t, b, "b", lab.SQLite, tableT)
	link(neighbour, node)
	node.start()
	neighbour.start()
	settle(node, neighbour)
	node.cli("sync", "audit")
	node.cli("sync", "purge")
	scrape := node.get("/metrics", http.StatusOK)
	for _, match := range typeLine.FindAllStringSubmatch(scrape, -1) {
		names = append(names, match[1], match[1]+" as a "+match[2])
	}
	for _, series := range seriesLine.FindAllStringSubmatch(scrape, -1) {
		for _, match := range label.FindAllStringSubmatch(series[2], -1) {
			pair := match[0]
			if slices.Contains(unstableLabels, match[1]) {
				pair = match[1]
			}
			names = append(names, series[1]+"{"+pair+"}")
		}
	}
	return names
}

var (
	firstCell = regexp.MustCompile(`(?m)^\| ([^|]*)\|`)
	codeSpan  = regexp.MustCompile("`(\\w+)`")
)

// documentedMetrics reads the names from the tables of the release's manual.
func documentedMetrics(t *testing.T, released build) (names []string) {
	page, err := os.ReadFile(filepath.Join(released.tree, "docs", "monitoring.md"))
	testkit.Check(t, err)
	_, section, _ := strings.Cut(string(page), "\n## Metrics\n")
	section, _, _ = strings.Cut(section, "\n## ")
	for _, cell := range firstCell.FindAllStringSubmatch(section, -1) {
		for _, name := range codeSpan.FindAllStringSubmatch(cell[1], -1) {
			names = append(names, "rowcast_"+name[1])
		}
	}
	return names
}
