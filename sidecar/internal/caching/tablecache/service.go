// Package tablecache lets a node keep only some rows of a table, as a cache of another node's
// full copy. docs/manual/reference/caching.md says what that promises.
//
// Each table that is or may become a cache has a worker (table.go). The worker decides whether
// the table is a cache or a full copy, and demotes or promotes it (role.go). As a cache it
// subscribes to one full copy, its source (nearest.go, follow.go), fetches the rows that are
// read (read.go, fetch.go), and forwards the rows that are written (forward.go). The full
// copy's half is in serve.go and subscription.go.
package tablecache

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/caching/planner"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/latency"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/reads/freshness"
)

// Service runs this node's caches, and serves the caches of other nodes from its full copies.
type Service struct {
	core       *core.Core
	freshness  *freshness.Service
	roster     *members.Roster
	latency    *latency.Map
	recovering func(*core.Session) string
	feeders    func(ctx context.Context, table string) []wire.NodeID

	// mu is locked inside Core.Do, so never call Core.Do with it locked. The maps are keyed by
	// a table's name in the cluster, or by a subscription's ID.
	mu            sync.Mutex
	tables        map[string]*table
	subscriptions map[uint64]*subscription
	traces        map[string]*planner.Trace
}

// New makes the node answer the caches of others. Inside Core.Do, recovering names
// a table whose recovery is due or under way, if there is one. feeders lists the nodes
// from which a table would be copied, if it were not partial.
func New(
	c *core.Core, v *freshness.Service, r *members.Roster, l *latency.Map,
	recovering func(*core.Session) string, feeders func(ctx context.Context, table string) []wire.NodeID,
) *Service {
	sv := &Service{
		core: c, freshness: v, roster: r, latency: l, recovering: recovering, feeders: feeders,
		tables: map[string]*table{}, subscriptions: map[uint64]*subscription{}, traces: map[string]*planner.Trace{},
	}
	sv.serveCaches()
	return sv
}

// Run looks after the tables that are cached or may be, until ctx ends.
func (sv *Service) Run(ctx context.Context) {
	var workers sync.WaitGroup
	defer workers.Wait()
	var session *core.Session
	var refreshedAt uint64
	rosterOutdated := false
	for ctx.Err() == nil {
		changed := sv.core.Changed()
		// This wait ends only with the session or ctx.
		_ = sv.core.Await(ctx, func(s *core.Session) (bool, error) {
			newSession := s != session
			if newSession {
				session = s
				sv.observe(s)
			}
			// The store is refreshed whenever the schema or the options may have changed.
			if newSession || refreshedAt != s.Store().RefreshedAt() {
				refreshedAt = s.Store().RefreshedAt()
				if sv.reconcile(s, &workers) {
					rosterOutdated = true
				}
			}
			// The other members choose their links by which tables this one caches, so they
			// must be told.
			if rosterOutdated {
				if err := sv.roster.Read(s.Store()); err != nil {
					return false, err
				}
				rosterOutdated = false
			}
			return false, nil
		})
		pause(ctx, changed, time.Second)
	}
}

func pause(ctx context.Context, until <-chan struct{}, atMost time.Duration) {
	select {
	case <-ctx.Done():
	case <-until:
	case <-time.After(atMost):
	}
}

// reconcile starts a worker for each table that needs one, and replaces those that are out of date.
// It reports whether any table has or had one.
func (sv *Service) reconcile(s *core.Session, workers *sync.WaitGroup) bool {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	cfg, before := sv.core.Config(), sv.tables
	sv.tables = map[string]*table{}
	for _, t := range s.UserTables() {
		settings, old := cfg.Table(t.Def().Name), before[t.Name()]
		switch {
		case !t.Partial() && !settings.MayCache():
		case old != nil && old.session == s && old.stored == t && old.layout.ID == t.Layout().ID && sameSettings(old.settings, settings):
			sv.tables[t.Name()] = old
			delete(before, t.Name())
		default:
			c := newTable(sv, s, t, settings)
			// Rows that were fetched for other columns may lack values.
			c.outdated = old != nil && old.layout.ID != c.layout.ID
			if old != nil && old.stored == t {
				c.inherit(old)
			}
			sv.tables[t.Name()] = c
			workers.Go(c.run)
		}
	}
	for _, old := range before {
		old.stop()
		s.ChooseLazy(old.tableRef.Table, false)
	}
	return len(before)+len(sv.tables) > 0
}

