package tablecache

import (
	"cmp"
	"container/list"
	"context"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
)

// This file is a cache's index of its rows: which it has, which it may answer reads from, and
// which to evict. The rows themselves are in the user's table. All but expire runs inside
// Core.Do.

// absentMax bounds the keys that are remembered to have no row.
const absentMax = 10_000

// entry is what the cache knows of a key.
type entry struct {
	key dbadapter.Key
	tag uint64 // zero for a key with no row
	// source is where the row was last fetched or checked, and at is when. Without a source
	// the row must be checked before it is read.
	source *source
	at     time.Duration
	place  *list.Element
}

// inherit takes over the rows of the worker that this one replaces, in the order in which they
// were read. Each must be checked before it is read again.
func (c *table) inherit(old *table) {
	for at := old.rows.Back(); at != nil; at = at.Prev() {
		e := at.Value.(*entry)
		c.remember(e.key, e.tag, nil, e.at)
	}
}

func (c *table) listOf(e *entry) *list.List {
	if e.tag == 0 {
		return &c.absent
	}
	return &c.rows
}

func (c *table) forget(key dbadapter.Key) {
	if e := c.entries[key]; e != nil {
		c.listOf(e).Remove(e.place)
		delete(c.entries, key)
	}
}

// remember records a key's tag and source. A new key counts as the latest read, and a known
// one keeps its place.
func (c *table) remember(key dbadapter.Key, tag uint64, from *source, at time.Duration) {
	e := c.entries[key]
	if e == nil || (e.tag == 0) != (tag == 0) {
		c.forget(key)
		e = &entry{key: key, tag: tag}
		c.entries[key], e.place = e, c.listOf(e).PushFront(e)
	}
	e.tag, e.source, e.at = tag, from, at
	for c.absent.Len() > min(cmp.Or(c.settings.MaxRows, absentMax), absentMax) {
		c.forget(c.absent.Back().Value.(*entry).key)
	}
}

// evict removes rows from the table. It stops trusting them first, so that if the removal
// fails they are not served.
func (c *table) evict(st *store.Store, keys []dbadapter.Key) error {
	for _, key := range keys {
		if e := c.entries[key]; e != nil {
			e.source = nil
		}
	}
	if err := st.Caches().Fill(c.stored, nil, keys); err != nil {
		return err
	}
	for _, key := range keys {
		c.forget(key)
	}
	return nil
}

// surplus lists the rows to evict so that coming more will fit, the least recently read first.
func (c *table) surplus(coming int) (keys []dbadapter.Key) {
	over := c.rows.Len() + coming - c.settings.MaxRows
	if c.strategy == config.StrategyNone {
		over = c.rows.Len()
	} else if c.settings.MaxRows == 0 {
		return nil
	}
	for at := c.rows.Back(); at != nil && len(keys) < over; at = at.Prev() {
		keys = append(keys, at.Value.(*entry).key)
	}
	return keys
}

func (c *table) ttl() time.Duration { return cmp.Or(c.settings.TTL, config.DefaultTTL) }

// trusts reports whether the strategy lets a read be answered from an entry without asking the
// source.
func (c *table) trusts(e *entry) bool {
	switch {
	case e == nil || e.source == nil:
		return false
	case c.strategy == config.StrategyTTL:
		return e.at >= c.expiredBefore && c.session.Now() < e.at+c.ttl()
	}
	return c.strategy == config.StrategyInvalidate && e.source == c.source && e.source.ctx.Err() == nil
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
