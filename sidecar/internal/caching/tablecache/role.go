package tablecache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/caching/planner"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/progress"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

const (
	retryMin = 50 * time.Millisecond
	retryMax = 5 * time.Second
	// reviewTime is how often the placement of full copies is reviewed.
	reviewTime = 10 * time.Second
)

// errRoleChanged ends a subscription, or a round, because the table's role, strategy or source
// should change. It is not a failure.
var errRoleChanged = errors.New("the strategy has changed")

// run is the table's worker.
func (c *table) run() {
	if c.settings.Strategy == config.StrategyTTL || c.settings.Strategy == config.StrategyAuto {
		go func() {
			for c.ctx.Err() == nil {
				pause(c.ctx, nil, max(c.ttl()/4, retryMin))
				_ = c.expire(c.ctx) // the next round takes what is left
			}
		}()
	}
	for delay := retryMin; c.ctx.Err() == nil; {
		changed, began := c.core.Changed(), time.Now()
		err := c.round(c.ctx)
		wait := min(reviewTime, c.planEvery())
		if errors.Is(err, errRoleChanged) {
			continue
		} else if time.Since(began) > retryMax || err == nil {
			delay = retryMin
		}
		c.report(err)
		if err != nil {
			// Wait a random time. Two nodes that try to drop their copies at once refuse each
			// other, and would do so again if they retried together.
			wait, delay = delay/2+rand.N(delay), min(2*delay, retryMax)
		}
		select {
		case <-c.ctx.Done():
		case <-changed:
		case <-c.searchNow:
		case <-time.After(wait):
		}
	}
}

func (c *table) report(err error) {
	if err == nil {
		c.problem.Store(nil)
		return
	}
	problem := err.Error()
	c.problem.Store(&problem)
}

// round gives the table the role that it should have. If that is a cache, it follows one
// source until the subscription ends.
func (c *table) round(ctx context.Context) error {
	var search int
	var partial bool
	if err := c.do(ctx, func(*store.Store) error {
		c.searches++
		search, partial, c.source = c.searches, c.stored.Partial(), nil
		return nil
	}); err != nil {
		return err
	}
	from, err := c.chooseRole(ctx, partial)
	if from != nil {
		c.report(nil)
		c.core.Logger.Debug("a cache follows a full copy", "table", c.local, "source", from.node.Name)
		return c.follow(from)
	}
	if err != nil && err != errRoleChanged {
		// If this fails, the calls that wait for a source fail in the same way.
		_ = c.do(ctx, func(*store.Store) error {
			c.failed, c.failure = search, err
			return nil
		})
	}
	return err
}

// chooseRole demotes or promotes the table if that is due. If the table is to stay a cache, it
// subscribes to a source and returns that.
func (c *table) chooseRole(ctx context.Context, partial bool) (*source, error) {
	if partial && !c.loaded {
		if err := c.load(ctx); err != nil {
			return nil, err
		}
	}
	// A full copy that auto has chosen need ask nobody.
	if !partial && c.settings.Replicas == 0 && planner.Strategy(c.strategy).Full() {
		return nil, c.replan(ctx)
	}
	v, err := c.survey(ctx)
	if err != nil {
		return nil, err
	}
	switch {
	case !partial && v.wantsFull:
		return nil, c.replan(ctx)
	case !partial:
		if err := c.demote(ctx, v); err != nil {
			return nil, fmt.Errorf("this node keeps its full copy for now: %w", err)
		}
		return nil, errRoleChanged
	case c.mayPromote(v):
		return nil, cmp.Or(c.promote(ctx, v), errRoleChanged)
	}
	return c.nearest(ctx, v)
}

