package sidecar

import (
	"context"
	"fmt"
	"slices"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/reads/freshness"
	"github.com/rowcast/rowcast/sidecar/internal/reads/handles"
)

func (n *Node) serveReads() {
	handles.New(n.core, n.freshness, freshness.NewTokens(n.core, n.caches), n.locks, n.settings, n.caches).Routes(n.web)
	web.JSON(n.web, "GET /v1/plan", n.servePlan)
}

// describeFreshness adds each table's freshness and locks, and the problems of caches, tunnels and
// tolerances.
func (n *Node) describeFreshness(ctx context.Context, status *api.Status) {
	status.Problems = slices.Concat(status.Problems, n.caches.Problems(), n.tunnels.Problems())
	held := n.locks.Status(ctx)
	ctx, cancel := context.WithTimeout(ctx, statusPatience)
	defer cancel()
	_ = n.core.Peek(ctx, func(s *core.Session) { // a failure is among the problems already
		for i := range status.Tables {
			table := &status.Tables[i]
			t, err := s.FindTable(table.Name)
			if err != nil || t.Def() == nil {
				continue
			}
			table.Freshness, table.Locks = n.freshness.Flags(s, t), held[t.Name()]
			tolerance := core.Tolerance(n.core.Config(), table.Name)
			if table.OutOfTouch && tolerance.Bounded() {
				status.Problems = append(status.Problems, fmt.Sprintf("this node cannot vouch for the tolerance of table %s until it reaches every member", table.Name))
			}
			for column := range n.core.Config().Table(table.Name).Tolerate.Drift {
				if t.Def().Column(column) < 0 {
					status.Problems = append(status.Problems, fmt.Sprintf("table %s has no column %s, so every change counts as drift; mend tolerate.drift", table.Name, column))
				}
			}
		}
	})
}
