package compat

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/testkit"
)

// A nameCheck guards one kind of name that users depend on.
type nameCheck struct {
	kind string
	// lost describes each name that the release has and the other build lacks.
	lost func(t *testing.T, released, other build) []string
	// Replacing old with renamed throughout the release's source must make lost report this name.
	old, renamed, reported string
}

var nameChecks = []nameCheck{
	{"Go names", lostGoNames, "RedactedDB", "HiddenDB", "RedactedDB"},
	{"commands", comparing(commands), `"dismiss ID`, `"forget ID`, "rowcast conflicts dismiss"},
	{"flags", comparing(flags), `"keep-journal-mode"`, `"keep-journal"`, "rowcast run --keep-journal-mode"},
	{"config keys", lostConfigKeys, `yaml:"max_age"`, `yaml:"age"`, "max_age"},
	{"routes", comparing(routes), `"POST /v1/pause"`, `"PUT /v1/pause"`, "POST /v1/pause"},
	{"query parameters", comparing(queryParameters), "name: read_time,", "name: latency,", "GET /v1/plan?read_time"},
	{"JSON fields of routes", comparing(answerFields), "not_carried", "left_out", "GET /v1/status: not_carried"},
	{"JSON fields of commands", comparing(printedFields), `json:"against_native`, `json:"ratio`, "against_native"},
	{"metrics", lostMetrics, `"unkeyed_rows"`, `"keyless_rows"`, "rowcast_unkeyed_rows"},
}

func TestReleasedNamesRemain(t *testing.T) {
	released, present := builds(t)
	t.Parallel()
	for _, c := range nameChecks {
		t.Run(c.kind, func(t *testing.T) {
			if lost := c.lost(t, released, present); len(lost) > 0 {
				t.Errorf("these are released, so bring them back:\n%s", strings.Join(lost, "\n"))
			}
		})
	}
}

// This test builds the release once more with one name of each kind changed, which each check must notice.
func TestEachNameCheckCanFail(t *testing.T) {
	released, _ := builds(t)
	t.Parallel()
	tree := filepath.Join(t.TempDir(), "renamed")
	testkit.Check(t, extract(*releaseCommit, tree))
	testkit.Check(t, renameInSource(tree))
	renamed, err := compileRelease(tree)
	testkit.Check(t, err)
	for _, c := range nameChecks {
		t.Run(c.kind, func(t *testing.T) {
			lost := c.lost(t, released, renamed)
			if !strings.Contains(strings.Join(lost, "\n"), c.reported) {
				t.Errorf("%s is gone, and the check reports %q", c.reported, lost)
			}
			t.Logf("reported: %q", lost)
		})
	}
}

func renameInSource(tree string) error {
	var pairs []string
	for _, c := range nameChecks {
		pairs = append(pairs, c.old, c.renamed)
	}
	replacer := strings.NewReplacer(pairs...)
	return filepath.WalkDir(tree, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || filepath.Ext(path) != ".go" && entry.Name() != "openapi.yaml" {
			return err
		}
		text, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		return os.WriteFile(path, []byte(replacer.Replace(string(text))), 0o644)
	})
}

// comparing makes a check out of a function that lists a build's names.
func comparing(list func(*testing.T, build) []string) func(*testing.T, build, build) []string {
	return func(t *testing.T, released, other build) []string {
		return missing(t, list(t, released), list(t, other))
	}
}

func missing(t *testing.T, released, other []string) (lost []string) {
	t.Helper()
	released = slices.Compact(slices.Sorted(slices.Values(released)))
	if len(released) == 0 {
		t.Fatal("no names were found in the release")
	}
	t.Logf("the release has %d", len(released))
	for _, name := range released {
		if !slices.Contains(other, name) {
			lost = append(lost, name)
		}
	}
	return lost
}
