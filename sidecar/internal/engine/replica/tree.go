package replica

import (
	"cmp"

	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// Cuts follow a spanning tree, so that each crosses one link per node however
// many links there are. Nodes with the same tables build it by distance to the
// longest running of them. The other links carry only vectors: if the tree fails
// a node, it pulls what it sees a neighbour have.

// distanceMax ends the count to infinity after a root has gone. Nodes farther
// than this from a root form another tree.
const distanceMax = 48

// tree is this node's place in the spanning tree.
type tree struct {
	replica *Replica
	rank    wire.Rank
	route   wire.Route
}

func compareRoutes(a, b wire.Route) int {
	return cmp.Or(
		cmp.Compare(lazyCount(a.Root), lazyCount(b.Root)), cmp.Compare(a.Root.Started, b.Root.Started), cmp.Compare(a.Root.ID, b.Root.ID),
		cmp.Compare(a.Lazy, b.Lazy), cmp.Compare(a.Distance, b.Distance),
	)
}

// lazyCount is what a node adds to the cost of a route. A way round a lazy node
// beats any through it, so that it is a leaf wherever it can be.
func lazyCount(node wire.Rank) int {
	if node.Lazy {
		return 1
	}
	return 0
}

func (tr *tree) chooseRoute() {
	best := wire.Route{Root: tr.rank, Lazy: lazyCount(tr.rank)}
	var parent *Link
	for _, l := range tr.replica.links {
		if !l.Met() || !l.alike || l.route == nil || l.route.Parent || l.route.Distance >= distanceMax {
			continue
		}
		via := wire.Route{Root: l.route.Root, Distance: l.route.Distance + 1, Lazy: l.route.Lazy + lazyCount(tr.rank)}
		if order := compareRoutes(via, best); order < 0 || order == 0 && l.routeTold != nil && l.routeTold.Parent {
			best, parent = via, l
		}
	}
	tr.route = best
	for _, l := range tr.replica.links {
		told := wire.Route{Root: best.Root, Distance: best.Distance, Lazy: best.Lazy, Parent: l == parent}
		if l.Met() && (l.routeTold == nil || *l.routeTold != told) {
			l.routeTold = &told
			l.send(l.routeTold)
			l.serve.schedule(tr.replica.now)
		}
	}
}

// eager reports whether cuts are sent on a link without being asked for.
func (l *Link) eager() bool {
	if !l.alike {
		return true
	}
	if l.route == nil || l.routeTold == nil {
		return false
	}
	atEdge := max(l.route.Distance, l.replica.tree.route.Distance) >= distanceMax
	return l.route.Parent || l.routeTold.Parent || atEdge && l.route.Root != l.replica.tree.route.Root
}
