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
	// reviewTime is how often the nodes with replicas are ranked again.
	reviewTime = 10 * time.Second
)

// errReview ends a subscription because the table's role or strategy should change.
var errReview = errors.New("the strategy has changed")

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
		if errors.Is(err, errReview) {
			continue
		} else if time.Since(began) > retryMax || err == nil {
			delay = retryMin
		}
		c.report(err)
		if err != nil {
			// At random, so that two nodes that both want to leave do not meet again.
			wait, delay = delay/2+rand.N(delay), min(2*delay, retryMax)
		}
		select {
		case <-c.ctx.Done():
		case <-changed:
		case <-c.kick:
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

// round gives the table the role that it should have and, for a cache, follows one source to its end.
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
	from, err := c.settle(ctx, partial)
	if from != nil {
		c.report(nil)
		c.core.Logger.Debug("a cache follows a full copy", "table", c.local, "source", from.node.Name)
		return c.follow(from)
	}
	if err != nil && err != errReview {
		_ = c.do(ctx, func(*store.Store) error { // if this fails, so do those who wait
			c.failed, c.failure = search, err
			return nil
		})
	}
	return err
}

// settle returns a source if the table is to be a cache.
func (c *table) settle(ctx context.Context, partial bool) (*source, error) {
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
		if err := c.narrow(ctx, v); err != nil {
			return nil, fmt.Errorf("this node keeps its full copy for now: %w", err)
		}
		return nil, errReview
	case c.mayWiden(v):
		return nil, cmp.Or(c.widen(ctx, v), errReview)
	}
	return c.nearest(ctx, v)
}

// narrow drops the full copy, if enough others vouch for theirs.
func (c *table) narrow(ctx context.Context, v survey) error {
	keepers := slices.DeleteFunc(slices.Clone(v.replies[1:]), func(r progress.Reply[offer]) bool {
		return !r.Detail.Serves || r.Member == v.replies[0].Member
	})
	needed := max(c.settings.Replicas, 1)
	if len(keepers) < needed {
		return fmt.Errorf("it takes %d other complete copies to drop it, and %d can be reached", needed, len(keepers))
	}
	request, attempt := keeping{about: c.about}, 0
	defer c.do(c.ctx, func(*store.Store) error {
		c.custody.Stay()
		return nil
	})
	if err := c.do(ctx, func(st *store.Store) error {
		err := c.session.DrainAll()
		if err == nil { // so that one dot stands for this node's writes, in a token
			_, _, err = st.MarkOwnWrites([]*store.Table{c.stored})
		}
		attempt, request.Have = c.custody.Leave(), c.stored.Vector().Join(nil)
		return err
	}); err != nil {
		return err
	}
	var kept version.Vector
	var confirmed []string
	for i := 0; i < len(keepers) && len(confirmed) < needed; i++ {
		askCtx, cancel := context.WithTimeout(ctx, answerTime)
		have, err := askKeep.Call(askCtx, c.core.Mesh, keepers[i].ID, request)
		cancel()
		if err == nil {
			kept, confirmed = kept.Join(have), append(confirmed, keepers[i].Member)
		}
	}
	return c.do(ctx, func(st *store.Store) error {
		for _, member := range confirmed {
			c.custody.Confirm(attempt, member)
		}
		if !c.custody.MayDrop(needed) {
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

func (c *table) widen(ctx context.Context, v survey) error {
	if err := c.shed(ctx); err != nil {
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

// shed empties the cache. It has no source meanwhile, so nothing fills it.
func (c *table) shed(ctx context.Context) (err error) {
	for at := (store.EvictCursor{}); !at.Done && err == nil; pause(ctx, nil, 5*time.Millisecond) {
		err = c.do(ctx, func(st *store.Store) (err error) {
			for key := range c.entries {
				c.forget(key)
			}
			// That the table is partial must be on disk before a row goes.
			if err = st.Flush(dbadapter.Durable); err == nil {
				at, err = st.Caches().EvictAll(c.stored, at)
			}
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
			if err = c.evict(st, c.surplus(0)); err == nil {
				cursor = next
			}
			return err
		})
		if err != nil {
			return err
		} else if c.outdated {
			return c.shed(ctx)
		}
	}
	c.loaded = true
	return nil
}
