// Package tablecache runs the tables of which a node holds only a part, serves the
// caches of other nodes from its full copies, and moves a table between the two.
// docs/manual/reference/caching.md says what that promises.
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

// Service is one node's part.
type Service struct {
	core       *core.Core
	current    *freshness.Service
	roster     *members.Roster
	latency    *latency.Map
	recovering func(*core.Session) string
	feeders    func(ctx context.Context, table string) []wire.NodeID

	// mu may be taken inside Core.Do, and so is never held around it. The maps
	// go by a table's name in the cluster.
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
		core: c, current: v, roster: r, latency: l, recovering: recovering, feeders: feeders,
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
	untold := false
	for ctx.Err() == nil {
		changed := sv.core.Changed()
		_ = sv.core.Await(ctx, func(s *core.Session) (bool, error) { // it ends with the session
			newSession := s != session
			if newSession {
				session = s
				sv.observe(s)
			}
			// The store is refreshed whenever the schema or the options may have changed.
			if newSession || refreshedAt != s.Store().RefreshedAt() {
				refreshedAt = s.Store().RefreshedAt()
				if sv.reconcile(s, &workers) {
					untold = true
				}
			}
			// The other members choose their links by what this one caches.
			if untold {
				if err := sv.roster.Read(s.Store()); err != nil {
					return false, err
				}
				untold = false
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
		s.ChooseLazy(old.about.Table, false)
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
		sv.NoteRead(table, key, got.row, time.Since(began), got.asked)
	}
	return got.row, got.unreached, err
}

// HandOver sends the writes to a partial table to a full copy, and returns a vector that covers them there.
func (sv *Service) HandOver(ctx context.Context, name string) (handed version.Vector, err error) {
	err = sv.whilePartial(ctx, name, func(c *table) (err error) {
		handed, err = c.handOver(ctx)
		return err
	})
	return handed, err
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

// Sync hands over the writes to every partial table, and checks what each holds.
// It passes over those that no reachable node has in full, and names one whose writes are stranded so.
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
		if err = c.sync(ctx); errors.Is(err, errNoCopy) {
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
