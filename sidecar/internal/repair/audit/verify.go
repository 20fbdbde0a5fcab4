package audit

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/schedule"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// This file starts audits, on request and on a schedule, and puts their reports together.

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
	v, err := a.audit(ctx, tables, fullSpeed, func(t auditedTable) walk {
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
		v, err := a.audit(ctx, tables, gentle, func(t auditedTable) walk {
			w := walk{Table: t.name, Children: map[wire.NodeID][]rpc.Node{}, Repair: true, Pace: gentle}
			// If this fails the walk has no children, and the table is reported as not
			// compared.
			_ = a.core.Peek(ctx, func(s *core.Session) {
				for _, p := range sharingPeers(s, t.name) {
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

func (a *Auditor) audit(ctx context.Context, tables []auditedTable, pace pace, plan func(auditedTable) walk) (api.Verification, error) {
	v := api.Verification{
		Members: []string{a.core.Mesh.Self().Name}, Unreached: []string{}, Problems: []string{},
		Tables: []api.VerifiedTable{}, Differences: []api.Difference{}, Orphans: []api.Orphan{},
	}
	chosen := slices.DeleteFunc(slices.Clone(tables), func(t auditedTable) bool { return !t.chosen })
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
	// Look for orphans only after all tables are repaired, since a repair may bring back a
	// parent.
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

// besideCache reports whether a neighbour has one of the tables, but one of the two nodes only
// caches it. Having nothing to compare is then no problem. Such a link is known by carrying
// the table's conflict log without the table.
func (a *Auditor) besideCache(ctx context.Context, tables []auditedTable) (found bool) {
	// This fails only without a database, and then there is no neighbour either.
	_ = a.core.Peek(ctx, func(s *core.Session) {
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
