// Package handles serves the API's reads, each in the mode that the reader chose: quasi, urgent or
// strong. A read is of one row, or goes through a handle, which keeps a table open in one mode
// until it is closed or its lease ends.
package handles

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/settings"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/replica"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/reads/freshness"
	"github.com/rowcast/rowcast/sidecar/internal/reads/locks"
)

// Service is one node's handles.
type Service struct {
	core      *core.Core
	freshness *freshness.Service
	tokens    *freshness.Tokens
	locks     *locks.Service
	settings  *settings.Settings
	caches    Caches

	mu   sync.Mutex
	open map[string]*handle
}

// New returns a service with no handles.
func New(c *core.Core, v *freshness.Service, tokens *freshness.Tokens, l *locks.Service, s *settings.Settings, caches Caches) *Service {
	return &Service{core: c, freshness: v, tokens: tokens, locks: l, settings: s, caches: caches, open: map[string]*handle{}}
}

// find gives the request's table. Call it inside Core.Do.
func (q request) find(s *core.Session) (*store.Table, error) {
	t, err := s.FindTable(q.table)
	switch {
	case err == nil:
		return t, nil
	case s.Store().Schema().HasNoTables() || s.Store().InitialCopy().UnderWay():
		return nil, fmt.Errorf("this node does not have the cluster's tables yet: %w", err)
	}
	return nil, web.Refuse(http.StatusNotFound, err)
}

func (q request) keyIn(s *core.Session, t *store.Table) (dbadapter.Key, error) {
	if q.key == nil {
		return "", nil
	}
	values, err := core.ParseKey(t, q.key)
	if err != nil {
		return "", web.Refuse(http.StatusBadRequest, err)
	}
	return s.RowKey(t, values)
}

// inMode runs use once the table is as fresh as the request's mode demands. The caller releases
// the lease, if there is one.
func (h *Service) inMode(ctx context.Context, q request, use func(*core.Session, *store.Table) error) (view api.View, held *locks.Lease, err error) {
	view = api.View{Mode: q.mode, Unreached: []string{}}
	show := func(s *core.Session, t *store.Table) error {
		if t.Partial() {
			return errCached
		}
		view.Table = t.Def().Name
		if q.mode == api.ModeQuasi {
			view.Freshness = h.freshness.Flags(s, t)
		}
		return use(s, t)
	}
	ctx, cancel := context.WithTimeout(ctx, q.lock.Wait+q.lock.Timeout)
	defer cancel()
	if q.mode == api.ModeQuasi {
		err = h.freshness.Quasi(ctx, q.find, show)
		return view, nil, explain(err)
	}
	held, err = h.refresh(ctx, q, &view)
	if err == nil {
		err = h.use(ctx, q, show)
	}
	if err != nil && held != nil {
		held.Release(ctx)
		held = nil
	}
	return view, held, explain(err)
}

func (h *Service) use(ctx context.Context, q request, use func(*core.Session, *store.Table) error) error {
	return h.core.Do(ctx, func(s *core.Session) error {
		t, err := q.find(s)
		if err != nil {
			return err
		}
		return use(s, t)
	})
}

// refresh makes the table current, under a lock if the mode has one.
func (h *Service) refresh(ctx context.Context, q request, view *api.View) (*locks.Lease, error) {
	err := h.use(ctx, q, func(s *core.Session, t *store.Table) (err error) {
		if t.Partial() {
			return errCached
		}
		q.lock.Table = t.Name()
		q.lock.Row, err = q.keyIn(s, t)
		return err
	})
	if err != nil {
		return nil, err
	}
	if q.mode == api.ModeUrgent {
		reach, err := h.freshness.Refresh(ctx, q.lock.Table)
		view.Unreached = reach.Unreached
		return nil, err
	}
	q.lock.Exclusive = q.mode == api.ModeWrite
	held, err := h.locks.Acquire(ctx, q.lock)
	if err == nil {
		view.Unreached, view.OutOfReach = held.Unreached, held.OutOfReach
	}
	return held, err
}

// explain gives an error its HTTP status, and replaces a bare timeout with a message that says
// what to do.
func explain(err error) error {
	switch {
	case errors.Is(err, locks.ErrLocked):
		return web.Refuse(http.StatusConflict, err)
	case errors.Is(err, locks.ErrLost):
		return web.Refuse(http.StatusGone, err)
	case err == context.DeadlineExceeded: // wrapped, it has been explained
		return errors.New("the mode could not be met in time: the database is busy, or changes are still on their way; try again, or allow longer with timeout=")
	}
	return err
}

// readFull answers with one row of a full copy.
func (h *Service) readFull(ctx context.Context, q request) (answer api.Read, err error) {
	var row api.Row
	began := time.Now()
	view, held, err := h.inMode(ctx, q, func(s *core.Session, t *store.Table) (err error) {
		row, err = localRow(s, t, q, nil)
		if err == nil {
			key, _ := q.keyIn(s, t) // localRow has checked it
			h.caches.TraceRead(t.Name(), key, row, time.Since(began), q.mode != api.ModeQuasi)
		}
		return err
	})
	if held != nil {
		if held.Left() <= 0 {
			err = errors.New("the lock ran out before the row was read; try again")
		}
		held.Release(ctx)
	}
	if err != nil {
		return answer, err
	}
	return found(q, row, view)
}

func found(q request, row api.Row, view api.View) (api.Read, error) {
	if row != nil {
		return api.Read{Row: row, View: view}, nil
	}
	err := fmt.Errorf("table %q has no row with the key %q", view.Table, q.key)
	if len(view.Unreached) > 0 {
		err = fmt.Errorf("%w, but %q could not be reached", err, view.Unreached)
	}
	return api.Read{}, web.Refuse(http.StatusNotFound, err)
}

// localRow is where every read gets its row, which is nil if there is none. With
// a pin, it is the row as it was pinned.
func localRow(s *core.Session, t *store.Table, q request, pin *replica.Pin) (api.Row, error) {
	if t.Partial() {
		return nil, errCached
	}
	key, err := q.keyIn(s, t)
	if err != nil {
		return nil, err
	}
	var row dbadapter.Row
	replaced := false
	if pin != nil {
		if pin.Lost(t) {
			return nil, web.Refuse(http.StatusGone, errors.New("the table has changed too much since the handle was opened; open another"))
		}
		row, replaced = pin.Before(key)
	}
	if !replaced {
		rows, err := s.Store().Rows().Lookup(t, []dbadapter.Key{key})
		if err != nil {
			return nil, err
		}
		row = rows[0].Row
		if rows[0].Parked {
			return nil, fmt.Errorf("the row's latest version cannot be stored in table %q here; rowcast conflicts shows it, and why", t.Def().Name)
		}
	}
	if row == nil {
		return nil, nil
	}
	return core.NamedRow(t, store.VersionedRow{Layout: t.Layout(), Record: cut.Record{Key: key, Row: row}}), nil
}
