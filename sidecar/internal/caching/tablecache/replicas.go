package tablecache

import (
	"cmp"
	"slices"

	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/placement"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/progress"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// This file decides which nodes keep full copies under the option replicas. Nodes have
// coordinates of their own, and count reads at different moments, so they would not all come
// to the same choice. Therefore the candidate with the least member key chooses, and the
// others follow it. Package demotion keeps enough copies even while they disagree.

// candidacy is what a node tells the others for that choice.
type candidacy struct {
	// Fixed says that it keeps a full copy whatever the others do, and Full that it has one.
	Fixed bool `json:"fixed,omitempty"`
	Full  bool `json:"full,omitempty"`
	// Replicas is its option; above zero it is a candidate.
	Replicas int `json:"replicas,omitempty"`
	// Reads is how many rows it has been asked for lately.
	Reads int `json:"reads,omitempty"`
	// Placed are the members that it takes to have been chosen.
	Placed []string `json:"placed,omitempty"`
}

// describeCandidacy adds to this node's offer what the choice of copies goes by. It is for Core.Do.
func (sv *Service) describeCandidacy(st *offer, t *store.Table) {
	settings := sv.core.Config().Table(t.Def().Name)
	st.Fixed, st.Full, st.Replicas = !settings.MayCache(), !t.Partial(), settings.Replicas
	st.Reads, st.Lazy = int(sv.trace(t.Name()).Demand(sv.core.Uptime())), settings.Strategy == config.StrategyLazy
	if c := sv.table(t.Name()); c != nil {
		st.Placed, st.Lazy = c.placed, c.strategy == config.StrategyLazy
	}
}

// place returns the candidates that should keep copies. The first reply is this node's.
// complete says that every node that can be reached has answered.
func (c *table) place(replies []progress.Reply[offer], complete bool) []string {
	self := replies[0].Member
	replies = slices.DeleteFunc(slices.Clone(replies), func(r progress.Reply[offer]) bool {
		return r.Detail.Replicas == 0 && !r.Detail.Fixed && r.Detail.Reads == 0
	})
	slices.SortFunc(replies, func(a, b progress.Reply[offer]) int { return cmp.Compare(a.Member, b.Member) })
	var last []string
	leader, wanted, fixed := "", 0, 0
	for _, r := range replies {
		if st := r.Detail; st.Fixed {
			fixed++
		} else if st.Replicas > 0 {
			leader, wanted = cmp.Or(leader, r.Member), max(wanted, st.Replicas)
			if last == nil {
				last = st.Placed
			}
		}
	}
	switch {
	case wanted <= fixed:
		return nil
	// A node that is only slow to answer is no reason to move its copy.
	case last != nil && (leader != self || !complete):
		return last
	}
	return c.revise(replies, wanted-fixed, last)
}

// revise starts from the last choice, or else from the copies that there are.
func (c *table) revise(replies []progress.Reply[offer], copies int, last []string) (placed []string) {
	sites, nodes := make([]placement.Site, len(replies)), make([]wire.NodeID, len(replies))
	var current []int
	for i, r := range replies {
		st := r.Detail
		// Count one extra read, so that the copies of a table that nobody has read yet are
		// spread out too.
		sites[i], nodes[i] = placement.Site{Demand: float64(st.Reads + 1), Host: st.Replicas > 0, Fixed: st.Fixed}, r.ID
		if sites[i].Host && (slices.Contains(last, r.Member) || last == nil && st.Full) {
			current = append(current, i)
		}
	}
	// Until there are coordinates, all are at one point, and so no move saves anything.
	points, _ := c.latency.Points(nodes...)
	for i, point := range points {
		sites[i].Point = point
	}
	for _, i := range placement.Revise(sites, copies, current) {
		placed = append(placed, replies[i].Member)
	}
	return placed
}
