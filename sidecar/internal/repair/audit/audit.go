// Package audit compares the real rows of a table's copies, and mends what
// differs: when asked, on a schedule, and at once where triggers were lost.
//
// Rows are only ever compared across one link that carries their table, so they
// reach no node that does not share it. A cache asks a full copy in its group to compare.
package audit

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/schedule"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// Auditor is one node's part. It is safe for concurrent use.
type Auditor struct {
	core *core.Core
	// awaitLinks gives links that are being made a moment, and names who is then out of reach.
	awaitLinks func(context.Context) (unreached []string)

	mu         sync.Mutex
	copies     map[uint64]*openCopy
	stubborn   map[uint64]bool // by fingerprint
	last       *api.Audit
	recoveries map[string]attempt // by table
	refetched  map[string]uint64  // by table: the parkedSituation in which its parked rows were last asked for
}

// New makes the node answer the audits of others.
func New(c *core.Core, awaitLinks func(context.Context) (unreached []string)) *Auditor {
	a := &Auditor{core: c, awaitLinks: awaitLinks, copies: map[uint64]*openCopy{}, stubborn: map[uint64]bool{}, recoveries: map[string]attempt{}, refetched: map[string]uint64{}}
	a.serveCopies()
	askLinks.Handle(c.Mesh, a.links)
	askWalk.Handle(c.Mesh, func(ctx context.Context, from rpc.Node, w walk) (outcome, error) {
		var shares bool
		if err := c.Peek(ctx, func(s *core.Session) {
			t := s.Store().Table(w.Table)
			shares = sharer(s, w.Table, from.ID) != nil || t != nil && !t.IsSystem() && overlap(w.Groups, c.GroupsOf(t.Def().Name))
		}); err != nil {
			return outcome{}, err
		} else if !shares {
			return outcome{}, errChanged
		}
		return a.walk(ctx, w), nil
	})
	return a
}

// Routes adds POST /v1/verify.
func (a *Auditor) Routes(server *web.Server) {
	web.JSON(server, "POST /v1/verify", func(r *http.Request) (api.Verification, error) {
		query := r.URL.Query()
		repair := query.Get("repair")
		if repair != "" && repair != "true" && repair != "false" {
			return api.Verification{}, web.Refuse(http.StatusBadRequest, fmt.Errorf("repair=%q is neither true nor false", repair))
		}
		return a.Verify(r.Context(), query["table"], repair == "true")
	})
}

// linked is a node's place in the cluster.
type linked struct {
	Member string `json:"member"`
	// Shares has, by table, the neighbours with which it replicates.
	Shares map[string][]wire.NodeID `json:"shares"`
	// Caches has the tables of which the node holds only some rows.
	Caches []string `json:"caches,omitempty"`
	// Copies has the others, each with its groups.
	Copies map[string][]string `json:"copies,omitempty"`
}

// onlyCaches reports whether a node caches some of the chosen tables, and has none in full.
func (l linked) onlyCaches(tables []described) (caches bool) {
	for _, t := range tables {
		if _, full := l.Copies[t.name]; t.chosen && full {
			return false
		}
		caches = caches || t.chosen && slices.Contains(l.Caches, t.name)
	}
	return caches
}

// walk has a node compare a table with its children in a tree, and them with theirs.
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

const (
	askLinks rpc.Method[struct{}, linked] = "audit.links"
	askWalk  rpc.Method[walk, outcome]    = "audit.walk"

	// walkTime is as good as no limit: each step of a walk has its own.
	walkTime = 24 * time.Hour
)

func (a *Auditor) links(ctx context.Context, _ rpc.Node, _ struct{}) (l linked, err error) {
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
		l = linked{Member: members.Self(s.Store()).Key, Shares: map[string][]wire.NodeID{}, Copies: map[string][]string{}}
		for _, t := range s.UserTables() {
			if a.isCache(t) {
				l.Caches = append(l.Caches, t.Name())
			} else {
				l.Copies[t.Name()] = a.core.GroupsOf(t.Def().Name)
			}
			for _, p := range sharers(s, t.Name()) {
				l.Shares[t.Name()] = append(l.Shares[t.Name()], p.ID)
			}
		}
		return nil
	})
	return l, err
}

func overlap(a, b []string) bool {
	return slices.ContainsFunc(a, func(group string) bool { return slices.Contains(b, group) })
}

