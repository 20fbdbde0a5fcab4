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

// A node vouches for a bound from the moment that it has been level with every
// member, since from then on its feeders keep the bound. That holds until a link
// ends, anywhere, and whoever loses a link says so to all. So nothing is sent
// while nothing fails.

const tellDoubt rpc.Method[struct{}, struct{}] = "current.doubt"

func (v *Service) doubt() {
	v.mu.Lock()
	v.doubts++
	clear(v.vouched)
	v.mu.Unlock()
	select {
	case v.doubted <- struct{}{}:
	default:
	}
}

func (v *Service) vouches(table string, tolerance wire.Tolerance) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	vouched, ok := v.vouched[table]
	return ok && vouched.Equal(tolerance)
}

// vouch brings a table level with every member, or says who is missing.
func (v *Service) vouch(ctx context.Context, table string, tolerance wire.Tolerance) error {
	v.mu.Lock()
	doubts := v.doubts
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
	if doubts == v.doubts {
		v.vouched[table] = tolerance
	}
	return nil
}

func (v *Service) toleranceOf(t *store.Table) wire.Tolerance {
	return core.Tolerance(v.core.Config(), t.Def().Name)
}

// Flags says how the copy of a user's table stands. It is for Core.Do and Core.Peek.
func (v *Service) Flags(s *core.Session, t *store.Table) api.Freshness {
	if t.Partial() {
		return api.Freshness{}
	}
	staleness, tolerance := s.Laziness().Staleness(t), v.toleranceOf(t)
	flags := api.Freshness{Changed: staleness.Changed}
	if tolerance.Bounded() {
		flags.Exceeded, flags.OutOfTouch = len(staleness.Due) > 0, !v.vouches(t.Name(), tolerance)
	} else if !slices.ContainsFunc(s.Peers(), func(p *core.Peer) bool { return p.Link.Met() && p.Link.Shares(t.Name()) }) {
		flags.OutOfTouch = len(v.registry) > 1 || len(v.unmet()) > 0
	}
	return flags
}

// Quasi runs use on the table that find returns, once that is within its
// tolerance. If it is already, no other node is asked.
func (v *Service) Quasi(ctx context.Context, find func(*core.Session) (*store.Table, error), use func(*core.Session, *store.Table) error) error {
	for level := false; ; level = true {
		var doubted string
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
			if !tolerance.Bounded() || level || t.Partial() {
				return true, use(s, t)
			}
			if !v.vouches(t.Name(), tolerance) {
				doubted = t.Name()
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
		if err != nil || doubted == "" {
			return err
		}
		if err := v.vouch(ctx, doubted, tolerance); err != nil {
			return err
		}
	}
}

const (
	vouchRetryMin = 100 * time.Millisecond
	vouchRetryMax = 10 * time.Second
)

// Run watches the links, and keeps the node able to vouch, until ctx ends.
func (v *Service) Run(ctx context.Context) {
	var watcher sync.WaitGroup
	defer watcher.Wait()
	watcher.Go(func() { v.watchLinks(ctx) })
	for delay := vouchRetryMin; ctx.Err() == nil; {
		changed := v.core.Changed()
		var retry <-chan time.Time
		if !v.vouchAll(ctx) {
			retry = time.After(delay)
		}
		select {
		case <-ctx.Done():
		case <-changed:
			delay = vouchRetryMin
		case <-v.doubted:
			delay = vouchRetryMin
		case <-retry:
			delay = min(2*delay, vouchRetryMax)
		}
	}
}

func (v *Service) vouchAll(ctx context.Context) (all bool) {
	cfg, all := v.core.Config(), true
	for name := range cfg.Tables {
		table, tolerance := cfg.SharedTable(name), core.Tolerance(cfg, name)
		if tolerance.Bounded() && !v.vouches(table, tolerance) {
			attempt, cancel := context.WithTimeout(ctx, vouchRetryMax)
			all = !v.cached(attempt, table) && v.vouch(attempt, table, tolerance) == nil && all // a reader is told why not
			cancel()
		}
	}
	return all
}

// cached reports whether a table is partial, as one with a tolerance may be under auto.
func (v *Service) cached(ctx context.Context, table string) (partial bool) {
	_ = v.core.Peek(ctx, func(s *core.Session) { // if it fails, so does vouching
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
			v.doubt()
			tellers.Go(func() {
				tellCtx, cancel := context.WithTimeout(ctx, AnswerTime)
				defer cancel()
				_, _, _ = tellDoubt.Broadcast(tellCtx, v.core.Mesh, struct{}{}) // whoever misses it loses a link too
			})
		}
		before = now
		select {
		case <-ctx.Done():
		case <-changed:
		}
	}
}
