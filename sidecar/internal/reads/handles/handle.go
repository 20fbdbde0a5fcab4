package handles

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/engine/replica"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/reads/lease"
	"github.com/rowcast/rowcast/sidecar/internal/reads/locks"
)

// handlesMax bounds the handles that are open at once.
const handlesMax = 1024

// handle is a table that an application has open.
type handle struct {
	id   string
	view api.View
	term time.Duration
	// lease is set in the modes that take a lock. In mode quasi, pin keeps the rows as they were when
	// the handle was opened. A pin lasts only as long as session does.
	lease   *locks.Lease
	pin     *replica.Pin
	session *core.Session
	expiry  *time.Timer
}

func (o *handle) left() time.Duration {
	if o.lease != nil {
		return max(o.lease.Left(), 0)
	}
	return o.term
}

func (o *handle) describe() api.Handle {
	answer := api.Handle{ID: o.id, View: o.view, LeaseSeconds: o.left().Seconds()}
	if o.lease != nil {
		answer.Fence = o.lease.Fence
	}
	return answer
}

func (h *Service) openTable(ctx context.Context, q request) (api.Handle, error) {
	o := &handle{id: rand.Text(), term: q.lock.Term}
	var err error
	o.view, o.lease, err = h.inMode(ctx, q, func(s *core.Session, t *store.Table) error {
		if q.mode == api.ModeQuasi {
			o.pin, o.session = s.Laziness().Pin(t), s
		}
		return nil
	})
	if err != nil {
		return api.Handle{}, err
	}
	h.mu.Lock()
	full := len(h.open) >= handlesMax
	if !full && ctx.Err() == nil {
		h.open[o.id], o.expiry = o, time.AfterFunc(o.left(), func() { h.expire(o.id) })
		h.mu.Unlock()
		return o.describe(), nil
	}
	h.mu.Unlock()
	h.end(ctx, o)
	if full {
		return api.Handle{}, fmt.Errorf("this node has %d handles open, which is the most; close some", handlesMax)
	}
	return api.Handle{}, ctx.Err()
}

var errNoHandle = web.Refuse(http.StatusNotFound, errors.New("no such handle: it was closed, or its lease ran out, or the node has started again"))

func (h *Service) lookUp(id string) (*handle, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if o := h.open[id]; o != nil && o.left() > 0 {
		return o, nil
	}
	return nil, errNoHandle
}

func (h *Service) take(id string) *handle {
	h.mu.Lock()
	defer h.mu.Unlock()
	o := h.open[id]
	delete(h.open, id)
	if o != nil {
		o.expiry.Stop()
	}
	return o
}

// expire drops a handle that was not renewed. Its lock is not released, but left to run out at its
// home, because the application may still be writing.
func (h *Service) expire(id string) {
	if o := h.take(id); o != nil {
		h.unpin(context.Background(), o)
	}
}

func (h *Service) close(ctx context.Context, id string) (api.Closed, error) {
	o := h.take(id)
	if o == nil {
		return api.Closed{}, errNoHandle
	}
	expired := o.left() == 0
	if moved := h.end(ctx, o); !expired {
		return api.Closed{Moved: moved}, nil
	}
	return api.Closed{}, errNoHandle
}

func (h *Service) end(ctx context.Context, o *handle) (moved bool) {
	if o.lease != nil {
		o.lease.Release(ctx)
	}
	return h.unpin(context.WithoutCancel(ctx), o)
}

func (h *Service) unpin(ctx context.Context, o *handle) (moved bool) {
	if o.pin == nil {
		return false
	}
	moved = true
	_ = h.core.Peek(ctx, func(s *core.Session) { // without a session there is no pin
		s.Laziness().Unpin(o.pin)
		moved = s != o.session || o.pin.Moved()
	})
	return moved
}

func (h *Service) renew(ctx context.Context, id string) (api.Handle, error) {
	o, err := h.lookUp(id)
	if err == nil && o.lease != nil {
		err = o.lease.Renew(ctx)
	}
	if err != nil {
		return api.Handle{}, explain(err)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.open[id] != o || !o.expiry.Stop() {
		return api.Handle{}, errNoHandle
	}
	o.expiry.Reset(o.left())
	return o.describe(), nil
}

// readThrough answers with one row as a handle shows it.
func (h *Service) readThrough(ctx context.Context, id string, q request) (api.Read, error) {
	o, err := h.lookUp(id)
	if err != nil {
		return api.Read{}, web.Refuse(http.StatusGone, err)
	}
	ctx, cancel := context.WithTimeout(ctx, min(q.lock.Timeout, lease.TermMax))
	defer cancel()
	var row api.Row
	err = h.use(ctx, q, func(s *core.Session, t *store.Table) (err error) {
		if t.Def().Name != o.view.Table {
			return web.Refuse(http.StatusBadRequest, fmt.Errorf("the handle is on table %q", o.view.Table))
		}
		if o.pin != nil && s != o.session || o.left() == 0 {
			return web.Refuse(http.StatusGone, errNoHandle)
		}
		row, err = localRow(s, t, q, o.pin)
		return err
	})
	if err != nil {
		return api.Read{}, explain(err)
	}
	return found(q, row, o.view)
}
