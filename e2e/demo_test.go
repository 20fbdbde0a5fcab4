package e2e

import (
	"os"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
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
	check(t, demo.LaunchWith("demo"))
	awaitLog(t, demo, "2. ")
	demo.Freeze()
	finished := hasText(demo.Log(), []string{"Verified"}) == nil
	if err := demo.Stop(patient(t)); err == nil && !finished {
		t.Error("an interrupted demo exited with 0")
	}
	wantEmpty(t, dir)
}

func wantEmpty(t *testing.T, dir string) {
	t.Helper()
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v (%v)", left, err)
	}
}
