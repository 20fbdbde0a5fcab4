package handles

import (
	"context"
	"errors"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// Caches is this node's partial tables, which the caching layer keeps. Tables go by their names in the cluster.
type Caches interface {
	// Read gives a row of a partial table, or nil if there is none. An urgent read also names the members that were not reached.
	Read(ctx context.Context, table string, key dbadapter.Key, urgent bool) (row api.Row, unreached []string, err error)
	// MayRetry reports whether Read failed only because the table's strategy or columns changed meanwhile.
	MayRetry(err error) bool
	// TraceRead counts a read of a full copy, since the auto strategy chooses by how a table is read.
	// asked says that other nodes were asked first.
	TraceRead(table string, key dbadapter.Key, row api.Row, took time.Duration, asked bool)
}

var errCached = errors.New("this node holds only part of the table, so it has no handles and no mode=strong; read rows with mode=quasi or urgent, or ask a node with a full copy")

// read answers with one row, whatever the table's strategy is or becomes meanwhile.
func (h *Service) read(ctx context.Context, q request) (api.Read, error) {
	for deadline := time.Now().Add(q.lock.Timeout); ; time.Sleep(5 * time.Millisecond) {
		answer, err := h.readFull(ctx, q)
		if !errors.Is(err, errCached) || q.mode == api.ModeStrong {
			return answer, err
		}
		answer, err = h.readCached(ctx, q, deadline)
		if !h.caches.MayRetry(err) || time.Now().After(deadline) {
			return answer, explain(err)
		}
	}
}

func (h *Service) readCached(ctx context.Context, q request, deadline time.Time) (api.Read, error) {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	view := api.View{Mode: q.mode, Unreached: []string{}}
	var name string
	var key dbadapter.Key
	err := h.use(ctx, q, func(s *core.Session, t *store.Table) (err error) {
		name, view.Table = t.Name(), t.Def().Name
		key, err = q.keyIn(s, t)
		return err
	})
	if err != nil {
		return api.Read{}, err
	}
	row, unreached, err := h.caches.Read(ctx, name, key, q.mode == api.ModeUrgent)
	if err != nil {
		return api.Read{}, err
	}
	view.Unreached = append(view.Unreached, unreached...)
	return found(q, row, view)
}