func sameSettings(a, b config.Table) bool {
	return a.Strategy == b.Strategy && a.MaxRows == b.MaxRows && a.TTL == b.TTL && a.Revalidate == b.Revalidate && a.Replicas == b.Replicas &&
		a.Tolerate.Versions == b.Tolerate.Versions && a.Tolerate.Delay == b.Tolerate.Delay && maps.Equal(a.Tolerate.Drift, b.Tolerate.Drift)
}

func (sv *Service) table(name string) *table {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	return sv.tables[name]
}

// ErrChanged says that a table's strategy or columns changed during a call, which may be made again.
var ErrChanged = errors.New("the table's strategy is changing; try again")

// MayRetry reports whether a call failed with ErrChanged, for callers that cannot import this package.
func (sv *Service) MayRetry(err error) bool { return errors.Is(err, ErrChanged) }

// Read gives a row of a partial table, or nil if there is none. An urgent read
// also names the members that were not reached.
func (sv *Service) Read(ctx context.Context, table string, key dbadapter.Key, urgent bool) (row api.Row, unreached []string, err error) {
	c := sv.table(table)
	if c == nil {
		return nil, nil, ErrChanged
	}
	began := time.Now()
	got, err := c.read(ctx, key, urgent)
	if err == nil {
		sv.TraceRead(table, key, got.row, time.Since(began), got.asked)
	}
	return got.row, got.unreached, err
}

// ForwardWrites forwards the writes to a partial table to a full copy, and returns a vector that
// covers them there.
func (sv *Service) ForwardWrites(ctx context.Context, name string) (forwarded version.Vector, err error) {
	err = sv.whilePartial(ctx, name, func(c *table) (err error) {
		forwarded, err = c.forwardWrites(ctx)
		return err
	})
	return forwarded, err
}

// CatchUp returns once reads of a partial table show the writes that a vector covers, or it is no longer partial.
func (sv *Service) CatchUp(ctx context.Context, name string, target version.Vector) error {
	return sv.whilePartial(ctx, name, func(c *table) error { return c.catchUp(ctx, target) })
}

// whilePartial runs f on a table's worker, and again on each that replaces it meanwhile.
func (sv *Service) whilePartial(ctx context.Context, name string, f func(*table) error) error {
	for ; ctx.Err() == nil; pause(ctx, nil, 5*time.Millisecond) {
		partial := false
		if err := sv.core.Peek(ctx, func(s *core.Session) {
			t := s.Store().Table(name)
			partial = t != nil && t.Partial()
		}); err != nil || !partial {
			return err
		}
		if c := sv.table(name); c != nil {
			if err := f(c); !errors.Is(err, ErrChanged) {
				return err
			}
		}
	}
	return ctx.Err()
}

// Sync forwards the writes to every partial table, and checks its rows against its source. It
// skips a table that no reachable node has in full. If such a table has writes that wait to be
// forwarded, it returns the table's name.
func (sv *Service) Sync(ctx context.Context) (stranded string, err error) {
	var names []string
	err = sv.core.Peek(ctx, func(s *core.Session) {
		for _, t := range s.UserTables() {
			if t.Partial() {
				names = append(names, t.Name())
			}
		}
	})
	for i := 0; i < len(names) && err == nil; i++ {
		c := sv.table(names[i])
		if c == nil {
			return "", ErrChanged
		}
		err = c.sync(ctx)
		if errors.Is(err, errNoCopy) {
			err = c.do(ctx, func(st *store.Store) error {
				writes, err := st.Caches().Outbox(c.stored)
				if len(writes) > 0 {
					stranded = c.local
				}
				return err
			})
		}
		if err != nil {
			return "", fmt.Errorf("the cache of table %q: %w", c.local, err)
		}
	}
	return stranded, err
}

// Problems says which tables cannot follow their strategy, and why.
func (sv *Service) Problems() (problems []string) {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	for _, c := range sv.tables {
		if problem := c.problem.Load(); problem != nil {
			problems = append(problems, fmt.Sprintf("table %s (strategy %s): %s", c.local, c.settings.Strategy, *problem))
		}
	}
	slices.Sort(problems)
	return problems
}
