package audit

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// This file finds the user's tables, and the neighbours that share them.

// auditedTable is a user's table as it was when an audit began.
type auditedTable struct {
	name   string // in the cluster
	def    *dbadapter.Table
	layout *cut.Layout
	cache  bool
	chosen bool // it is to be audited
}

// tables describes the user's tables with those names, or all of them.
func (a *Auditor) tables(ctx context.Context, names []string) (tables []auditedTable, err error) {
	var unknown error
	err = a.core.Do(ctx, func(s *core.Session) error {
		var chosen []*store.Table
		for _, name := range names {
			t, err := s.FindTable(name)
			chosen, unknown = append(chosen, t), errors.Join(unknown, err)
		}
		for _, t := range s.UserTables() {
			tables = append(tables, auditedTable{name: t.Name(), def: t.Def(), layout: t.Layout(), cache: t.Partial(), chosen: len(names) == 0 || slices.Contains(chosen, t)})
		}
		return nil
	})
	if unknown != nil {
		return nil, web.Refuse(http.StatusNotFound, unknown)
	}
	return tables, err
}

// sharers lists the neighbours with which a user's table replicates now.
func sharingPeers(s *core.Session, table string) (peers []*core.Peer) {
	for _, p := range s.Peers() {
		if !p.Link.Paused() && p.Link.Shares(table) && p.Link.Info(table) != nil && !slices.ContainsFunc(peers, func(q *core.Peer) bool { return q.ID == p.ID }) {
			peers = append(peers, p)
		}
	}
	return peers
}

func sharingNodes(s *core.Session, table string) (nodes []rpc.Node) {
	for _, p := range sharingPeers(s, table) {
		n, _ := s.Neighbour(s.Now(), p.Link)
		nodes = append(nodes, rpc.Node{ID: p.ID, Name: n.Name})
	}
	return nodes
}

func sharingPeer(s *core.Session, table string, id wire.NodeID) *core.Peer {
	for _, p := range sharingPeers(s, table) {
		if p.ID == id {
			return p
		}
	}
	return nil
}

// withTable runs f as Core.Do does. It fails with errChanged if the table has gone, or no
// longer has the given layout.
func withTable(ctx context.Context, c *core.Core, name string, layout *cut.Layout, f func(*store.Store, *store.Table) error) error {
	return c.Do(ctx, func(s *core.Session) error {
		t := s.Store().Table(name)
		if t == nil || t.Layout().ID != layout.ID {
			return errChanged
		}
		return f(s.Store(), t)
	})
}

func scan(ctx context.Context, c *core.Core, table string, layout *cut.Layout, cursor []byte) (rows []store.Row, next []byte, err error) {
	err = withTable(ctx, c, table, layout, func(st *store.Store, t *store.Table) (err error) {
		rows, next, err = st.Rows().Scan(t, cursor)
		return err
	})
	return rows, next, err
}
