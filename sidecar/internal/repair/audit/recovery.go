package audit

import (
	"context"
	"errors"
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// recovery finds the writes that a table took during a capture gap, and records them so that
// they replicate.
type recovery struct {
	attempt
	core         *core.Core
	table        string
	layout       *cut.Layout
	gap          store.CaptureGap
	session      uint64
	cache        bool
	gainedColumn bool
	peers        []rpc.Node
	awaitLinks   func(context.Context) (unreached []string)

	written, restoredNow int
}

func (a *Auditor) newRecovery(s *core.Session, t *store.Table, last attempt) *recovery {
	r := &recovery{attempt: last, core: a.core, table: t.Name(), layout: t.Layout(), gap: t.CaptureGap(), session: uint64(s.ID), cache: t.Partial(), gainedColumn: t.GainedColumn()}
	r.inputsHash, r.awaitLinks = inputsHash(s, t), a.awaitLinks
	r.peers = sharingNodes(s, r.table)
	return r
}

// do runs f on the table. It fails with errChanged if another capture gap or another session
// has begun.
func (r *recovery) do(ctx context.Context, f func(*store.Store, *store.Table) error) error {
	return withTable(ctx, r.core, r.table, r.layout, func(st *store.Store, t *store.Table) error {
		if r.gap.Count != t.CaptureGap().Count || r.session != uint64(r.core.Mesh.Self().ID) {
			return errChanged
		}
		if t.InCaptureGap() {
			r.gap = t.CaptureGap()
		}
		return f(st, t)
	})
}

func (r *recovery) run(ctx context.Context) error {
	if err := r.recordAltered(ctx); err != nil {
		return err
	}
	if !r.cache {
		if err := r.compare(ctx); err != nil {
			return err
		}
	}
	for done := false; !done; {
		err := r.do(ctx, func(st *store.Store, t *store.Table) (err error) {
			r.written = t.CaptureGap().UnloggedWrites
			done, err = st.Repairs().EndRecovery(t)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// recordAltered is the part of a recovery that needs no neighbour. It finds the rows whose
// values are not those that were last recorded for them.
func (r *recovery) recordAltered(ctx context.Context) error {
	scanned := [2]uint64{r.session, uint64(r.gap.Count)}
	if r.scanned == scanned {
		return nil
	}
	for cursor, more := "", true; more; more = cursor != "" {
		from := cursor
		err := r.do(ctx, func(st *store.Store, t *store.Table) (err error) {
			cursor, err = st.Repairs().DateGap(t, from)
			return err
		})
		if err != nil {
			return err
		}
	}
	for cursor, more := []byte(nil), true; more; more = cursor != nil {
		from := cursor
		err := r.do(ctx, func(st *store.Store, t *store.Table) (err error) {
			cursor, err = st.Repairs().RecordAltered(t, from)
			return err
		})
		if err != nil {
			return err
		}
	}
	r.scanned = scanned
	return nil
}

// compare finds the remaining writes by comparing with every neighbour, since some of them may
// have lost their rows too. No row counts as deleted until all have been asked how many are
// gone.
func (r *recovery) compare(ctx context.Context) error {
	var pairs []*pair
	defer func() {
		for _, p := range pairs {
			p.close(ctx)
		}
	}()
	for _, peer := range r.peers {
		p, err := openPair(ctx, r.core, r.table, peer, fullSpeed, r.gap.Before)
		if errors.Is(err, errCache) {
			continue
		} else if err != nil {
			return err
		}
		pairs = append(pairs, p)
		if err := r.decideWhetherToRestore(ctx, p); err != nil {
			return err
		}
	}
	if pairs == nil {
		return errNoPeer
	}
	if err := r.undoRebuild(ctx, pairs); err != nil {
		return err
	}
	unrestored := false
	for _, p := range pairs {
		err := p.each(ctx, func(batch []difference) error {
			unrestored = unrestored || r.gap.Restoring && !p.sameColumns() && slices.ContainsFunc(batch, vanished)
			return r.applyRemedies(ctx, p, batch)
		})
		if err != nil {
			return err
		} else if p.lagging {
			return errLagging
		}
	}
	if unrestored && !slices.ContainsFunc(pairs, (*pair).sameColumns) {
		return errOtherColumns
	}
	for cursor, more := "", !r.gap.Restoring; more; more = cursor != "" {
		from := cursor
		err := r.do(ctx, func(st *store.Store, t *store.Table) (err error) {
			cursor, err = st.Repairs().RecordPossibleDeletes(t, from)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
