package core

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"
)

// This file is how services run their code on the goroutine that owns the replica.

// Do runs f on the goroutine that owns the replica and its store. It runs f again for as long
// as that fails with dbadapter.ErrBusy or ErrSchemaChanged, so f must be safe to repeat.
// Replication waits while f runs, so do long work a page at a time. Once Do has returned, f is
// not running and will not run again.
func (c *Core) Do(ctx context.Context, f func(*Session) error) error {
	return c.Await(ctx, func(s *Session) (bool, error) { return true, f(s) })
}

// Await is Do, but runs f after every step of the replica until it reports done.
func (c *Core) Await(ctx context.Context, f func(*Session) (done bool, err error)) error {
	s, err := c.current()
	if err != nil {
		return err
	}
	return s.submit(&job{ctx: ctx, run: f})
}

// Peek is Do for a function that only reads what is in memory. It runs even while the store
// waits to read the schema again, when a table's Def may be nil.
func (c *Core) Peek(ctx context.Context, f func(*Session)) error {
	s, err := c.current()
	if err != nil {
		return err
	}
	return s.submit(&job{ctx: ctx, peek: true, run: func(s *Session) (bool, error) {
		f(s)
		return true, nil
	}})
}

// job is a function that waits to run on the owning goroutine.
type job struct {
	ctx  context.Context
	run  func(*Session) (done bool, err error)
	peek bool
	// turn is locked while run runs. A caller that gives up locks it for good, which waits for
	// a run in progress and prevents any later one.
	turn   sync.Mutex
	result chan error
}

// jobRetry is how soon a job that found the database busy is run again.
const jobRetry = 5 * time.Millisecond

func (s *Session) submit(j *job) error {
	j.result = make(chan error, 1)
	s.post(func() { s.jobs = append(s.jobs, j) })
	var err error
	select {
	case err := <-j.result:
		return err
	case <-j.ctx.Done():
		err = j.ctx.Err()
	case <-s.ended:
		err = fmt.Errorf("%w: it was closed meanwhile", ErrUnavailable)
	}
	j.turn.Lock()
	select {
	case err = <-j.result:
	default:
	}
	return err
}

// runJobs gives each waiting job a turn, and reports whether one found the database busy.
//
// A job that ends may have brought about what an earlier one awaits. An idle node's next step
// is seconds away, so the earlier jobs get another turn at once.
func (s *Session) runJobs() (anyBusy bool) {
	for again := true; again && !anyBusy; {
		waiting := false
		again = false
		s.jobs = slices.DeleteFunc(s.jobs, func(j *job) bool {
			over, busy := s.attempt(j)
			again, waiting, anyBusy = again || over && waiting, waiting || !over, anyBusy || busy
			return over
		})
	}
	return anyBusy
}

func (s *Session) attempt(j *job) (over, busy bool) {
	if !j.turn.TryLock() {
		return true, false
	}
	defer j.turn.Unlock()
	if !j.peek && !s.replica.Usable() {
		return false, false
	}
	done, err := j.run(s)
	if err != nil && s.replica.Recover(err) {
		return false, true
	}
	if done || err != nil {
		j.result <- err
	}
	return done || err != nil, false
}
