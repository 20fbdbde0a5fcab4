// Package locks gives applications locks on tables and rows that count across the cluster. Each
// table has one home, the member that grants its locks, and a lock is a lease that ends unless it
// is renewed. This package chooses the homes and carries the requests. Package lease decides which
// requests are granted.
package locks

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
	"github.com/rowcast/rowcast/sidecar/internal/reads/freshness"
)

// Errors that callers tell apart.
var (
	ErrLocked = errors.New("locked")
	ErrLost   = errors.New("the lease is lost")
)

// Service grants the locks of the tables whose home is this node, and takes locks for this node's
// applications. Tables go by their names in the cluster.
type Service struct {
	core      *core.Core
	freshness *freshness.Service
	unmet     func() []string

	// claimTurn admits one change of this node's claims at a time.
	claimTurn chan struct{}
	reloaded  chan struct{}

	mu     sync.Mutex
	self   string // this node's key in the registry
	claims claims
	// electing says that this node may be about to claim a table.
	electing bool
	homes    map[string]*home
	// nodes has where each home last answered.
	nodes map[string]wire.NodeID
	// fence is the greatest that this node has been granted.
	fence int64
}

// New makes the node answer others. unmet lists the named peers that have not answered yet.
func New(c *core.Core, v *freshness.Service, unmet func() []string) *Service {
	l := &Service{
		core: c, freshness: v, unmet: unmet, claimTurn: make(chan struct{}, 1), reloaded: make(chan struct{}, 1),
		homes: map[string]*home{}, nodes: map[string]wire.NodeID{},
	}
	askHomeView.Handle(c.Mesh, l.describeHome)
	askElect.Handle(c.Mesh, func(ctx context.Context, _ rpc.Node, table string) (struct{}, error) {
		return struct{}{}, l.elect(ctx, table)
	})
	askAcquire.Handle(c.Mesh, l.grant)
	askRenew.Handle(c.Mesh, l.extend)
	askRelease.Handle(c.Mesh, l.takeBack)
	askHeld.Handle(c.Mesh, l.held)
	return l
}

const (
	retryMin = 100 * time.Millisecond
	retryMax = 10 * time.Second
)

// Run follows the claims and the options until ctx ends: it gives up the tables
// that have another home, and takes up those that are this node's.
func (l *Service) Run(ctx context.Context) {
	var watcher sync.WaitGroup
	defer watcher.Wait()
	watcher.Go(func() { l.core.Watch(ctx, store.Settings, l.reload) })
	for delay := retryMin; ctx.Err() == nil; {
		changed := l.core.Changed()
		var retry <-chan time.Time
		if err := l.tend(ctx); err != nil && ctx.Err() == nil {
			l.core.Logger.Debug("settle the homes of locks", "error", err)
			retry = time.After(delay)
		}
		select {
		case <-ctx.Done():
		case <-changed:
			delay = retryMin
		case <-l.reloaded:
		case <-retry:
			delay = min(2*delay, retryMax)
		}
	}
}

func (l *Service) tend(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, retryMax)
	defer cancel()
	self, all := l.known()
	if self == "" {
		return nil
	}
	cfg := l.core.Config()
	for name, settings := range cfg.Tables {
		table := cfg.SharedTable(name)
		if winner, _ := all.winner(table); isNamed(self, settings.Home) && winner.Member != self {
			err = errors.Join(err, l.elect(ctx, table))
		}
	}
	_, all = l.known()
	for _, c := range all {
		if winner, _ := all.winner(c.Table); c.Member != self || c.Retired {
			continue
		} else if winner.Member == self {
			_, failure := l.home(ctx, c.Table)
			err = errors.Join(err, failure)
		} else {
			err = errors.Join(err, l.retire(ctx, c.Table))
		}
	}
	return err
}

func (l *Service) known() (self string, all claims) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.self, l.claims
}

// reload reads the claims, and stops granting where they no longer allow it.
func (l *Service) reload(s *core.Session) error {
	all, err := readClaims(s.Store())
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	self := members.Self(s.Store()).Key
	if self == l.self && slices.Equal(all, l.claims) {
		return nil
	}
	l.self, l.claims = self, all
	for table := range l.homes {
		if all.checkMayGrant(self, table) != nil {
			delete(l.homes, table)
		}
	}
	select {
	case l.reloaded <- struct{}{}:
	default:
	}
	return nil
}

// exclusively runs f while no other change of this node's claims is under way.
func (l *Service) exclusively(ctx context.Context, f func() error) error {
	select {
	case l.claimTurn <- struct{}{}:
		defer func() { <-l.claimTurn }()
		return f()
	case <-ctx.Done():
		return errors.New("the home is still being settled; try again")
	}
}

const askHeld rpc.Method[struct{}, map[string]api.Locks] = "locks.held"

func (l *Service) held(context.Context, rpc.Node, struct{}) (map[string]api.Locks, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	tables := map[string]api.Locks{}
	for table, h := range l.homes {
		exclusive, shared := h.locks.Held(l.core.Uptime())
		tables[table] = api.Locks{Home: nameOf(l.self), WriteLocked: exclusive > 0, ReadLocks: shared}
	}
	return tables, nil
}

// Status returns, for each table that has a home, which node that is and which locks it has granted.
func (l *Service) Status(ctx context.Context) map[string]api.Locks {
	_, all := l.known()
	tables := map[string]api.Locks{}
	for _, c := range all {
		if winner, ok := all.winner(c.Table); ok {
			tables[c.Table] = api.Locks{Home: nameOf(winner.Member)}
		}
	}
	if len(tables) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, freshness.AnswerTime/2)
	defer cancel()
	replies, _, _ := askHeld.Broadcast(ctx, l.core.Mesh, struct{}{}) // a home that does not answer shows no locks
	for _, r := range replies {
		for table, locks := range r.Answer {
			tables[table] = locks
		}
	}
	return tables
}
