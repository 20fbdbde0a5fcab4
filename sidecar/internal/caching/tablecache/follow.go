package tablecache

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/queue"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// source is the subscription to a full copy, as the cache knows it.
type source struct {
	node rpc.Node
	id   uint64
	// refusedBy is a better source that refused the subscription, if there was one. The cache
	// does not leave this source to try that one again.
	refusedBy wire.NodeID
	layout    *cut.Layout
	// rows is about how many the table has, and roundTrip what subscribing took.
	rows      int64
	roundTrip time.Duration
	ctx       context.Context
	end       context.CancelCauseFunc
	// The rest is used inside Core.Do. changes counts the invalidations that have been acted
	// on.
	changes int
	// forwarded covers the writes that this source took from the cache. shown covers the
	// writes that reads at the cache are known to show.
	forwarded, shown version.Vector
}

// checkKeys is how many keys are checked in one request.
const checkKeys = 512

var errNoCopy = errors.New("no node with a full copy of the table can be reached")

// call asks the source. A failure that is not the caller's own ends the subscription.
func call[Request, Answer any](ctx context.Context, c *table, from *source, method rpc.Method[Request, Answer], request Request) (Answer, error) {
	callCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(from.ctx, cancel)()
	answer, err := method.Call(callCtx, c.core.Mesh, from.node.ID, request)
	if err != nil {
		err = fmt.Errorf("the full copy at node %q: %w", from.node.Name, err)
		if ctx.Err() == nil {
			from.end(err)
		}
	}
	return answer, err
}

// awaitSource returns the cache's source, and waits for one if there is none. It fails only
// when a search that began after the call has failed, since an earlier failure may be out of
// date.
func (c *table) awaitSource(ctx context.Context) (from *source, err error) {
	earlier := -1
	err = c.await(ctx, func(*store.Store) (bool, error) {
		from = c.source
		switch {
		case !c.stored.Partial():
			return false, ErrChanged
		case from != nil && from.ctx.Err() == nil:
			return true, nil
		case earlier < 0:
			earlier = c.searches
			queue.Signal(c.searchNow)
		case c.failed > earlier:
			return true, c.failure
		}
		return false, nil
	})
	return from, err
}

// follow keeps the cache up to date from a source. It returns when a call fails, or when the
// cache should change its source or its role.
func (c *table) follow(from *source) error {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	repeat := func(step func(context.Context, *source) error) {
		tasks.Go(func() {
			for from.ctx.Err() == nil {
				if err := step(from.ctx, from); err != nil {
					from.end(err)
				}
			}
		})
	}
	err := c.do(from.ctx, func(*store.Store) error {
		c.source = from
		return nil
	})
	if err == nil {
		repeat(c.receiveInvalidations)
		repeat(c.sendWrites)
		repeat(c.reconsider)
		repeat(c.seekNearer)
		err = c.check(from.ctx, from)
	}
	if err != nil {
		from.end(err)
	}
	<-from.ctx.Done()
	return context.Cause(from.ctx)
}

// receiveInvalidations polls the source once, and evicts the rows that have changed.
func (c *table) receiveInvalidations(ctx context.Context, from *source) error {
	askCtx, cancel := context.WithTimeout(ctx, pollTime+answerTime)
	defer cancel()
	n, err := call(askCtx, c, from, askInvalidations, from.id)
	if err != nil {
		return err
	}
	return c.do(ctx, func(st *store.Store) error {
		var cached []dbadapter.Key
		for _, data := range n.Keys {
			key := dbadapter.Key(data)
			for pending := range c.pendingCalls {
				if _, asked := pending.overtaken[key]; asked {
					pending.overtaken[key] = true
				}
			}
			if c.entries[key] != nil {
				cached = append(cached, key)
			}
		}
		if err := c.evict(st, cached); err != nil {
			return err
		}
		from.changes = n.Changes
		return nil
	})
}

// check compares the cached rows with the source's, except those for which this source will
// send invalidations.
func (c *table) check(ctx context.Context, from *source) error {
	var keys []dbadapter.Key
	err := c.do(ctx, func(*store.Store) error {
		for key, e := range c.entries {
			if c.strategy != config.StrategyInvalidate || !c.trusts(e) {
				keys = append(keys, key)
			}
		}
		return nil
	})
	for err == nil && len(keys) > 0 {
		var page []dbadapter.Key
		err = c.do(ctx, func(*store.Store) error {
			for ; len(keys) > 0 && len(page) < checkKeys; keys = keys[1:] {
				if e := c.entries[keys[0]]; e != nil && (c.strategy != config.StrategyInvalidate || !c.trusts(e)) {
					page = append(page, keys[0])
				}
			}
			return nil
		})
		if err != nil {
			break
		}
		var answer fetchAnswer
		answer, err = c.fetch(ctx, from, page, false, nil)
		if err == nil {
			for _, i := range answer.Later {
				keys = append(keys, page[i])
			}
		}
	}
	return err
}

// sync returns once the source has this node's writes, and the cache nothing older than the source had.
func (c *table) sync(ctx context.Context) error {
	from, err := c.awaitSource(ctx)
	if err != nil {
		return err
	}
	if _, err := c.forwardWrites(ctx); err != nil && !errors.Is(err, errPaused) {
		return err
	}
	if err := c.awaitInvalidations(ctx, from, nil); err != nil {
		return err
	}
	return c.check(ctx, from)
}

// awaitInvalidations waits until the source has the writes that after covers, and the cache
// has acted on all the invalidations up to then.
func (c *table) awaitInvalidations(ctx context.Context, from *source, after version.Vector) (err error) {
	answer := fetchAnswer{Behind: true}
	for answer.Behind {
		answer, err = call(ctx, c, from, askFetch, fetchRequest{ID: from.id, After: after})
		if err != nil {
			return err
		}
	}
	return c.await(ctx, func(*store.Store) (bool, error) { return from.changes >= answer.Changes, context.Cause(from.ctx) })
}

// catchUp returns once no read shows a row that is older than the writes which a vector covers.
func (c *table) catchUp(ctx context.Context, target version.Vector) error {
	from, err := c.awaitSource(ctx)
	if err != nil {
		return err
	}
	shown := false
	if err := c.do(ctx, func(*store.Store) error {
		shown = from.shown.CoversAll(target)
		return nil
	}); err != nil || shown {
		return err
	}
	if err := c.awaitInvalidations(ctx, from, target); err != nil {
		return err
	}
	return c.do(ctx, func(*store.Store) error {
		from.shown, c.expiredBefore = from.shown.Join(target), c.session.Now()
		return nil
	})
}
