// Package compat holds the present program to a released one: to its names, to what it stored, and
// to what it sends. `make compat` runs it; without -release, its tests are skipped.
//
// It knows both programs only as their users do, so it does not depend on how their internal
// packages are laid out.
package compat

import (
	"context"
	"flag"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/pgtest"
)

var (
	releaseCommit  = flag.String("release", "", "the `commit` that is released")
	presentProgram = flag.String("program", "", "the absolute `path` of the present program, built from this tree")
	patience       = flag.Duration("patience", 2*time.Minute, "how long to wait for any one thing")
)

// presentTree is the root of the repository, as seen from this package.
const presentTree = "../.."

// scratch is a directory that lasts for all the tests.
var scratch string

func TestMain(m *testing.M) {
	var err error
	scratch, err = os.MkdirTemp("", "rowcast-compat-")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	code := pgtest.Run(m)
	os.RemoveAll(scratch)
	os.Exit(code)
}

// patient is the context for one wait.
func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), *patience)
	t.Cleanup(cancel)
	return ctx
}
