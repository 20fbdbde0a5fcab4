// Package core runs a replica against a real database and real links.
//
// The engine has no goroutine, socket or clock, and this package supplies them. One goroutine
// owns the replica and its store. The node's services never touch either from their own
// goroutines: they pass a function to Do, Await or Peek (jobs.go), and see only what view.go
// offers.
package core

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/database"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// Options configure a Core.
type Options struct {
	Config config.Config
	Logger *slog.Logger
	// Validate and Applied are passed on to the store. See store.Options.
	Validate func(*store.Table, store.VersionedRow) error
	Applied  func(*store.Table, []store.VersionedRow)
	// Open, if not nil, stands in for the database that the options name.
	Open func() (database.Database, error)
	// Opening, if not nil, sees each store before any table's settings are read.
	Opening func(*store.Store) error
	// Ending, if not nil, is called just before a link or the session ends, so that their
	// counters can be read one last time.
	Ending func(*Session)
	// ServeMirror, if not nil, runs the link to a mirror that has dialled this node, and says why it ended.
	ServeMirror func(*MirrorLink) error
}

// Core keeps a database replicating. Whenever the database fails it is opened
// again, as a new Session, since what answers then may be a restored copy.
type Core struct {
	Logger *slog.Logger
	// Mesh carries the services' calls to other nodes.
	Mesh *rpc.Mesh

	opts    Options
	config  atomic.Pointer[config.Config]
	pauses  Pauses
	started time.Time
	opened  chan struct{}

	mu      sync.Mutex
	session *Session // nil while the database is unavailable
	// failure is why the database is unavailable, or was the last time.
	failure    error
	failedAt   time.Time // when a session last ended
	changed    chan struct{}
	neighbours []*Peer
}

// New returns a core for Run to run.
func New(opts Options) *Core {
	c := &Core{
		Logger: opts.Logger, Mesh: rpc.New(), opts: opts, started: time.Now(),
		opened: make(chan struct{}), changed: make(chan struct{}), failure: errors.New("it is being opened"),
	}
	c.config.Store(&opts.Config)
	return c
}

// Config is the options in force.
func (c *Core) Config() config.Config { return *c.config.Load() }

// Reconfigure replaces the options. Those of tables take effect at once.
func (c *Core) Reconfigure(cfg config.Config) {
	c.update(func() { c.config.Store(&cfg) })
	if s, _ := c.current(); s != nil {
		s.post(func() { s.replica.Notice(dbadapter.News{Schema: true}) })
	}
}

// Opened is closed once capture has first been installed.
func (c *Core) Opened() <-chan struct{} { return c.opened }

// Uptime is the time since the core was made. It is the clock of every timer.
func (c *Core) Uptime() time.Duration { return time.Since(c.started) }

// Changed returns a channel that is closed when a session or a link next begins or ends,
// or the options change.
func (c *Core) Changed() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.changed
}

func (c *Core) update(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
	close(c.changed)
	c.changed = make(chan struct{})
}

// ErrUnavailable is wrapped by the errors of calls that find no open database.
var ErrUnavailable = errors.New("the database is unavailable")

func (c *Core) current() (*Session, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.session == nil {
		return nil, fmt.Errorf("%w: %w", ErrUnavailable, c.failure)
	}
	return c.session, nil
}

// Err is why the database is unavailable, or nil.
func (c *Core) Err() error {
	_, err := c.current()
	return err
}

// RecentFailure is why a database that is open again failed in the last minute, or nil.
func (c *Core) RecentFailure() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.session == nil || time.Since(c.failedAt) > time.Minute {
		return nil
	}
	return c.failure
}

// Copy says whether the local copy is ready, without waiting for the database.
func (c *Core) Copy() api.CopyState {
	if s, err := c.current(); err == nil {
		return *s.copy.Load()
	}
	return api.CopyUnavailable
}

const (
	reopenDelayMin = 100 * time.Millisecond
	reopenDelayMax = 2 * time.Second
	// remindInterval spaces the log lines for one lasting failure.
	remindInterval = time.Minute
)

// Run replicates until ctx ends. It fails only if the database cannot be opened
// the first time, for a cause that needs a person.
func (c *Core) Run(ctx context.Context) error {
	first, delay := true, reopenDelayMin
	var logged string
	var loggedAt time.Time
	for {
		began := time.Now()
		s, err := c.open(ctx, first)
		if err == nil {
			if logged != "" {
				c.Logger.Info("the database is available again")
			}
			err, first, logged = c.serve(s, first), false, ""
		} else if first && ctx.Err() == nil && !isTransient(err) {
			return err
		}
		if ctx.Err() != nil {
			return nil
		}
		c.update(func() { c.failure = err })
		if err.Error() != logged || time.Since(loggedAt) > remindInterval {
			c.Logger.Warn("cannot use the database; rowcast will keep trying", "db", c.Config().RedactedDB(), "error", err)
			logged, loggedAt = err.Error(), time.Now()
		}
		delay = min(2*delay, reopenDelayMax)
		if time.Since(began) > remindInterval {
			delay = reopenDelayMin
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(delay):
		}
	}
}

// isTransient reports whether a failure to open the database may go away by itself. For
// example, an application that starts beside its sidecar may be running its migrations.
func isTransient(err error) bool {
	return errors.Is(err, dbadapter.ErrUnavailable) || errors.Is(err, dbadapter.ErrBusy) || errors.Is(err, dbadapter.ErrSchemaChanged)
}

func (c *Core) serve(s *Session, first bool) error {
	c.Mesh.Reset(s.ID, s.Store().Name())
	c.update(func() { c.session = s })
	if first {
		close(c.opened)
	}
	err := s.run()
	c.ending(s)
	c.update(func() { c.session, c.failure, c.failedAt = nil, err, time.Now() })
	s.close()
	return err
}

func (c *Core) ending(s *Session) {
	if c.opts.Ending != nil {
		c.opts.Ending(s)
	}
}
