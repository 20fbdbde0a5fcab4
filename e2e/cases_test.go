package e2e

// The files named cases_* hold faults that users of other replicators have met, one file for each kind.

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

// fullSize runs the large cases as they were reported: see make cases-full.
var fullSize = os.Getenv("ROWCAST_FULL") == "1"

func sized[T any](usual, full T) T {
	if fullSize {
		return full
	}
	return usual
}

func execOnAll(statement string, sites ...*site) {
	sites[0].t.Helper()
	for _, s := range sites {
		s.exec(statement)
	}
}

func wantRowsOnAll(sites []*site, query string, want ...string) {
	sites[0].t.Helper()
	for _, s := range sites {
		wantRows(s.t, s, query, want...)
	}
}

// inTurn runs statements that follow one another in time, even by SQLite's clock.
func (s *site) inTurn(statement string) {
	s.t.Helper()
	s.exec(statement)
	tick()
}

// openTransaction begins a transaction of the application's, and runs a statement in it.
func (s *site) openTransaction(statement string) *sql.Tx {
	s.t.Helper()
	tx, err := s.db.Begin()
	testkit.Check(s.t, err)
	s.t.Cleanup(func() { tx.Rollback() })
	_, err = tx.Exec(statement)
	testkit.Check(s.t, err)
	return tx
}

// reconnect closes the application's connections, calls meanwhile, and opens new ones.
func (s *site) reconnect(meanwhile func()) {
	s.t.Helper()
	testkit.Check(s.t, s.db.Close())
	meanwhile()
	db, err := lab.OpenDB(s.DB)
	testkit.Check(s.t, err)
	s.db = db
}

// awaitProblemWith waits until one of the problems in the status has all the parts.
func awaitProblemWith(s *site, parts ...string) {
	s.t.Helper()
	eventually(s.t, func() error {
		problems := s.status().Problems
		found := slices.ContainsFunc(problems, func(p string) bool { return hasText(p, parts) == nil })
		return unless(found, "%s has the problems %q, want one with %q", s.Name, problems, parts)
	})
}

func awaitNoProblems(sites ...*site) {
	sites[0].t.Helper()
	for _, s := range sites {
		eventually(s.t, func() error {
			problems := s.status().Problems
			return unless(len(problems) == 0, "%s has the problems %q", s.Name, problems)
		})
	}
}

func wantSkipped(s *site, table, reason string) {
	s.t.Helper()
	skipped := s.status().Skipped
	for _, skip := range skipped {
		if skip.Table == table && strings.Contains(skip.Reason, reason) {
			return
		}
	}
	s.t.Fatalf("%s skips %.1000q, want %s for %q", s.Name, skipped, table, reason)
}

// A busyApp is an application that writes in a loop. Any error fails the test.
type busyApp struct {
	t       testing.TB
	commits atomic.Int64
	stop    func()
}

// keepWriting calls write with 1, 2, 3 and so on, until stop.
func keepWriting(t testing.TB, write func(n int) error) *busyApp {
	ctx, cancel := context.WithCancel(context.Background())
	var loop sync.WaitGroup
	app := &busyApp{t: t, stop: func() { cancel(); loop.Wait() }}
	loop.Go(func() {
		defer app.commits.Store(-1)
		for n := 1; ctx.Err() == nil; n++ {
			if err := write(n); err != nil {
				t.Errorf("the application's write %d failed: %v", n, err)
				return
			}
			app.commits.Add(1)
		}
	})
	t.Cleanup(app.stop)
	return app
}

// awaitCommits waits until the application has made so many more.
func (app *busyApp) awaitCommits(more int) {
	app.t.Helper()
	want := app.commits.Load() + int64(more)
	eventually(app.t, func() error {
		got := app.commits.Load()
		if got < 0 {
			return lab.Final(fmt.Errorf("the application has ended"))
		}
		return unless(got >= want, "the application has made %d commits, want %d", got, want)
	})
}
