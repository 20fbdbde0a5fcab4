package tablecache

import (
	"container/list"
	"context"
	"sync/atomic"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/caching/demotion"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// table is the worker of a table that is cached here, or may come to be. It is replaced when
// the session, the table's columns or its settings change.
type table struct {
	*Service
	ctx      context.Context
	stop     context.CancelFunc
	session  *core.Session
	stored   *store.Table
	layout   *cut.Layout
	tableRef tableRef
	local    string
	settings config.Table
	problem  atomic.Pointer[string]
	// searchNow asks the worker to look for a source at once. sending is a lock, taken while
	// writes are being forwarded.
	searchNow, sending chan struct{}
	// Only the worker's goroutine uses these. loaded says that entries lists the rows in the
	// table. outdated says that those rows must all be evicted. planned is when the planner
	// last ran.
	loaded, outdated bool
	planned          time.Duration

	// The rest is used only inside Core.Do.
	fullCopy demotion.Copy
	// placed are the members that are to keep full copies, under the option replicas.
	placed []string
	// strategy is the one in force. If auto chose it, reason says why. since is when it took
	// effect.
	strategy, reason string
	since            time.Duration

	source *source
	// searches counts the searches for a source that have begun. failed is the number of the
	// last that failed, and failure is its error.
	searches, failed int
	failure          error

	entries      map[dbadapter.Key]*entry
	rows, absent list.List // of *entry, the latest read first
	pendingCalls map[*pendingCall]struct{}
	misses       map[dbadapter.Key]*miss
	// expiredBefore makes all rows that were fetched earlier count as expired. A read with a
	// token sets it, since such rows may lack the token's writes.
	expiredBefore time.Duration
}

func newTable(sv *Service, s *core.Session, t *store.Table, settings config.Table) *table {
	c := &table{
		Service: sv, session: s, stored: t, layout: t.Layout(), tableRef: tableRef{t.Name(), sv.core.GroupsOf(t.Def().Name)}, local: t.Def().Name,
		settings: settings, strategy: settings.Strategy, since: s.Now(), searchNow: make(chan struct{}, 1), sending: make(chan struct{}, 1),
		entries: map[dbadapter.Key]*entry{}, pendingCalls: map[*pendingCall]struct{}{}, misses: map[dbadapter.Key]*miss{},
	}
	if settings.Strategy == config.StrategyAuto {
		c.strategy = config.StrategyPush
		if t.Partial() {
			c.strategy = config.StrategyInvalidate
		}
	}
	c.ctx, c.stop = context.WithCancel(s.Context())
	return c
}

// await is Core.Await, for as long as c is the table's worker.
func (c *table) await(ctx context.Context, f func(*store.Store) (bool, error)) error {
	return c.core.Await(ctx, func(s *core.Session) (bool, error) {
		if c.ctx.Err() != nil || s != c.session || s.Store().Table(c.tableRef.Table) != c.stored || c.stored.Layout().ID != c.layout.ID {
			return false, ErrChanged
		}
		return f(s.Store())
	})
}

func (c *table) do(ctx context.Context, f func(*store.Store) error) error {
	return c.await(ctx, func(st *store.Store) (bool, error) { return true, f(st) })
}
