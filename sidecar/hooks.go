package sidecar

import (
	"context"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/export/mirror"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// Change is a write from another node, with its values as that node holds them.
type Change struct {
	Table string
	Key   api.Row
	// Row is nil for a delete.
	Row api.Row
}

func changeOf(t *store.Table, side store.VersionedRow) Change {
	side.Row = slices.Clone(side.Row)
	return Change{Table: t.Def().Name, Key: core.NamedKey(t, side.Key), Row: core.NamedRow(t, side)}
}

func (n *Node) coreOptions() core.Options {
	o := core.Options{ServeMirror: mirror.Serve, Opening: n.opening, Config: n.opts.Config, Logger: n.opts.Logger, Ending: n.counters.Observe}
	if validate := n.opts.Validate; validate != nil {
		o.Validate = func(t *store.Table, side store.VersionedRow) error { return validate(changeOf(t, side)) }
	}
	if applied := n.opts.OnApplied; applied != nil {
		o.Applied = func(t *store.Table, sides []store.VersionedRow) {
			changes := make([]Change, len(sides))
			for i, side := range sides {
				changes[i] = changeOf(t, side)
			}
			applied(changes)
		}
	}
	return o
}

const (
	progressInterval    = 200 * time.Millisecond
	progressLogInterval = 3 * time.Second
)

// reportProgress follows each time that the copy is not ready.
func (n *Node) reportProgress(ctx context.Context) {
	for ctx.Err() == nil {
		changed := n.core.Changed()
		if n.incomplete() {
			n.followCopy(ctx)
		}
		select {
		case <-ctx.Done():
		case <-changed:
		}
	}
}

func (n *Node) incomplete() bool {
	state := n.core.Copy()
	return state == api.CopyCopying || state == api.CopyCatchingUp
}

func (n *Node) followCopy(ctx context.Context) {
	began, ticker := time.Now(), time.NewTicker(progressInterval)
	defer ticker.Stop()
	var progress api.Progress
	var logged time.Time
	for more := true; more; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		more = n.incomplete()
		_ = n.core.Peek(ctx, func(s *core.Session) { // without a database there is no progress
			for _, p := range s.Peers() {
				if neighbour, ok := s.Neighbour(s.Now(), p.Link); ok && (neighbour.Receiving || !more) && neighbour.Copy.Rows > progress.Rows {
					progress = api.Progress(neighbour.Copy)
				}
			}
		})
		switch {
		case progress.Rows == 0:
		case n.opts.OnProgress != nil:
			n.opts.OnProgress(progress, !more)
		case more && time.Since(logged) >= progressLogInterval:
			logged = time.Now()
			n.opts.Logger.Info("copying", "rows", progress.Rows, "of_about", max(progress.Total, progress.Rows))
		}
	}
	if progress.Rows > 0 && n.core.Copy() == api.CopyReady {
		n.opts.Logger.Info("the copy is complete", "rows", progress.Rows, "took", time.Since(began).Round(100*time.Millisecond))
	}
}
