package replica

import (
	"cmp"

	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// Cuts follow a spanning tree, so that each node receives a cut once, however many links it has. Nodes
// with the same tables build the tree. Its root is the node that has run longest, and each node's
// parent is the neighbour with the best route to the root. The other links carry only vectors. If the
// tree fails to bring something that such a neighbour has, the node pulls it.

// distanceMax bounds the length of a route. After a root has gone, nodes in a loop can keep offering
// each other routes to it, each one hop longer than the last, and this bound ends that. Nodes that
// really are farther from the root form another tree.
const distanceMax = 48

// tree is this node's place in the spanning tree.
type tree struct {
	replica *Replica
	rank    wire.Rank
	route   wire.Route
}

// compareRoutes orders routes, the best first: by their roots, then by the lazy nodes on the way, then
// by length.
func compareRoutes(a, b wire.Route) int {
	return cmp.Or(
		cmp.Compare(lazyCount(a.Root), lazyCount(b.Root)), cmp.Compare(a.Root.Started, b.Root.Started), cmp.Compare(a.Root.ID, b.Root.ID),
		cmp.Compare(a.Lazy, b.Lazy), cmp.Compare(a.Distance, b.Distance),
	)
}

// lazyCount is what a node adds to the cost of a route. Any route around a lazy node beats one through
// it. That makes a lazy node a leaf wherever possible, because a node that relays changes can hold
// back only what its neighbours tolerate.
func lazyCount(node wire.Rank) int {
	if node.Lazy {
		return 1
	}
	return 0
}

// chooseRoute picks this node's parent, and tells the neighbours of any change. Among equal routes it
// keeps the present parent.
func (tr *tree) chooseRoute() {
	r := tr.replica
	best := wire.Route{Root: tr.rank, Lazy: lazyCount(tr.rank)}
	var parent *Link
	for _, l := range r.links {
		if !l.Met() || !l.alike || l.route == nil || l.route.Parent || l.route.Distance >= distanceMax {
			continue
		}
		via := wire.Route{Root: l.route.Root, Distance: l.route.Distance + 1, Lazy: l.route.Lazy + lazyCount(tr.rank)}
		if order := compareRoutes(via, best); order < 0 || order == 0 && l.routeTold != nil && l.routeTold.Parent {
			best, parent = via, l
		}
	}
	tr.route = best
	for _, l := range r.links {
		told := wire.Route{Root: best.Root, Distance: best.Distance, Lazy: best.Lazy, Parent: l == parent}
		if l.Met() && (l.routeTold == nil || *l.routeTold != told) {
			l.routeTold = &told
			l.send(l.routeTold)
			l.serve.schedule(r.now)
		}
	}
}

// eager reports whether cuts are sent on a link without being asked for. That is so for the links of
// the tree, for those that join two trees, and for those between nodes with different tables, which
// the tree does not use.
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
