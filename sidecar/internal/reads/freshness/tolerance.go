package freshness

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// A lazy table's tolerance is guaranteed from the moment that this node has had all that every
// member has, because from then on its neighbours send changes before the tolerance is used up.
// That lasts until a link ends anywhere in the cluster, since writes may then pile up where no
// neighbour sees them. So a node that loses a link tells everyone, and each must then refresh its
// lazy tables again. Nothing is sent while nothing fails.
//
// The notice has to be a broadcast. The node that loses a link cannot tell who relies on it, and
// released nodes learn of a distant loss in no other way.

const tellLostLink rpc.Method[struct{}, struct{}] = "current.doubt"

func (v *Service) noteLostLink() {
	v.mu.Lock()
	v.lostLinks++
	clear(v.guaranteed)
	v.mu.Unlock()
	select {
	case v.linkLost <- struct{}{}:
	default:
	}
}

func (v *Service) isGuaranteed(table string, tolerance wire.Tolerance) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	guaranteed, ok := v.guaranteed[table]
	return ok && guaranteed.Equal(tolerance)
}

// guarantee brings a table up to date with every member, and records that its tolerance is
// guaranteed. It fails with the names of any members that it cannot reach. If a link ends
// meanwhile it records nothing, because the members' answers may have come before that.
func (v *Service) guarantee(ctx context.Context, table string, tolerance wire.Tolerance) error {
	v.mu.Lock()
	lostLinks := v.lostLinks
	v.mu.Unlock()
	reach, err := v.Refresh(ctx, table)
	if err != nil {
		return err
	}
	if len(reach.Unreached) > 0 {
		return fmt.Errorf("this node cannot vouch for the tolerance of table %q, as it has lost touch with %s; mode=urgent reads what can be reached",
			table, strings.Join(reach.Unreached, ", "))
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if lostLinks == v.lostLinks {
		v.guaranteed[table] = tolerance
	}
	return nil
}

func (v *Service) toleranceOf(t *store.Table) wire.Tolerance {
	return core.Tolerance(v.core.Config(), t.Def().Name)
}

// Flags says how fresh the copy of a user's table is. Call it inside Core.Do or Core.Peek.
func (v *Service) Flags(s *core.Session, t *store.Table) api.Freshness {
	if t.Partial() {
		return api.Freshness{}
	}
	staleness, tolerance := s.Laziness().Staleness(t), v.toleranceOf(t)
	flags := api.Freshness{Changed: staleness.Changed}
	if tolerance.Bounded() {
		flags.Exceeded, flags.OutOfTouch = len(staleness.Due) > 0, !v.isGuaranteed(t.Name(), tolerance)
	} else if !slices.ContainsFunc(s.Peers(), func(p *core.Peer) bool { return p.Link.Met() && p.Link.Shares(t.Name()) }) {
		flags.OutOfTouch = len(v.registry) > 1 || len(v.unmet()) > 0
	}
	return flags
}

// Quasi runs use on the table that find returns, once that is within its
// tolerance. If it is already, no other node is asked.
func (v *Service) Quasi(ctx context.Context, find func(*core.Session) (*store.Table, error), use func(*core.Session, *store.Table) error) error {
	for refreshed := false; ; refreshed = true {
		var unguaranteed string
		var tolerance wire.Tolerance
		var due version.Vector
		err := v.core.Await(ctx, func(s *core.Session) (bool, error) {
			t, err := find(s)
			if err != nil {
				return false, err
			}
			// A cache is never fit to read by itself. It goes on to use, whose caller then reads it through its full copy.
			usable := t.FitToRead() || t.Partial() && !t.Incomplete()
			// Under the auto strategy or replicas, a node takes a full copy of its own accord.
			// Readers did not ask for that, so they wait for it and are not turned away.
			if !usable && v.core.Config().Table(t.Def().Name).MayCache() {
				return false, nil
			} else if !usable {
				return false, fmt.Errorf("table %q is still being copied to this node; try again once /readyz answers", t.Def().Name)
			}
			if _, err := v.Members(s); err != nil {
				return false, err
			}
			tolerance = v.toleranceOf(t)
			if !tolerance.Bounded() || refreshed || t.Partial() {
				return true, use(s, t)
			}
			if !v.isGuaranteed(t.Name(), tolerance) {
				unguaranteed = t.Name()
				return true, nil
			}
			if due == nil {
				due = s.Laziness().Staleness(t).Due
			}
			if !s.Laziness().Want(t, due) {
				return false, nil
			}
			return true, use(s, t)
		})
		if err != nil || unguaranteed == "" {
			return err
		}
		if err := v.guarantee(ctx, unguaranteed, tolerance); err != nil {
			return err
		}
	}
}

const (
	retryMin = 100 * time.Millisecond
	retryMax = 10 * time.Second
)

// Run watches the links until ctx ends, and restores the guarantees after each loss, so that
// readers seldom have to wait for that.
func (v *Service) Run(ctx context.Context) {
	var watcher sync.WaitGroup
	defer watcher.Wait()
	watcher.Go(func() { v.watchLinks(ctx) })
	for delay := retryMin; ctx.Err() == nil; {
		changed := v.core.Changed()
		var retry <-chan time.Time
		if !v.guaranteeAll(ctx) {
			retry = time.After(delay)
		}
		select {
		case <-ctx.Done():
		case <-changed:
			delay = retryMin
		case <-v.linkLost:
			delay = retryMin
		case <-retry:
			delay = min(2*delay, retryMax)
		}
	}
}

func (v *Service) guaranteeAll(ctx context.Context) (all bool) {
	cfg, all := v.core.Config(), true
	for name := range cfg.Tables {
		table, tolerance := cfg.SharedTable(name), core.Tolerance(cfg, name)
		if tolerance.Bounded() && !v.isGuaranteed(table, tolerance) {
			attempt, cancel := context.WithTimeout(ctx, retryMax)
			// The error is dropped, because the next reader makes the same attempt and is told why it fails.
			if v.cached(attempt, table) || v.guarantee(attempt, table, tolerance) != nil {
				all = false
			}
			cancel()
		}
	}
	return all
}

// cached reports whether a table is partial. The auto strategy may make a cache of a table that
// has a tolerance.
func (v *Service) cached(ctx context.Context, table string) (partial bool) {
	_ = v.core.Peek(ctx, func(s *core.Session) { // if this fails, so does the attempt that follows
		t := s.Store().Table(table)
		partial = t != nil && t.Partial()
	})
	return partial
}

func (v *Service) watchLinks(ctx context.Context) {
	var tellers sync.WaitGroup
	defer tellers.Wait()
	var before []*core.Peer
	for ctx.Err() == nil {
		changed, now := v.core.Changed(), v.core.Neighbours()
		if slices.ContainsFunc(before, func(p *core.Peer) bool { return !slices.Contains(now, p) }) {
			v.noteLostLink()
			tellers.Go(func() {
				tellCtx, cancel := context.WithTimeout(ctx, AnswerTime)
				defer cancel()
				_, _, _ = tellLostLink.Broadcast(tellCtx, v.core.Mesh, struct{}{}) // a node that this does not reach is cut off, and learns that from another lost link
			})
		}
		before = now
		select {
		case <-ctx.Done():
		case <-changed:
		}
	}
}
