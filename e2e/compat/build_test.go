package compat

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/rowcast/rowcast/internal/testkit"
)

// A build is a source tree and the program that was made from it.
type build struct {
	tree, program string
}

var buildRelease = sync.OnceValues(func() (build, error) {
	tree := filepath.Join(scratch, "released")
	if err := extract(*releaseCommit, tree); err != nil {
		return build{}, err
	}
	return compileRelease(tree)
})

// builds returns the two builds to compare. The present program comes from `make build`, which is
// the one place that knows its build tags.
func builds(t *testing.T) (released, present build) {
	t.Helper()
	if *releaseCommit == "" {
		t.Skip("run these tests with make compat")
	}
	if !filepath.IsAbs(*presentProgram) {
		t.Fatal("-program must be the absolute path of the present program; make compat builds it and passes it")
	}
	released, err := buildRelease()
	testkit.Check(t, err)
	return released, build{tree: presentTree, program: *presentProgram}
}

// extract writes the files of a commit into a new directory.
func extract(commit, tree string) error {
	if _, err := runTool(presentTree, nil, "git", "cat-file", "-e", commit+"^{commit}"); err != nil {
		return fmt.Errorf("the released commit %s is not in this directory's git history; use a full clone, or complete a shallow one with git fetch --unshallow: %w", commit, err)
	}
	if err := os.Mkdir(tree, 0o755); err != nil {
		return err
	}
	archive := tree + ".tar"
	if _, err := runTool(presentTree, nil, "git", "archive", "--output", archive, commit); err != nil {
		return err
	}
	_, err := runTool(tree, nil, "tar", "-xf", archive)
	return err
}

// compileRelease builds a tree of the release as it was released, which was with no build tags.
func compileRelease(tree string) (build, error) {
	program := filepath.Join(tree, "bin", "rowcast")
	_, err := runTool(tree, nil, "go", "build", "-buildvcs=false", "-tags=", "-o", program, "./cmd/rowcast")
	return build{tree: tree, program: program}, err
}

// runTool runs a program in a directory, with env added to its environment, and returns its standard output.
func runTool(dir string, env []string, program string, args ...string) (string, error) {
	var stderr strings.Builder
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	cmd.Env = append(cmd.Environ(), env...)
	output, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w\n%s", program, strings.Join(args, " "), err, stderr.String())
	}
	return string(output), nil
}

func TestMissingCommitIsExplained(t *testing.T) {
	builds(t)
	err := extract(strings.Repeat("1", 40), filepath.Join(t.TempDir(), "tree"))
	if err == nil || !strings.Contains(err.Error(), "git fetch --unshallow") {
		t.Errorf("a commit that the history lacks gives: %v", err)
	}
}
