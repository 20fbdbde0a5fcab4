package compat

import (
	"debug/buildinfo"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/rowcast/rowcast/internal/testkit"
)

const (
	module         = "github.com/rowcast/rowcast"
	apidiffPackage = "golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5"
)

var installApidiff = sync.OnceValues(func() (string, error) {
	_, err := runTool(scratch, []string{"GOBIN=" + scratch}, "go", "install", apidiffPackage)
	return filepath.Join(scratch, "apidiff"), err
})

func lostGoNames(t *testing.T, released, other build) []string {
	exported := filepath.Join(t.TempDir(), "released.api")
	apidiff(t, released, "-m", "-w", exported, module)
	// apidiff succeeds whatever it finds, and prints a line for each incompatible change.
	report := apidiff(t, other, "-m", "-incompatible", exported, module)
	return strings.FieldsFunc(report, func(r rune) bool { return r == '\n' })
}

// apidiff runs in a build's tree, and loads its packages with the tags that its program was built with.
func apidiff(t *testing.T, b build, args ...string) string {
	t.Helper()
	tool, err := installApidiff()
	testkit.Check(t, err)
	info, err := buildinfo.ReadFile(b.program)
	testkit.Check(t, err)
	tags := ""
	for _, setting := range info.Settings {
		if setting.Key == "-tags" {
			tags = setting.Value
		}
	}
	output, err := runTool(b.tree, []string{"GOFLAGS=" + os.Getenv("GOFLAGS") + " -buildvcs=false -tags=" + tags}, tool, args...)
	testkit.Check(t, err)
	return output
}
