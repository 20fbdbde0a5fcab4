package audit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/digest"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/callrows"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

const (
	// copyIdleMax is how long a copy stays open for a node that has gone away.
	copyIdleMax = time.Hour
	// coverTime is how long an end waits for the writes that the other has.
	catchUpTime = 10 * time.Second
)

// openCopy is this node's end of a comparison. It keeps the sums between one call and the
// next.
type openCopy struct {
	openRequest
	core   *core.Core
	asker  wire.NodeID
	expiry *time.Timer

	layout, other *cut.Layout
	probe         cut.Probe

	// mu is locked for the whole of a request.
	mu     sync.Mutex
	digest *digest.Comparison
}

func (a *Auditor) serveCopies() {
	askOpen.Handle(a.core.Mesh, a.open)
	askClose.Handle(a.core.Mesh, func(_ context.Context, _ rpc.Node, id uint64) (struct{}, error) {
		a.close(id)
		return struct{}{}, nil
	})
	serve(a, askSum, (*openCopy).sum)
	serve(a, askDescend, (*openCopy).descend)
	serve(a, askKeys, (*openCopy).keys)
	serve(a, askObserve, (*openCopy).observe)
	serve(a, askCatchUp, (*openCopy).catchUp)
	serve(a, askRows, (*openCopy).rows)
	serve(a, askExport, (*openCopy).export)
	serve(a, askRepair, (*openCopy).repair)
}

func serve[Request, Answer any](a *Auditor, method rpc.Method[copyRequest[Request], Answer], f func(*openCopy, context.Context, Request) (Answer, error)) {
	method.Handle(a.core.Mesh, func(ctx context.Context, from rpc.Node, r copyRequest[Request]) (none Answer, err error) {
		a.mu.Lock()
		c := a.copies[r.Copy]
		a.mu.Unlock()
		if c == nil || c.asker != from.ID {
			return none, errChanged
		}
		c.expiry.Reset(copyIdleMax)
		c.mu.Lock()
		defer c.mu.Unlock()
		return f(c, ctx, r.Request)
	})
}

func (a *Auditor) open(ctx context.Context, from rpc.Node, o openRequest) (answer openAnswer, err error) {
	c := &openCopy{openRequest: o, core: a.core, asker: from.ID}
	err = a.core.Do(ctx, func(s *core.Session) error {
		t, p := s.Store().Table(o.Table), sharingPeer(s, o.Table, o.With)
		if t == nil || p == nil || from.ID != s.ID && from.ID != o.With {
			return errChanged
		}
		if t.CopyState() == store.Copying {
			return errors.New("its first copy of the table is incomplete")
		}
		c.layout, c.other = t.Layout(), p.Link.Info(o.Table).Layout
		c.probe, _ = c.layout.Probes(c.other, t.Def().Key)
		role := digest.Answering
		if from.ID == s.ID {
			role = digest.Leading
		}
		c.digest = digest.NewComparison(role, o.Depth, c.probe)
		answer = openAnswer{Layout: c.layout.Encoded, Assumed: c.other.ID, Cache: t.Partial(), Neighbours: len(sharingPeers(s, o.Table))}
		return nil
	})
	if err == nil {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.copies[o.ID], c.expiry = c, time.AfterFunc(copyIdleMax, func() { a.close(o.ID) })
	}
	return answer, err
}

func (a *Auditor) close(id uint64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if c := a.copies[id]; c != nil {
		c.expiry.Stop()
		delete(a.copies, id)
	}
}

func (c *openCopy) do(ctx context.Context, keys keyList, f func(*store.Store, *store.Table) error) error {
	return withTable(ctx, c.core, c.Table, c.layout, func(st *store.Store, t *store.Table) error {
		if slices.ContainsFunc(keys, func(key []byte) bool { return !dbadapter.Row(key).Holds(len(t.Def().Key)) }) {
			return errChanged
		}
		return f(st, t)
	})
}

