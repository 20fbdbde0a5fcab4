package tunnel

import (
	"fmt"
	"maps"
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// topology has the tables and links of the reachable nodes. The plan depends on nothing else,
// so nodes that see the same topology agree on who opens which tunnel.
type topology map[wire.NodeID]nodeLinks

// nodeLinks is one node's tables and links. Tables go by their names in the cluster.
type nodeLinks struct {
	Name string `json:"name"`
	// Copies has the groups of each table that the node keeps in full.
	Copies map[string][]string `json:"copies,omitempty"`
	Caches []string            `json:"caches,omitempty"`
	// Links has, for each neighbour, the tables that both have, in full or as a cache. A
	// paused link has none.
	Links map[wire.NodeID][]string `json:"links,omitempty"`
	// Tunnels are the far ends of those that are up.
	Tunnels []wire.NodeID `json:"tunnels,omitempty"`
}

// path is a full copy, the caches on the way, and another full copy.
type path []wire.NodeID

func (p path) end() wire.NodeID { return p[len(p)-1] }

// plan is the tunnels that there should be, each from the end that opens it.
type plan struct {
	paths []path
	// problems names the full copies that no tunnel can join.
	problems []string
}

func (c topology) plan() (p plan) {
	var cached []string
	for _, n := range c {
		cached = append(cached, n.Caches...)
	}
	for _, table := range slices.Compact(slices.Sorted(slices.Values(cached))) {
		c.join(table, &p)
	}
	return p
}

// join adds the fewest tunnels that connect the full copies of a table.
func (c topology) join(table string, p *plan) {
	copies := slices.DeleteFunc(slices.Sorted(maps.Keys(c)), func(id wire.NodeID) bool { return c[id].Copies[table] == nil })
	joined := components{}
	var detours []path
	for _, id := range copies {
		for _, way := range c.pathsToCopies(id, table) {
			if len(way) == 2 {
				joined.merge(id, way.end())
			} else if _, linked := c[id].Links[way.end()]; !linked && id < way.end() {
				detours = append(detours, way)
			}
		}
	}
	slices.SortStableFunc(detours, func(a, b path) int { return len(a) - len(b) })
	for _, way := range detours {
		theirs := c[way.end()].Copies[table]
		inOneGroup := slices.ContainsFunc(c[way[0]].Copies[table], func(group string) bool { return slices.Contains(theirs, group) })
		planned := slices.ContainsFunc(p.paths, func(other path) bool { return other[0] == way[0] && other.end() == way.end() })
		if inOneGroup && joined.merge(way[0], way.end()) && !planned {
			p.paths = append(p.paths, way)
		}
	}
	for _, way := range detours {
		if joined.merge(way[0], way.end()) {
			p.problems = append(p.problems, fmt.Sprintf(
				"nodes %s and %s do not get each other's writes to table %s: they share no group for it, and %s, between them, only caches it; give that node strategy push",
				c[way[0]].Name, c[way.end()].Name, table, c[way[1]].Name))
		}
	}
}

// pathsToCopies has the shortest path from a node to each full copy of a table that it can
// reach directly, or through caches alone.
func (c topology) pathsToCopies(from wire.NodeID, table string) (found []path) {
	seen := map[wire.NodeID]bool{from: true}
	for todo := []path{{from}}; len(todo) > 0; todo = todo[1:] {
		at := todo[0].end()
		for _, next := range slices.Sorted(maps.Keys(c[at].Links)) {
			if seen[next] || !slices.Contains(c[at].Links[next], table) || !slices.Contains(c[next].Links[at], table) {
				continue
			}
			seen[next] = true
			if way := append(slices.Clip(todo[0]), next); c[next].Copies[table] != nil {
				found = append(found, way)
			} else {
				todo = append(todo, way)
			}
		}
	}
	return found
}

// components records which nodes are connected already (a union-find). Each node points
// towards the root of its set.
type components map[wire.NodeID]wire.NodeID

func (s components) root(id wire.NodeID) wire.NodeID {
	for s[id] != 0 {
		id = s[id]
	}
	return id
}

// merge connects two nodes, and reports whether they were apart until now.
func (s components) merge(a, b wire.NodeID) bool {
	a, b = s.root(a), s.root(b)
	if a != b {
		s[max(a, b)] = min(a, b)
	}
	return a != b
}
