package tablecache

import (
	"context"
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
)

// This file fetches rows from a cache's source, and stores them.

// pendingCall is a fetch or a write whose answer has not been stored yet. overtaken has its
// keys. A key's invalidation may arrive before the answer, which is then already out of date:
// the key is marked true, and its row is not trusted.
type pendingCall struct{ overtaken map[dbadapter.Key]bool }

// withPendingCall registers a call for keys while f runs. prepare runs in the same Core.Do
// that registers it.
func (c *table) withPendingCall(ctx context.Context, keys []dbadapter.Key, prepare func(), f func(*pendingCall) error) error {
	pending := &pendingCall{overtaken: make(map[dbadapter.Key]bool, len(keys))}
	for _, key := range keys {
		pending.overtaken[key] = false
	}
	err := c.do(ctx, func(*store.Store) error {
		// The answers of two calls for one key may arrive in either order, so neither is
		// trusted.
		for other := range c.pendingCalls {
			for _, key := range keys {
				if _, both := other.overtaken[key]; both {
					other.overtaken[key], pending.overtaken[key] = true, true
				}
			}
		}
		c.pendingCalls[pending] = struct{}{}
		prepare()
		return nil
	})
	if err != nil {
		return err
	}
	defer c.do(c.ctx, func(*store.Store) error {
		delete(c.pendingCalls, pending)
		return nil
	})
	return f(pending)
}

// fetch asks a source for the rows under keys, and stores those that have changed. use, if not
// nil, sees the answer before it is stored. It is meant for a single key.
func (c *table) fetch(ctx context.Context, from *source, keys []dbadapter.Key, urgent bool, use func(st *store.Store, rows []store.VersionedRow, same bool) error) (answer fetchAnswer, err error) {
	request, began := fetchRequest{ID: from.id, Urgent: urgent, Tags: make([]uint64, len(keys))}, c.core.Uptime()
	prepare := func() {
		for i, key := range keys {
			request.Keys = append(request.Keys, []byte(key))
			if c.entries[key] != nil {
				request.Tags[i] = c.entries[key].tag
			}
		}
	}
	err = c.withPendingCall(ctx, keys, prepare, func(pending *pendingCall) (err error) {
		answer, err = call(ctx, c, from, askFetch, request)
		if err != nil {
			return err
		}
		rows, err := answer.Rows.Decode(from.layout)
		if err != nil {
			return err
		}
		return c.do(ctx, func(st *store.Store) error {
			if c.source != from {
				return errUnsubscribed
			}
			if use != nil {
				if err := use(st, rows, len(answer.Same) > 0); err != nil {
					return err
				}
			}
			return c.storeFetched(st, pending, request, answer, rows, began)
		})
	})
	return answer, err
}

// storeFetched stores the rows that a fetch brought and removes those that are gone. It leaves
// out the keys that an invalidation has overtaken.
func (c *table) storeFetched(st *store.Store, pending *pendingCall, request fetchRequest, answer fetchAnswer, rows []store.VersionedRow, began time.Duration) error {
	tags, kept := map[dbadapter.Key]uint64{}, map[dbadapter.Key]bool{}
	for _, key := range request.Keys {
		tags[dbadapter.Key(key)] = 0
	}
	for n, i := range append(answer.Same, answer.Later...) {
		if i < 0 || i >= len(request.Keys) {
			return errMalformed
		}
		key := dbadapter.Key(request.Keys[i])
		if e := c.entries[key]; n < len(answer.Same) && e != nil && e.tag == request.Tags[i] {
			tags[key], kept[key] = e.tag, true
		} else {
			delete(tags, key)
		}
	}
	var fill []store.VersionedRow
	var gone []dbadapter.Key
	coming := 0
	for _, r := range rows {
		e := c.entries[r.Key]
		isNew, noRoom := e == nil || e.tag == 0, c.strategy == config.StrategyNone || coming > 0 && coming == c.settings.MaxRows
		if _, err := st.Caches().Admit(c.stored, r); err != nil || pending.overtaken[r.Key] || noRoom {
			pending.overtaken[r.Key] = true
			continue
		}
		if isNew {
			coming++
		}
		fill, tags[r.Key], kept[r.Key] = append(fill, r), tagOf(r.Version, r.Row), true
	}
	for key := range tags {
		if e := c.entries[key]; !kept[key] && e != nil && e.tag != 0 {
			gone = append(gone, key)
		}
	}
	// The row that is evicted to make room may be one of those just checked, so drop its tag
	// too.
	for _, key := range c.surplus(coming) {
		gone = append(gone, key)
		delete(tags, key)
	}
	fill = slices.DeleteFunc(fill, func(r store.VersionedRow) bool { return tags[r.Key] == 0 })
	if err := st.Caches().Fill(c.stored, fill, gone); err != nil {
		return err
	}
	for _, key := range gone {
		c.forget(key)
	}
	for key, tag := range tags {
		if !pending.overtaken[key] && c.strategy != config.StrategyNone {
			c.remember(key, tag, c.source, began)
		} else if e := c.entries[key]; e != nil {
			e.source = nil
		}
	}
	return nil
}