// demote makes a full copy a cache, if enough other nodes confirm that they have all of it.
// Package demotion explains why that never loses the last copy.
func (c *table) demote(ctx context.Context, v survey) error {
	others := slices.DeleteFunc(slices.Clone(v.replies[1:]), func(r progress.Reply[offer]) bool {
		return !r.Detail.Serves || r.Member == v.replies[0].Member
	})
	needed := max(c.settings.Replicas, 1)
	if len(others) < needed {
		return fmt.Errorf("it takes %d other complete copies to drop it, and %d can be reached", needed, len(others))
	}
	request, attempt := confirmRequest{tableRef: c.tableRef}, 0
	defer c.do(c.ctx, func(*store.Store) error {
		c.fullCopy.Stay()
		return nil
	})
	if err := c.do(ctx, func(st *store.Store) error {
		err := c.session.DrainAll()
		// Mark this node's writes, so that one dot can stand for them all in a token.
		if err == nil {
			_, _, err = st.MarkOwnWrites([]*store.Table{c.stored})
		}
		attempt, request.Have = c.fullCopy.Leave(), c.stored.Vector().Join(nil)
		return err
	}); err != nil {
		return err
	}
	var kept version.Vector
	var confirmed []string
	for i := 0; i < len(others) && len(confirmed) < needed; i++ {
		askCtx, cancel := context.WithTimeout(ctx, answerTime)
		have, err := askConfirm.Call(askCtx, c.core.Mesh, others[i].ID, request)
		cancel()
		if err == nil {
			kept, confirmed = kept.Join(have), append(confirmed, others[i].Member)
		}
	}
	return c.do(ctx, func(st *store.Store) error {
		for _, member := range confirmed {
			c.fullCopy.Confirm(attempt, member)
		}
		if !c.fullCopy.MayDrop(needed) {
			return fmt.Errorf("%d of the %d other nodes that it takes have confirmed that they hold all of it", len(confirmed), needed)
		}
		if err := st.Caches().Demote(c.stored, kept); err != nil {
			return err
		}
		c.loaded = false
		c.session.RereadSchema()
		c.core.Logger.Info("dropping the full copy of a table, which others hold; plain SQL will see only part of it", "table", c.local, "strategy", c.strategy)
		return nil
	})
}

// promote makes a cache a full copy. It empties the table first, and replication then copies
// it.
func (c *table) promote(ctx context.Context, v survey) error {
	if err := c.evictAll(ctx); err != nil {
		return err
	}
	return c.do(ctx, func(st *store.Store) error {
		if err := st.Caches().Promote(c.stored, v.have); err != nil {
			return err
		}
		c.session.RereadSchema()
		c.core.Logger.Info("taking a full copy of a table", "table", c.local)
		return nil
	})
}

// evictAll empties the cache. It has no source meanwhile, so nothing fills it.
func (c *table) evictAll(ctx context.Context) (err error) {
	for at := (store.EvictCursor{}); !at.Done && err == nil; pause(ctx, nil, 5*time.Millisecond) {
		err = c.do(ctx, func(st *store.Store) (err error) {
			for key := range c.entries {
				c.forget(key)
			}
			// It must be on disk that the table is a cache before any row goes. After a crash,
			// the missing rows would otherwise pass for deletes.
			if err := st.Flush(dbadapter.Durable); err != nil {
				return err
			}
			at, err = st.Caches().EvictAll(c.stored, at)
			return err
		})
	}
	c.loaded, c.outdated = err == nil, err != nil
	return err
}

// load learns which rows the table has. None is trusted until it has been checked.
func (c *table) load(ctx context.Context) error {
	for cursor, more := []byte(nil), true; more; more = cursor != nil {
		err := c.do(ctx, func(st *store.Store) error {
			c.outdated = c.outdated || c.stored.Demoting()
			if c.outdated {
				return nil
			}
			rows, next, err := st.Rows().Scan(c.stored, cursor)
			if err != nil {
				return err
			}
			for _, r := range rows {
				c.remember(r.Key, tagOf(r.Fetched(), r.Row), nil, c.session.Now())
			}
			if err := c.evict(st, c.surplus(0)); err != nil {
				return err
			}
			cursor = next
			return nil
		})
		if err != nil {
			return err
		} else if c.outdated {
			return c.evictAll(ctx)
		}
	}
	c.loaded = true
	return nil
}
