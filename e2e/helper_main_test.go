// Package e2e tests the built program as a user meets it: real sidecars beside real databases,
// judged by the user's tables. The files named helper_* hold the words that the tests are written in.
package e2e

import (
	"context"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/internal/testkit"
)

var (
	patience    = flag.Duration("patience", 2*time.Minute, "how long to wait for any one thing")
	raceProgram = flag.Bool("race-program", false, "build the program with the race detector")
	prebuilt    = flag.String("program", "", "test this executable instead of building one")

	buildDir   string
	buildPlain = sync.OnceValues(func() (string, error) { return build("rowcast") })
	buildRace  = sync.OnceValues(func() (string, error) { return build("rowcast-race", "-race") })
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more of them than CPUs can run at once.
	flag.Set("test.parallel", strconv.Itoa(2*runtime.GOMAXPROCS(0)))
	var err error
	buildDir, err = os.MkdirTemp("", "rowcast-e2e-")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	code := pgtest.Run(m)
	os.RemoveAll(buildDir)
	os.Exit(code)
}

// program is the rowcast to test. The race detector makes it several times slower, so
// it has one only when asked.
func program(t testing.TB) string {
	t.Helper()
	if !*raceProgram {
		return plainProgram(t)
	}
	path, err := buildRace()
	testkit.Check(t, err)
	return path
}

// plainProgram is rowcast without the race detector, for measuring.
func plainProgram(t testing.TB) string {
	t.Helper()
	if *prebuilt != "" {
		return *prebuilt
	}
	path, err := buildPlain()
	testkit.Check(t, err)
	return path
}

func build(name string, flags ...string) (string, error) {
	// go test reuses a result until a directory that the test read has changed.
	err := filepath.WalkDir("..", func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == ".git" {
			return fs.SkipDir
		}
		return err
	})
	if err != nil {
		return "", err
	}
	path := filepath.Join(buildDir, name)
	args := slices.Concat([]string{"build", "-buildvcs=false", "-tags", testkit.Tags, "-o", path}, flags, []string{"../cmd/rowcast"})
	if output, err := exec.Command("go", args...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("build rowcast: %w\n%s", err, output)
	}
	return path, nil
}

// patient is the context for one wait.
func patient(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), *patience)
	t.Cleanup(cancel)
	return ctx
}
