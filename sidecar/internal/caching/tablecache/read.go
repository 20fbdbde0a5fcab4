package tablecache

import (
	"context"
	"errors"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// This file answers the read of one row at a cache.

// miss is a fetch that readers of one key share.
type miss struct {
	done  chan struct{}
	began time.Duration
	got   result
	err   error
}

type result struct {
	row       api.Row
	asked     bool
	unreached []string
}

func (c *table) named(key dbadapter.Key, row dbadapter.Row) api.Row {
	if row == nil {
		return nil
	}
	return core.NamedRow(c.stored, store.VersionedRow{Layout: c.layout, Record: cut.Record{Key: key, Row: row}})
}

func (c *table) read(ctx context.Context, key dbadapter.Key, urgent bool) (got result, err error) {
	if urgent {
		if _, err := c.forwardWrites(ctx); err != nil {
			return got, err
		}
		return c.fetchOne(ctx, key, true)
	}
	for began := c.core.Uptime(); ; {
		var m *miss
		err := c.do(ctx, func(st *store.Store) error {
			if !c.stored.Partial() {
				return ErrChanged
			}
			row, unsent, err := st.Caches().Read(c.stored, key)
			if err != nil {
				return err
			}
			e := c.entries[key]
			if e != nil {
				c.listOf(e).MoveToFront(e.place)
			}
			if unsent || c.trusts(e) && (row == nil) == (e.tag == 0) {
				got.row = c.named(key, row)
				return nil
			}
			m = c.misses[key]
			if m == nil {
				m = c.startMiss(key)
			}
			return nil
		})
		if err != nil || m == nil {
			return got, err
		}
		select {
		case <-ctx.Done():
			return got, ctx.Err()
		case <-m.done:
		}
		// A fetch that began before this read may show an older row than the strategy allows.
		got.asked = true
		if m.err != nil || m.began >= began {
			return m.got, m.err
		}
	}
}

// startMiss fetches a key for whoever waits, even if the first reader gives up.
func (c *table) startMiss(key dbadapter.Key) *miss {
	m := &miss{done: make(chan struct{}), began: c.core.Uptime()}
	c.misses[key] = m
	go func() {
		defer close(m.done)
		ctx, cancel := context.WithTimeout(c.ctx, 3*answerTime)
		defer cancel()
		m.got, m.err = c.fetchOne(ctx, key, false)
		if m.err != nil && c.ctx.Err() != nil {
			m.err = ErrChanged
		}
		// This fails only once the worker has been replaced, and then nobody reads misses.
		_ = c.do(c.ctx, func(*store.Store) error {
			delete(c.misses, key)
			return nil
		})
	}()
	return m
}

var errEvicted = errors.New("the row was evicted while it was being checked")

func (c *table) fetchOne(ctx context.Context, key dbadapter.Key, urgent bool) (got result, err error) {
	for tries := 1; ; tries++ {
		from, err := c.awaitSource(ctx)
		if err != nil {
			return got, err
		}
		var foreign uint64 // the tag of a row that came with other columns than this node's
		answer, err := c.fetch(ctx, from, []dbadapter.Key{key}, urgent, func(st *store.Store, rows []store.VersionedRow, same bool) error {
			local, unsent, err := st.Caches().Read(c.stored, key)
			got.row = nil
			switch {
			case err != nil:
			case unsent && !urgent, same && local != nil:
				got.row = c.named(key, local)
			case same:
				c.forget(key)
				return errEvicted
			case len(rows) > 0:
				var row store.VersionedRow
				row, err = st.Caches().Admit(c.stored, rows[0])
				if row.Layout.ID != c.layout.ID {
					foreign = tagOf(row.Version, row.Row)
				}
				got.row = core.NamedRow(c.stored, row)
			}
			return err
		})
		if err == nil && foreign != 0 {
			got.row, err = c.asStored(ctx, key, foreign, got.row)
		}
		got.asked, got.unreached = true, answer.Unreached
		if err == nil || tries == 3 || from.ctx.Err() == nil && err != errEvicted {
			return got, err
		}
	}
}

// asStored reads back a row that was just fetched with other columns than this node's, so that
// this read shows what the next one will. If the table did not keep it, it returns row.
func (c *table) asStored(ctx context.Context, key dbadapter.Key, tag uint64, row api.Row) (api.Row, error) {
	err := c.do(ctx, func(st *store.Store) error {
		local, unsent, err := st.Caches().Read(c.stored, key)
		if e := c.entries[key]; local != nil && !unsent && e != nil && e.tag == tag {
			row = c.named(key, local)
		}
		return err
	})
	return row, err
}
