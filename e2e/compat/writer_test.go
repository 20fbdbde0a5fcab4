package compat

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

const (
	// contestedTable has one row, which every writer updates.
	contestedTable = "CREATE TABLE contested(id INTEGER PRIMARY KEY, v TEXT)"
	idsPerWriter   = 1_000_000
	// stepPause leaves the sidecars most of a small machine.
	stepPause = 20 * time.Millisecond
)

// A writer is an application that keeps writing. It has rows of t to itself, so it knows what they must be.
type writer struct {
	site    *site
	firstID int64
	steps   atomic.Int64 // that have committed
	done    chan struct{}
}

// startWriter writes until ctx ends. Any write that fails is a failure of the test.
func startWriter(ctx context.Context, s *site, number int) *writer {
	w := &writer{site: s, firstID: int64(number) * idsPerWriter, done: make(chan struct{})}
	s.t.Cleanup(func() { <-w.done })
	go func() {
		defer close(w.done)
		for ctx.Err() == nil {
			if err := w.step(w.steps.Load() + 1); err != nil {
				s.t.Errorf("the application at %s cannot write: %v", s.Name, err)
				return
			}
			w.steps.Add(1)
			time.Sleep(stepPause)
		}
	}()
	return w
}

// step inserts row n and updates the row before it. Every third step also deletes the row before that.
func (w *writer) step(n int64) error {
	id := w.firstID + n
	statements := []string{
		fmt.Sprintf("INSERT INTO t VALUES (%d, 'inserted')", id),
		fmt.Sprintf("UPDATE t SET v = 'updated' WHERE id = %d", id-1),
		fmt.Sprintf("UPDATE contested SET v = '%s %d'", w.site.Name, n),
	}
	if n%3 == 0 {
		statements = append(statements, fmt.Sprintf("DELETE FROM t WHERE id = %d", id-2))
	}
	tx, err := w.site.db.Begin()
	if err != nil {
		return err
	}
	defer tx.Rollback()
	for _, statement := range statements {
		if _, err := tx.Exec(statement); err != nil {
			return fmt.Errorf("%s: %w", statement, err)
		}
	}
	return tx.Commit()
}

func (w *writer) awaitSteps(more int64) {
	t := w.site.t
	t.Helper()
	want := w.steps.Load() + more
	testkit.Check(t, lab.Await(patient(t), func() error {
		if w.steps.Load() < want {
			return fmt.Errorf("the application at %s has stopped writing", w.site.Name)
		}
		return nil
	}))
}

// finish waits for the writer to end, and returns the rows that its steps must have left in t.
func (w *writer) finish() (rows []string) {
	<-w.done
	last := w.steps.Load()
	for n := int64(1); n < last; n++ {
		deleted := n%3 == 1 && n+2 <= last
		if !deleted {
			rows = append(rows, fmt.Sprintf("%d|updated", w.firstID+n))
		}
	}
	return append(rows, fmt.Sprintf("%d|inserted", w.firstID+last))
}

func (w *writer) lastContested() string { return fmt.Sprintf("%s %d", w.site.Name, w.steps.Load()) }
