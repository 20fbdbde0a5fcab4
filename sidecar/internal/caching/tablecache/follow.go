package tablecache

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/callrows"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/queue"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// source is the subscription to a full copy, as the cache knows it.
type source struct {
	node rpc.Node
	id   uint64
	// passed is a better source that refused, if there was one.
	passed wire.NodeID
	layout *cut.Layout
	// rows is about how many the table has, and roundTrip what subscribing took.
	rows      int64
	roundTrip time.Duration
	ctx       context.Context
	end       context.CancelCauseFunc
	// The rest is used inside Core.Do. changes counts those whose news has been acted on.
	changes int
	// handed covers the writes that it took from the cache, and shown those that the cache is known to show.
	handed, shown version.Vector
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
		if err = fmt.Errorf("the full copy at node %q: %w", from.node.Name, err); ctx.Err() == nil {
			from.end(err)
		}
	}
	return answer, err
}

// awaitSource fails once a search that began after the call has found none.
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
			queue.Signal(c.kick)
		case c.failed > earlier:
			return true, c.failure
		}
		return false, nil
	})
	return from, err
}

// follow keeps the cache level with a source, until either fails or should change.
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
		repeat(c.hear)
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

// hear waits for news of changed rows, and evicts them.
func (c *table) hear(ctx context.Context, from *source) error {
	askCtx, cancel := context.WithTimeout(ctx, newsTime+answerTime)
	defer cancel()
	n, err := call(askCtx, c, from, askNews, from.id)
	if err != nil {
		return err
	}
	return c.do(ctx, func(st *store.Store) error {
		var held []dbadapter.Key
		for _, data := range n.Keys {
			key := dbadapter.Key(data)
			for fl := range c.flights {
				if _, flying := fl.stale[key]; flying {
					fl.stale[key] = true
				}
			}
			if c.entries[key] != nil {
				held = append(held, key)
			}
		}
		if err := c.evict(st, held); err != nil {
			return err
		}
		from.changes = n.Changes
		return nil
	})
}

// expire drops the rows that have outlived the ttl.
func (c *table) expire(ctx context.Context) error {
	return c.do(ctx, func(st *store.Store) error {
		if !c.stored.Partial() || c.strategy != config.StrategyTTL || c.settings.Revalidate {
			return nil
		}
		var expired []dbadapter.Key
		for key, e := range c.entries {
			if c.session.Now() >= e.at+c.ttl() {
				expired = append(expired, key)
			}
		}
		return c.evict(st, expired)
	})
}

// check compares with the source whatever it has not promised to send news of.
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
		var answer fetched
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
	if _, err := c.handOver(ctx); err != nil && !errors.Is(err, errPaused) {
		return err
	}
	if err := c.hearAll(ctx, from, nil); err != nil {
		return err
	}
	return c.check(ctx, from)
}

// hearAll waits until the source covers a vector, and the cache has acted on all its news so far.
func (c *table) hearAll(ctx context.Context, from *source, after version.Vector) (err error) {
	answer := fetched{Behind: true}
	for answer.Behind {
		answer, err = call(ctx, c, from, askFetch, fetching{ID: from.id, After: after})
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
	if err := c.hearAll(ctx, from, target); err != nil {
		return err
	}
	return c.do(ctx, func(*store.Store) error {
		from.shown, c.doubted = from.shown.Join(target), c.session.Now()
		return nil
	})
}

var errPaused = errors.New("replication is paused")

func (c *table) paused() bool {
	peers := c.session.Peers()
	return len(peers) > 0 && !slices.ContainsFunc(peers, func(p *core.Peer) bool { return !p.Link.Paused() })
}

// sendWrites waits for writes, and hands them over.
func (c *table) sendWrites(ctx context.Context, from *source) error {
	err := c.await(ctx, func(*store.Store) (bool, error) { return c.stored.Unsent() && !c.paused(), nil })
	if err != nil {
		return err
	}
	if _, err = c.handOver(ctx); from.ctx.Err() == nil {
		c.report(err)
	}
	if err != nil { // reads can go on
		pause(ctx, nil, time.Second)
	}
	return nil
}

// handOver sends the writes that have committed, and returns a vector that covers those which the
// present source took. One that has gone may have left no node able to cover its own.
func (c *table) handOver(ctx context.Context) (handed version.Vector, err error) {
	select {
	case c.sending <- struct{}{}:
		defer func() { <-c.sending }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	for {
		var writes []store.Write
		more := false
		err := c.do(ctx, func(st *store.Store) (err error) {
			writes, err = st.Caches().Outbox(c.stored)
			if len(writes) > 0 && c.paused() {
				return errPaused
			}
			var size cut.Size
			for i := range writes {
				size.Add(&writes[i].Record)
			}
			more = size.Reaches(st.Limits().Piece)
			if c.source != nil && c.source.ctx.Err() == nil {
				handed = c.source.handed
			}
			return err
		})
		if err != nil || len(writes) == 0 {
			return handed, err
		}
		handed, err = c.send(ctx, writes)
		if err != nil || !more {
			return handed, err
		}
	}
}

func (c *table) send(ctx context.Context, writes []store.Write) (handed version.Vector, err error) {
	from, err := c.awaitSource(ctx)
	if err != nil {
		return nil, err
	}
	request, keys, began := writing{ID: from.id}, make([]dbadapter.Key, len(writes)), c.core.Uptime()
	for i, w := range writes {
		keys[i] = w.Key
		request.Rows = append(request.Rows, callrows.Encode(c.layout, w.VersionedRow)...)
		request.Bases = append(request.Bases, w.Base)
	}
	// A caller that gave up halfway would have the writes sent twice.
	ctx = from.ctx
	err = c.fly(ctx, keys, func() {}, func(fl *flight) error {
		answer, err := call(ctx, c, from, askWrite, request)
		if err != nil {
			return err
		} else if len(answer.Became) != len(writes) {
			return errMalformed
		}
		var gone []dbadapter.Key
		err = c.do(ctx, func(st *store.Store) error {
			latest, err := st.Caches().Delivered(c.stored, writes, answer)
			if err != nil {
				return err
			}
			c.noteHandOver(writes)
			from.handed, handed = answer.Have, answer.Have
			for i, became := range answer.Became {
				c.forget(keys[i])
				if !latest[i] {
					continue
				}
				c.remember(keys[i], tagOf(became, writes[i].Row), nil, began)
				if became.IsBaseline() || became.Erased || fl.stale[keys[i]] {
					gone = append(gone, keys[i])
				} else {
					c.entries[keys[i]].source = from
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
		// Even if the source has gone by now, or the rows would stay beyond max_rows.
		return c.do(c.ctx, func(st *store.Store) error {
			if err := c.evict(st, gone); err != nil {
				return err
			}
			gone = nil
			return c.evict(st, c.surplus(0))
		})
	})
	return handed, err
}