// route plans a walk over a table's full copies. The first of nodes is this one. No link
// carries a table that it caches, so that walk begins at the copy that leads to most others.
func (a *Auditor) route(nodes []rpc.Reply[linked], t described) walk {
	if !t.cache {
		return walk{Table: t.name, Children: span(nodes, nodes[0], t.name)}
	}
	w, most := walk{Table: t.name, Groups: a.core.GroupsOf(t.def.Name)}, -1
	for _, n := range nodes[1:] {
		if n.Err != nil || !overlap(w.Groups, n.Answer.Copies[t.name]) {
			continue
		}
		children, reached := span(nodes, n, t.name), 0
		for _, some := range children {
			reached += len(some)
		}
		if reached > most {
			w.Root, w.Children, most = &n.Node, children, reached
		}
	}
	return w
}

// span finds a tree of the links that carry a table. Copies that are equal along it are all equal.
func span(nodes []rpc.Reply[linked], root rpc.Reply[linked], table string) map[wire.NodeID][]rpc.Node {
	unvisited := map[wire.NodeID]rpc.Reply[linked]{}
	for _, n := range nodes {
		if n.Err == nil && n.ID != root.ID && !slices.Contains(n.Answer.Caches, table) {
			unvisited[n.ID] = n
		}
	}
	children := map[wire.NodeID][]rpc.Node{}
	for todo := []rpc.Reply[linked]{root}; len(todo) > 0; todo = todo[1:] {
		for _, id := range todo[0].Answer.Shares[table] {
			if n, ok := unvisited[id]; ok {
				delete(unvisited, id)
				children[todo[0].ID], todo = append(children[todo[0].ID], n.Node), append(todo, n)
			}
		}
	}
	return children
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
	delete(w.Children, self) // so that even a tree with a cycle ends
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

// Verify compares tables, or all if none is named, on every member that can be reached.
func (a *Auditor) Verify(ctx context.Context, names []string, repair bool) (api.Verification, error) {
	if _, err := a.tables(ctx, names); err != nil {
		return api.Verification{}, err
	}
	unreached := a.awaitLinks(ctx)
	nodes, silent, err := askLinks.Broadcast(ctx, a.core.Mesh, struct{}{})
	if err != nil {
		return api.Verification{}, err
	}
	tables, err := a.tables(ctx, names)
	if err != nil {
		return api.Verification{}, err
	}
	asked := map[wire.NodeID]bool{}
	v, err := a.audit(ctx, tables, flatOut, func(t described) walk {
		w := a.route(nodes, t)
		w.Repair = repair
		if w.Root != nil {
			asked[w.Root.ID] = true
		}
		return w
	})
	if err != nil {
		return v, err
	}
	v.Unreached = append(v.Unreached, unreached...)
	for _, n := range nodes {
		if n.Err != nil {
			v.Problems = append(v.Problems, fmt.Sprintf("node %s could not be checked: %v", n.Name, n.Err))
		} else if !slices.Contains(v.Members, n.Name) && !asked[n.ID] && !n.Answer.onlyCaches(tables) {
			v.Unreached = append(v.Unreached, n.Name)
		}
	}
	if silent > 0 {
		v.Problems = append(v.Problems, "a linked node does not answer, and was not checked")
	}
	a.conclude(&v)
	return v, nil
}

// Job is the audit that runs by itself. It repairs, and covers only this node's
// neighbours, since each of them has a schedule of its own.
func (a *Auditor) Job() schedule.Job {
	return schedule.Job{Name: "audit", When: func(c config.Config) string { return c.Schedule.Audit }, Run: func(ctx context.Context) error {
		tables, err := a.tables(ctx, nil)
		if err != nil {
			return err
		}
		v, err := a.audit(ctx, tables, gentle, func(t described) walk {
			w := walk{Table: t.name, Children: map[wire.NodeID][]rpc.Node{}, Repair: true, Pace: gentle}
			_ = a.core.Peek(ctx, func(s *core.Session) { // the table then shows as not compared
				for _, p := range sharers(s, t.name) {
					if n, ok := s.Neighbour(s.Now(), p.Link); ok && n.Eager {
						w.Children[s.ID] = append(w.Children[s.ID], rpc.Node{ID: p.ID, Name: n.Name})
					}
				}
			})
			return w
		})
		if err != nil {
			return err
		}
		if sum := a.conclude(&v); sum.Differing+sum.Repaired > 0 {
			a.core.Logger.Warn("the audit found rows that differed; rowcast conflicts shows what it replaced", "repaired", sum.Repaired, "left", sum.Differing)
		}
		return nil
	}}
}

// tables describes the user's tables with those names, or all of them.
func (a *Auditor) tables(ctx context.Context, names []string) (tables []described, err error) {
	var unknown error
	err = a.core.Do(ctx, func(s *core.Session) error {
		var chosen []*store.Table
		for _, name := range names {
			t, err := s.FindTable(name)
			chosen, unknown = append(chosen, t), errors.Join(unknown, err)
		}
		for _, t := range s.UserTables() {
			tables = append(tables, described{name: t.Name(), def: t.Def(), layout: t.Layout(), cache: a.isCache(t), chosen: len(names) == 0 || slices.Contains(chosen, t)})
		}
		return nil
	})
	if unknown != nil {
		return nil, web.Refuse(http.StatusNotFound, unknown)
	}
	return tables, err
}

func (a *Auditor) audit(ctx context.Context, tables []described, pace pace, plan func(described) walk) (api.Verification, error) {
	v := api.Verification{
		Members: []string{a.core.Mesh.Self().Name}, Unreached: []string{}, Problems: []string{},
		Tables: []api.VerifiedTable{}, Differences: []api.Difference{}, Orphans: []api.Orphan{},
	}
	chosen := slices.DeleteFunc(slices.Clone(tables), func(t described) bool { return !t.chosen })
	for _, t := range chosen {
		o := a.walk(ctx, plan(t))
		for i := range o.Differences {
			o.Differences[i].Table = t.def.Name
		}
		o.Name, o.Peers = t.def.Name, append([]string{}, o.Peers...)
		slices.Sort(o.Peers)
		v.Tables, v.Members = append(v.Tables, o.VerifiedTable), append(v.Members, o.Peers...)
		v.Differences, v.Problems = append(v.Differences, o.Differences...), append(v.Problems, o.Problems...)
	}
	// After every repair, since one may bring back a parent.
	for i, t := range chosen {
		orphans, count, err := findOrphans(ctx, a.core, t, tables, pace)
		v.Orphans, v.Tables[i].Orphans = append(v.Orphans, orphans...), count
		if err != nil {
			v.Problems = append(v.Problems, fmt.Sprintf("the foreign keys of table %s could not be checked: %v", t.def.Name, err))
		}
	}
	if len(v.Members) == 1 && len(v.Problems) == 0 && !a.besideCache(ctx, chosen) {
		v.Problems = append(v.Problems, "there is nobody to compare with: no peer that shares a table can be reached")
	}
	slices.Sort(v.Members)
	v.Members = slices.Compact(v.Members)
	return v, ctx.Err()
}

// besideCache reports whether a neighbour has one of tables, but either end only
// caches it. The link then carries its conflict log alone.
func (a *Auditor) besideCache(ctx context.Context, tables []described) (found bool) {
	_ = a.core.Peek(ctx, func(s *core.Session) { // with no database there is no neighbour
		for _, p := range s.Peers() {
			for _, t := range tables {
				found = found || !p.Link.Shares(t.name) && p.Link.Shares(store.ConflictLog(t.name))
			}
		}
	})
	return found
}

// conclude gives the verdict, and keeps it for the status.
func (a *Auditor) conclude(v *api.Verification) api.Audit {
	sum := api.Audit{Time: time.Now(), Problems: v.Problems}
	for _, t := range v.Tables {
		sum.Differing, sum.Repaired = sum.Differing+t.Differing, sum.Repaired+t.Repaired
		sum.Parked, sum.Orphans = sum.Parked+t.Parked, sum.Orphans+t.Orphans
	}
	sum.Equal = sum.Differing+sum.Parked+len(sum.Problems) == 0
	v.Equal = sum.Equal
	a.mu.Lock()
	defer a.mu.Unlock()
	a.last = &sum
	return sum
}

// Describe adds the last audit, and the state of recoveries, to a status.
func (a *Auditor) Describe(s *core.Session, status *api.Status) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.last != nil {
		last := *a.last
		status.LastAudit = &last
	}
	for _, t := range s.UserTables() {
		if problem := a.recoveries[t.Name()].problem(s, t); problem != "" {
			status.Problems = append(status.Problems, problem)
		}
	}
}
