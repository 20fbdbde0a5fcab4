package audit

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// This file takes an audit to every member. Rows are only compared between neighbours, so the
// node that is asked plans a tree of links, and each node in it compares with its children.

const (
	askLinks rpc.Method[struct{}, nodeLinks] = "audit.links"
	askWalk  rpc.Method[walk, outcome]       = "audit.walk"

	// walkTime is in effect no limit. It only replaces the default timeout of a call, since
	// each step of a walk has a limit of its own.
	walkTime = 24 * time.Hour
)

// nodeLinks is what a node says of its tables and links, so that a walk can be planned.
type nodeLinks struct {
	Member string `json:"member"`
	// Shares has, by table, the neighbours with which it replicates.
	Shares map[string][]wire.NodeID `json:"shares"`
	// Caches has the tables of which the node keeps only some rows.
	Caches []string `json:"caches,omitempty"`
	// Copies has the tables that it keeps in full, each with its groups.
	Copies map[string][]string `json:"copies,omitempty"`
}

// onlyCaches reports whether a node caches some of the chosen tables, and has none in full.
func (l nodeLinks) onlyCaches(tables []auditedTable) (caches bool) {
	for _, t := range tables {
		if _, full := l.Copies[t.name]; t.chosen && full {
			return false
		}
		caches = caches || t.chosen && slices.Contains(l.Caches, t.name)
	}
	return caches
}

func (a *Auditor) links(ctx context.Context, _ rpc.Node, _ struct{}) (l nodeLinks, err error) {
	// Triggers may have been lost a moment ago. Unless the node notices that first, the audit
	// would repair a table that must be recovered.
	err = a.core.Do(ctx, func(s *core.Session) error {
		s.RereadSchema()
		return nil
	})
	if err != nil {
		return l, err
	}
	err = a.core.Do(ctx, func(s *core.Session) error {
		l = nodeLinks{Member: members.Self(s.Store()).Key, Shares: map[string][]wire.NodeID{}, Copies: map[string][]string{}}
		for _, t := range s.UserTables() {
			if t.Partial() {
				l.Caches = append(l.Caches, t.Name())
			} else {
				l.Copies[t.Name()] = a.core.GroupsOf(t.Def().Name)
			}
			for _, p := range sharingPeers(s, t.Name()) {
				l.Shares[t.Name()] = append(l.Shares[t.Name()], p.ID)
			}
		}
		return nil
	})
	return l, err
}

// walk asks a node to compare a table with its children in a tree, and each child to do the
// same with its own.
type walk struct {
	Table    string                     `json:"table"`
	Children map[wire.NodeID][]rpc.Node `json:"children"`
	Repair   bool                       `json:"repair,omitempty"`
	Pace     pace                       `json:"pace,omitempty"`
	// Root is the full copy at which the tree begins, if the asker only caches the
	// table, and Groups are those in which it does.
	Root   *rpc.Node `json:"-"`
	Groups []string  `json:"groups,omitempty"`
}

// route plans a walk over a table's full copies. The first of nodes is this one. If this node
// only caches the table, none of its links carries the rows, so the walk begins at the full
// copy from which most others can be reached.
func (a *Auditor) route(nodes []rpc.Reply[nodeLinks], t auditedTable) walk {
	if !t.cache {
		return walk{Table: t.name, Children: spanningTree(nodes, nodes[0], t.name)}
	}
	w, most := walk{Table: t.name, Groups: a.core.GroupsOf(t.def.Name)}, -1
	for _, n := range nodes[1:] {
		if n.Err != nil || !overlap(w.Groups, n.Answer.Copies[t.name]) {
			continue
		}
		children, reached := spanningTree(nodes, n, t.name), 0
		for _, some := range children {
			reached += len(some)
		}
		if reached > most {
			w.Root, w.Children, most = &n.Node, children, reached
		}
	}
	return w
}

func overlap(a, b []string) bool {
	return slices.ContainsFunc(a, func(group string) bool { return slices.Contains(b, group) })
}

// spanningTree finds a tree of the links that carry a table, as each node's children. If the
// copies at the ends of each of its links are equal, all are equal.
func spanningTree(nodes []rpc.Reply[nodeLinks], root rpc.Reply[nodeLinks], table string) map[wire.NodeID][]rpc.Node {
	unvisited := map[wire.NodeID]rpc.Reply[nodeLinks]{}
	for _, n := range nodes {
		if n.Err == nil && n.ID != root.ID && !slices.Contains(n.Answer.Caches, table) {
			unvisited[n.ID] = n
		}
	}
	children := map[wire.NodeID][]rpc.Node{}
	for todo := []rpc.Reply[nodeLinks]{root}; len(todo) > 0; todo = todo[1:] {
		for _, id := range todo[0].Answer.Shares[table] {
			if n, ok := unvisited[id]; ok {
				delete(unvisited, id)
				children[todo[0].ID], todo = append(children[todo[0].ID], n.Node), append(todo, n)
			}
		}
	}
	return children
}

// serveWalk goes on with another node's walk, if that node may see the table's rows.
func (a *Auditor) serveWalk(ctx context.Context, from rpc.Node, w walk) (outcome, error) {
	var shares bool
	err := a.core.Peek(ctx, func(s *core.Session) {
		t := s.Store().Table(w.Table)
		shares = sharingPeer(s, w.Table, from.ID) != nil || t != nil && !t.IsSystem() && overlap(w.Groups, a.core.GroupsOf(t.Def().Name))
	})
	if err != nil {
		return outcome{}, err
	}
	if !shares {
		return outcome{}, errChanged
	}
	return a.walk(ctx, w), nil
}

func (a *Auditor) walk(ctx context.Context, w walk) (o outcome) {
	ctx, cancel := context.WithTimeout(ctx, walkTime)
	defer cancel()
	if w.Root != nil {
		o, err := askWalk.Call(ctx, a.core.Mesh, w.Root.ID, w)
		if err != nil {
			o.Problems = append(o.Problems, fmt.Sprintf("table %s could not be compared at node %s: %v", w.Table, w.Root.Name, err))
		} else if len(o.Peers) > 0 {
			o.Peers = append(o.Peers, w.Root.Name)
		}
		return o
	}
	self := a.core.Mesh.Self().ID
	children := w.Children[self]
	// Each node takes itself out, so that the walk ends even if it was sent a tree with a
	// cycle.
	delete(w.Children, self)
	for _, child := range children {
		compared := a.compare(ctx, w.Table, child, w.Repair, w.Pace)
		o.add(compared)
		o.Rows = max(o.Rows, compared.Rows)
		if len(w.Children[child.ID]) == 0 {
			continue
		}
		beyond, err := askWalk.Call(ctx, a.core.Mesh, child.ID, w)
		o.add(beyond)
		if err != nil {
			o.Problems = append(o.Problems, fmt.Sprintf("table %s could not be compared beyond node %s: %v", w.Table, child.Name, err))
		}
	}
	return o
}
