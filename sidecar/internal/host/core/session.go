package core

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/keyalias"
	"github.com/rowcast/rowcast/sidecar/internal/engine/replica"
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
	// followed and followedRefresh are the options and the store's RefreshedAt from which
	// the replica's tolerances were last worked out. Set followed to nil to have that done again.
	followed        *config.Config
	followedRefresh uint64
	// chosenLazy has the tables, by their names in the cluster, that the strategy auto has
	// made lazy.
	chosenLazy map[string]bool
}

// Context ends with the session.
func (s *Session) Context() context.Context { return s.ctx }

// Now is the replica's clock.
func (s *Session) Now() time.Duration { return s.core.Uptime() }

// post queues a function for the goroutine that owns the replica, which calls it before its
// next step.
func (s *Session) post(event func()) { s.events.Put(event) }

// addWorker counts one more goroutine that close must wait for. It returns false if the
// session is closed already.
func (s *Session) addWorker() bool {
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
			// Record how far the change log has been read, or the next start would read those
			// changes again.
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

func (s *Session) publish() {
	state := api.CopyState(s.replica.Readiness())
	if old := s.copy.Load(); old == nil || *old != state {
		s.copy.Store(&state)
		s.core.update(func() {})
	}
}

// watch tells the replica whenever the database reports writes or a change of schema.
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
