package audit

import (
	"context"
	"errors"

	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// A row may be parked because it lacks a column that must not be NULL here. When its
// writer gains that column, a default or a rebuild fills it without a write, so the row
// is not sent again. A node therefore asks for its parked rows whenever they, or a
// neighbour's columns, have changed.

// parkedInputsHash changes with whatever could let a parked row be stored.
func parkedInputsHash(s *core.Session, t *store.Table) uint64 {
	return inputsHash(s, t) + uint64(t.Parked())<<32
}

// refetchDue returns a table whose parked rows have not been asked for since its
// parkedInputsHash changed. The caller has locked a.mu.
func (a *Auditor) refetchDue(s *core.Session) *store.Table {
	for _, t := range s.Store().Tables() {
		if t.Parked() > 0 && t.FitToRead() && a.refetched[t.Name()] != parkedInputsHash(s, t) {
			return t
		}
	}
	return nil
}

// refetchParked asks the neighbours for parked rows whenever that is due, until ctx ends.
func (a *Auditor) refetchParked(ctx context.Context) {
	for ; ctx.Err() == nil; pause(ctx, refetchPause) {
		var table string
		var now uint64
		var peers []rpc.Node
		err := a.core.Await(ctx, func(s *core.Session) (bool, error) {
			a.mu.Lock()
			defer a.mu.Unlock()
			t := a.refetchDue(s)
			if t != nil {
				table, now, peers = t.Name(), parkedInputsHash(s, t), sharingNodes(s, t.Name())
			}
			return t != nil, nil
		})
		for _, peer := range peers {
			err = errors.Join(err, a.refetchFrom(ctx, table, peer))
		}
		if err != nil {
			a.core.Logger.Debug("ask for parked rows again", "table", table, "error", err)
			continue
		}
		a.mu.Lock()
		a.refetched[table] = now
		a.mu.Unlock()
	}
}

// refetchPause keeps a table that parks row after row from being read all the time.
const refetchPause = 4 * restartPause

func (a *Auditor) refetchFrom(ctx context.Context, table string, peer rpc.Node) error {
	var p *pair // opened once there is something to ask for
	for cursor, more := "", true; more; more = cursor != "" {
		var keys keyList
		from := cursor
		err := a.core.Do(ctx, func(s *core.Session) (err error) {
			keys, cursor, err = parkedNarrowerThan(s, table, peer, from)
			return err
		})
		if err == nil && len(keys) > 0 && p == nil {
			p = newPair(a.core, table, peer, fullSpeed)
			defer p.close(ctx)
			err = p.open(ctx, nil)
		}
		if err == nil && len(keys) > 0 {
			err = p.refillParked(ctx, keys)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// parkedNarrowerThan lists a page of the parked rows that lack a column which a neighbour has.
func parkedNarrowerThan(s *core.Session, table string, peer rpc.Node, cursor string) (keys keyList, next string, err error) {
	t, link := s.Store().Table(table), sharingPeer(s, table, peer.ID)
	if t == nil || link == nil {
		return nil, "", nil
	}
	theirs := link.Link.Info(table).Layout
	parked, next, err := s.Store().Rows().Parked(t, cursor)
	for _, row := range parked {
		if hasMoreColumns(theirs, row.Layout) {
			keys = append(keys, []byte(row.Key))
		}
	}
	return keys, next, err
}

func (p *pair) refillParked(ctx context.Context, keys keyList) error {
	theirs, err := ask(ctx, p, there, askObserve, keys)
	if err != nil {
		return err
	} else if len(theirs.Seen) != len(keys) {
		return errMalformed
	}
	var trusted keyList
	for i, seen := range theirs.Seen {
		if !seen.MayBeStale && !seen.WrittenOverPeer && seen.Integrity != store.Altered {
			trusted = append(trusted, keys[i])
		}
	}
	return p.fetch(ctx, trusted, func(rows []store.VersionedRow) error {
		return withTable(ctx, p.core, p.table, p.ends[here].layout, func(st *store.Store, t *store.Table) error {
			return st.Repairs().RefillParked(t, rows)
		})
	})
}

// Refetching names a table whose parked rows are yet to be asked for again, if there is one.
// It is for Core.Do.
func (a *Auditor) Refetching(s *core.Session) string {
	a.mu.Lock()
	defer a.mu.Unlock()
	if t := a.refetchDue(s); t != nil {
		return t.Def().Name
	}
	return ""
}
