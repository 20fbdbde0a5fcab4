package core

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/keyalias"
	"github.com/rowcast/rowcast/sidecar/internal/engine/replica"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/database"
	"github.com/rowcast/rowcast/sidecar/internal/host/queue"
)

// Session is the node from one opening of its database to the next. It is used
// only inside Core.Do, Await and Peek.
type Session struct {
	replica *replica.Replica

	DB database.Database
	ID wire.NodeID

	core    *Core
	aliases *keyalias.Database
	ctx     context.Context
	stop    context.CancelCauseFunc
	closeDB func()
	ended   chan struct{} // closed once no job will run
	workers sync.WaitGroup
	copy    atomic.Pointer[api.CopyState]

	events *queue.Queue[func()]

	mu     sync.Mutex
	closed bool

	jobs  []*job
	peers []*Peer
	// followed is the options whose tolerances the replica has.
	followed       *config.Config
	followedTables []*store.Table
	// chosenLazy has the tables, by their names in the cluster, that auto has made lazy.
	chosenLazy map[string]bool
}

// Context ends with the session.
func (s *Session) Context() context.Context { return s.ctx }

// Now is the replica's clock.
func (s *Session) Now() time.Duration { return s.core.Uptime() }

// post has the owning goroutine call event, before its next step.
func (s *Session) post(event func()) { s.events.Put(event) }

// enlist counts one more goroutine that close must wait for, unless it is too late.
func (s *Session) enlist() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		s.workers.Add(1)
	}
	return !s.closed
}

func (s *Session) run() error {
	s.workers.Go(s.watch)
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-s.ctx.Done():
			if cause := context.Cause(s.ctx); cause != s.ctx.Err() {
				return cause
			}
			s.Store().Deliveries().Record()
			// Unrecorded, the last drain would be repeated at the next start.
			if err := s.Store().Flush(dbadapter.Durable); err != nil {
				s.core.Logger.Debug("record the last drain", "error", err)
			}
			return s.ctx.Err()
		case <-s.events.Ready():
		case <-timer.C:
		}
		deadline, err := s.step()
		if err != nil {
			return err
		}
		timer.Reset(deadline - s.Now())
	}
}

// jobRetry is how soon a job that found the database busy is run again.
const jobRetry = 5 * time.Millisecond

func (s *Session) step() (deadline time.Duration, err error) {
	for _, event := range s.events.Take() {
		event()
	}
	s.followTolerances()
	deadline, err = s.replica.Step(s.Now())
	if err != nil {
		return 0, err
	}
	s.publish()
	if s.runJobs() {
		deadline = min(deadline, s.Now()+jobRetry)
	}
	// A job may have left the replica something to do.
	return min(deadline, s.replica.Due()), nil
}

// runJobs reports whether a job found the database busy. One that ends may have brought about
// what an earlier one awaits, and an idle node's next step is seconds away, so that one runs again.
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

func (s *Session) publish() {
	state := api.CopyState(s.replica.Readiness())
	if old := s.copy.Load(); old == nil || *old != state {
		s.copy.Store(&state)
		s.core.update(func() {})
	}
}

// watch passes on the database's news.
func (s *Session) watch() {
	for {
		news, err := s.DB.Wait(s.ctx)
		if err != nil {
			if s.ctx.Err() == nil {
				s.stop(fmt.Errorf("watch the database: %w", err))
			}
			return
		}
		taken := make(chan struct{})
		s.post(func() {
			s.replica.Notice(news)
			close(taken)
		})
		select {
		case <-taken:
		case <-s.ctx.Done():
			return
		}
	}
}

func (s *Session) close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.stop(nil)
	close(s.ended)
	s.workers.Wait()
	s.closeDB()
}

// job is a function that waits to run on the owning goroutine.
type job struct {
	ctx  context.Context
	run  func(*Session) (done bool, err error)
	peek bool
	// turn is held while run runs, and kept by a caller that has given up.
	turn   sync.Mutex
	result chan error
}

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

// DrainAll puts every write that has committed into a cut. It is for Do, which
// runs it again until it has.
func (s *Session) DrainAll() error {
	if err := s.Store().Drain(); err != nil || !s.Store().InPieces() {
		return err
	}
	return dbadapter.ErrBusy
}