func (c *openCopy) sum(ctx context.Context, cursor []byte) (sumAnswer, error) {
	rows, next, err := scan(ctx, c.core, c.Table, c.layout, cursor)
	page := sumAnswer{Rows: int64(len(rows)), Next: next}
	c.digest.Add(c.digest.Hash(rows))
	for _, row := range rows {
		if c.Before.Covers(row.Version.Dot()) {
			page.Before++
		}
	}
	return page, err
}

func (c *openCopy) descend(_ context.Context, step descent) (descent, error) {
	if step.Sums != nil || step.Bits != nil {
		if err := c.digest.Receive(step.Message); err != nil {
			return descent{}, err
		}
	}
	if next, ok := c.digest.Next(); ok {
		return descent{Message: next}, nil
	}
	return descent{Differing: c.digest.DifferingRanges()}, nil
}

// keys lists the keys of one page of the table that lie in ranges that differ.
func (c *openCopy) keys(ctx context.Context, cursor []byte) (keyPage, error) {
	rows, next, err := scan(ctx, c.core, c.Table, c.layout, cursor)
	page := keyPage{Next: next}
	for _, row := range rows {
		if c.digest.Differs(row.Key) {
			page.Keys = append(page.Keys, []byte(row.Key))
		}
	}
	return page, err
}

func (c *openCopy) observe(ctx context.Context, keys keyList) (l observations, err error) {
	err = c.do(ctx, keys, func(st *store.Store, t *store.Table) (err error) {
		l.Seen, err = st.Repairs().Observe(t, keys.keys(), c.probe)
		l.Have, l.SyncState, l.InCaptureGap = t.Vector().Join(nil), t.SyncState(), t.InCaptureGap()
		return err
	})
	return l, err
}

func (c *openCopy) catchUp(ctx context.Context, target version.Vector) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, catchUpTime)
	defer cancel()
	err := c.core.Await(ctx, func(s *core.Session) (bool, error) {
		t := s.Store().Table(c.Table)
		if t == nil || sharingPeer(s, c.Table, c.With) == nil {
			return false, errChanged
		}
		s.Laziness().Want(t, target)
		return t.Vector().CoversAll(target), nil
	})
	if errors.Is(err, context.DeadlineExceeded) {
		return false, nil
	}
	return err == nil, err
}

func (c *openCopy) rows(ctx context.Context, keys keyList) ([]dbadapter.Row, error) {
	rows := make([]dbadapter.Row, len(keys))
	return rows, c.do(ctx, keys, func(st *store.Store, t *store.Table) error {
		found, err := st.Rows().Lookup(t, keys.keys())
		for i := range found {
			rows[i] = found[i].Row
		}
		return err
	})
}

func (c *openCopy) export(ctx context.Context, keys keyList) (out exportAnswer, err error) {
	var delta cut.Delta
	var rest []dbadapter.Key
	err = c.do(ctx, keys, func(st *store.Store, t *store.Table) (err error) {
		delta, rest, err = st.Rows().Export(t, keys.keys())
		return err
	})
	out.Listed = callrows.List(callrows.OfDelta(delta))
	for _, key := range rest {
		out.Rest = append(out.Rest, []byte(key))
	}
	return out, err
}

// repair writes this end's rows again, so that they replicate. It answers with a vector that
// covers those writes.
func (c *openCopy) repair(ctx context.Context, sent []repairRequest) (have version.Vector, err error) {
	requests, keys := make([]store.RepairRequest, len(sent)), make(keyList, len(sent))
	for i, s := range sent {
		requests[i], keys[i] = store.RepairRequest{Key: dbadapter.Key(s.Key), Own: s.Own, Peer: s.Other}, s.Key
		if len(s.Replaced) == 0 {
			continue
		}
		requests[i].Replaced = callrows.FromValues(c.other, requests[i].Key, s.Other.Version, s.Replaced)
		if requests[i].Replaced == nil {
			return nil, fmt.Errorf("repair: %w", errMalformed)
		}
	}
	err = c.do(ctx, keys, func(st *store.Store, t *store.Table) error {
		err := st.Repairs().Repair(t, requests)
		have = t.Vector().Join(nil)
		return err
	})
	return have, err
}
