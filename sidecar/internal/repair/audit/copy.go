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

// A comparison opens a table's copy at each end of a link, and asks both the same
// things. Each request is one page of work, so the one who asks sets the pace.
const (
	askOpen    rpc.Method[opening, opened]                 = "audit.open"
	askClose   rpc.Method[uint64, struct{}]                = "audit.close"
	askSum     rpc.Method[about[[]byte], summed]           = "audit.sum"
	askDescend rpc.Method[about[descent], descent]         = "audit.descend"
	askKeys    rpc.Method[about[[]byte], keyPage]          = "audit.keys"
	askLook    rpc.Method[about[keyList], look]            = "audit.look"
	askCover   rpc.Method[about[version.Vector], bool]     = "audit.cover"
	askRows    rpc.Method[about[keyList], []dbadapter.Row] = "audit.rows"
	askExport  rpc.Method[about[keyList], exported]        = "audit.export"
	askRepair  rpc.Method[about[[]claim], version.Vector]  = "audit.repair"
)

// about is a request that concerns an open copy.
type about[Request any] struct {
	Copy    uint64  `json:"copy"`
	Request Request `json:"request"`
}

type opening struct {
	ID    uint64      `json:"id"`
	Table string      `json:"table"`
	With  wire.NodeID `json:"with"`
	Depth int         `json:"depth"`
	// Before picks the rows that summed.Before counts.
	Before version.Vector `json:"before,omitempty"`
}

type opened struct {
	Layout []byte `json:"layout"`
	// Assumed is the ID of the layout that the other end is thought to have.
	Assumed uint64 `json:"assumed"`
	// Cache says that the copy is not meant to have every row.
	Cache bool `json:"cache,omitempty"`
	// Neighbours counts the nodes with which the copy replicates.
	Neighbours int `json:"neighbours,omitempty"`
}

type summed struct {
	Rows   int64  `json:"rows"`
	Before int64  `json:"before"`
	Next   []byte `json:"next"`
}

// descent carries a step of the comparison by digests. The first request to the leading end is empty.
type descent struct {
	digest.Message
	// Differing counts the ranges that differ. The leading end sets it when it has no more sums.
	Differing int `json:"differing,omitempty"`
}

// keyList is keys in a form that JSON leaves intact.
type keyList [][]byte

func (l keyList) keys() []dbadapter.Key {
	keys := make([]dbadapter.Key, len(l))
	for i, key := range l {
		keys[i] = dbadapter.Key(key)
	}
	return keys
}

type keyPage struct {
	Keys keyList `json:"keys"`
	Next []byte  `json:"next"`
}

// look is some keys of a copy, and how the copy stood at that moment.
type look struct {
	Seen    []store.Observation `json:"seen"`
	Have    version.Vector      `json:"have"`
	Terms   cut.SyncState       `json:"terms"`
	Suspect bool                `json:"suspect,omitempty"`
}

// claim is a store.Claim on its way. Replaced is in the other end's layout.
type claim struct {
	Key      []byte            `json:"key"`
	Own      store.Observation `json:"own"`
	Other    store.Observation `json:"other"`
	Replaced dbadapter.Row     `json:"replaced,omitempty"`
}

type exported struct {
	callrows.Listed
	// Rest has the keys whose rows did not fit. The caller asks for them again.
	Rest keyList `json:"rest,omitempty"`
}

const (
	// copyIdleMax is how long a copy stays open for a node that has gone away.
	copyIdleMax = time.Hour
	// coverTime is how long an end waits for the writes that the other has.
	coverTime = 10 * time.Second
)

// errChanged means that a comparison must start again.
const errChanged rpc.Error = "the table's columns or links changed meanwhile"

// openCopy is this node's end of a comparison.
type openCopy struct {
	opening
	core   *core.Core
	asker  wire.NodeID
	expiry *time.Timer

	layout, other *cut.Layout
	probe         cut.Probe

	mu     sync.Mutex // held for a request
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
	serve(a, askLook, (*openCopy).look)
	serve(a, askCover, (*openCopy).cover)
	serve(a, askRows, (*openCopy).rows)
	serve(a, askExport, (*openCopy).export)
	serve(a, askRepair, (*openCopy).repair)
}

