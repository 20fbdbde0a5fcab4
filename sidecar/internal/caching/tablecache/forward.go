package tablecache

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/host/callrows"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// This file forwards the writes that were made at a cache to its source, which records and
// replicates them.

var errPaused = errors.New("replication is paused")

func (c *table) paused() bool {
	peers := c.session.Peers()
	return len(peers) > 0 && !slices.ContainsFunc(peers, func(p *core.Peer) bool { return !p.Link.Paused() })
}

// sendWrites waits for writes, and forwards them.
func (c *table) sendWrites(ctx context.Context, from *source) error {
	err := c.await(ctx, func(*store.Store) (bool, error) { return c.stored.Unsent() && !c.paused(), nil })
	if err != nil {
		return err
	}
	_, err = c.forwardWrites(ctx)
	if from.ctx.Err() == nil {
		c.report(err)
	}
	// Keep the subscription, so that reads go on, and try again later.
	if err != nil {
		pause(ctx, nil, time.Second)
	}
	return nil
}

// forwardWrites sends the writes that have committed, and returns a vector that covers those
// which the present source took. It leaves out those of earlier sources: one that has gone may
// never have passed them on, and a wait for them would never end.
func (c *table) forwardWrites(ctx context.Context) (forwarded version.Vector, err error) {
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
				forwarded = c.source.forwarded
			}
			return err
		})
		if err != nil || len(writes) == 0 {
			return forwarded, err
		}
		forwarded, err = c.send(ctx, writes)
		if err != nil || !more {
			return forwarded, err
		}
	}
}

func (c *table) send(ctx context.Context, writes []store.Write) (forwarded version.Vector, err error) {
	from, err := c.awaitSource(ctx)
	if err != nil {
		return nil, err
	}
	request, keys, began := writeRequest{ID: from.id}, make([]dbadapter.Key, len(writes)), c.core.Uptime()
	for i, w := range writes {
		keys[i] = w.Key
		request.Rows = append(request.Rows, callrows.Encode(c.layout, w.VersionedRow)...)
		request.Bases = append(request.Bases, w.Base)
	}
	// From here on, ignore the caller's context. Giving up before the answer is recorded would
	// have the writes sent twice.
	ctx = from.ctx
	err = c.withPendingCall(ctx, keys, func() {}, func(pending *pendingCall) error {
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
			c.traceForwarded(writes)
			from.forwarded, forwarded = answer.Have, answer.Have
			for i, became := range answer.Became {
				c.forget(keys[i])
				if !latest[i] {
					continue
				}
				c.remember(keys[i], tagOf(became, writes[i].Row), nil, began)
				if became.IsBaseline() || became.Erased || pending.overtaken[keys[i]] {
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
		// Evict even if the source has gone by now, or the table would stay over max_rows.
		return c.do(c.ctx, func(st *store.Store) error {
			if err := c.evict(st, gone); err != nil {
				return err
			}
			gone = nil
			return c.evict(st, c.surplus(0))
		})
	})
	return forwarded, err
}
