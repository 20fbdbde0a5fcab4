package e2e

import (
	"os"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

func TestDemoVerifiesAndLeavesNothing(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	result, err := lab.Run(patient(t), program(t), []string{"TMPDIR=" + dir}, "demo")
	if err != nil || result.Code != 0 {
		t.Fatalf("got %+v, %v", result, err)
	}
	wantText(t, result.Stdout, "conflict", "Verified")
	wantEmpty(t, dir)
}

func TestInterruptedDemoLeavesNothing(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	demo := newSite(t, "demo", sqlite)
	demo.Env = []string{"TMPDIR=" + dir}
	// The demo is so short that it can outrun the signal.
	eventually(t, func() error {
		before := len(demo.Log())
		testkit.Check(t, demo.LaunchWith("demo"))
		eventually(t, func() error { return hasText(demo.Log()[before:], []string{"2. "}) })
		err := demo.Stop(patient(t))
		wantEmpty(t, dir)
		return unless(err != nil && strings.Contains(demo.Log()[before:], "interrupted"), "the demo ran to its end")
	})
}

func wantEmpty(t *testing.T, dir string) {
	t.Helper()
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v (%v)", left, err)
	}
}