func serve[Request, Answer any](a *Auditor, method rpc.Method[about[Request], Answer], f func(*openCopy, context.Context, Request) (Answer, error)) {
	method.Handle(a.core.Mesh, func(ctx context.Context, from rpc.Node, r about[Request]) (none Answer, err error) {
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

func (a *Auditor) open(ctx context.Context, from rpc.Node, o opening) (answer opened, err error) {
	c := &openCopy{opening: o, core: a.core, asker: from.ID}
	err = a.core.Do(ctx, func(s *core.Session) error {
		t, p := s.Store().Table(o.Table), sharer(s, o.Table, o.With)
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
		answer = opened{Layout: c.layout.Encoded, Assumed: c.other.ID, Cache: a.isCache(t), Neighbours: len(sharers(s, o.Table))}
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

func (a *Auditor) isCache(t *store.Table) bool {
	return t.Partial()
}

// sharers lists the neighbours with which a user's table replicates now.
func sharers(s *core.Session, table string) (peers []*core.Peer) {
	for _, p := range s.Peers() {
		if !p.Link.Paused() && p.Link.Shares(table) && p.Link.Info(table) != nil && !slices.ContainsFunc(peers, func(q *core.Peer) bool { return q.ID == p.ID }) {
			peers = append(peers, p)
		}
	}
	return peers
}

func sharerNodes(s *core.Session, table string) (nodes []rpc.Node) {
	for _, p := range sharers(s, table) {
		n, _ := s.Neighbour(s.Now(), p.Link)
		nodes = append(nodes, rpc.Node{ID: p.ID, Name: n.Name})
	}
	return nodes
}

func sharer(s *core.Session, table string, id wire.NodeID) *core.Peer {
	for _, p := range sharers(s, table) {
		if p.ID == id {
			return p
		}
	}
	return nil
}

// withTable runs f on a table, as long as that still has a layout.
func withTable(ctx context.Context, c *core.Core, name string, layout *cut.Layout, f func(*store.Store, *store.Table) error) error {
	return c.Do(ctx, func(s *core.Session) error {
		t := s.Store().Table(name)
		if t == nil || t.Layout().ID != layout.ID {
			return errChanged
		}
		return f(s.Store(), t)
	})
}

func (c *openCopy) do(ctx context.Context, keys keyList, f func(*store.Store, *store.Table) error) error {
	return withTable(ctx, c.core, c.Table, c.layout, func(st *store.Store, t *store.Table) error {
		if slices.ContainsFunc(keys, func(key []byte) bool { return !dbadapter.Row(key).Holds(len(t.Def().Key)) }) {
			return errChanged
		}
		return f(st, t)
	})
}

func scan(ctx context.Context, c *core.Core, table string, layout *cut.Layout, cursor []byte) (rows []store.Row, next []byte, err error) {
	err = withTable(ctx, c, table, layout, func(st *store.Store, t *store.Table) (err error) {
		rows, next, err = st.Rows().Scan(t, cursor)
		return err
	})
	return rows, next, err
}

func (c *openCopy) sum(ctx context.Context, cursor []byte) (summed, error) {
	rows, next, err := scan(ctx, c.core, c.Table, c.layout, cursor)
	page := summed{Rows: int64(len(rows)), Next: next}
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

// keys lists those of a page that lie in ranges that differ.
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

func (c *openCopy) look(ctx context.Context, keys keyList) (l look, err error) {
	err = c.do(ctx, keys, func(st *store.Store, t *store.Table) (err error) {
		l.Seen, err = st.Repairs().Observe(t, keys.keys(), c.probe)
		l.Have, l.Terms, l.Suspect = t.Vector().Join(nil), t.SyncState(), t.InCaptureGap()
		return err
	})
	return l, err
}

func (c *openCopy) cover(ctx context.Context, target version.Vector) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, coverTime)
	defer cancel()
	err := c.core.Await(ctx, func(s *core.Session) (bool, error) {
		t := s.Store().Table(c.Table)
		if t == nil || sharer(s, c.Table, c.With) == nil {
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

func (c *openCopy) export(ctx context.Context, keys keyList) (out exported, err error) {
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

var errMalformed = callrows.ErrMalformed

// repair answers with a vector that covers what it wrote.
func (c *openCopy) repair(ctx context.Context, sent []claim) (have version.Vector, err error) {
	claims, keys := make([]store.RepairRequest, len(sent)), make(keyList, len(sent))
	for i, s := range sent {
		claims[i], keys[i] = store.RepairRequest{Key: dbadapter.Key(s.Key), Own: s.Own, Peer: s.Other}, s.Key
		if len(s.Replaced) == 0 {
			continue
		}
		claims[i].Replaced = callrows.FromValues(c.other, claims[i].Key, s.Other.Version, s.Replaced)
		if claims[i].Replaced == nil {
			return nil, fmt.Errorf("repair: %w", errMalformed)
		}
	}
	err = c.do(ctx, keys, func(st *store.Store, t *store.Table) error {
		err := st.Repairs().Repair(t, claims)
		have = t.Vector().Join(nil)
		return err
	})
	return have, err
}
