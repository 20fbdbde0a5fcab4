package progress

import (
	"fmt"
	"maps"
	"slices"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// cluster is what a Waiter has found out: each reachable node's Report, and the links between them.
type cluster struct {
	Survey[nodeState]
	waited api.Waited
}

func (s cluster) reports() map[wire.NodeID]*Reply[nodeState] {
	reports := make(map[wire.NodeID]*Reply[nodeState], len(s.Replies))
	for i := range s.Replies {
		reports[s.Replies[i].ID] = &s.Replies[i]
	}
	return reports
}

// settled fails unless both ends of every link agree on its tables.
func (s cluster) settled() error {
	reports := s.reports()
	for _, r := range s.Replies {
		if r.Err != nil {
			return fmt.Errorf("node %q: %w", r.Name, r.Err)
		}
		meeting := r.Detail.Meeting
		for id, tables := range r.Detail.Shares {
			meeting = meeting || reports[id] == nil || !slices.Equal(tables, reports[id].Detail.Shares[r.ID])
		}
		if meeting {
			return fmt.Errorf("node %q is still meeting a peer", r.Name)
		}
	}
	return nil
}

// flowing has the nodes that this one reaches by links that are not paused.
func (s cluster) flowing() map[wire.NodeID]bool {
	reports, found := s.reports(), map[wire.NodeID]bool{s.Replies[0].ID: true}
	for todo := []wire.NodeID{s.Replies[0].ID}; len(todo) > 0; todo = todo[1:] {
		for id := range reports[todo[0]].Detail.Shares {
			if !found[id] && !slices.Contains(reports[todo[0]].Detail.Paused, id) {
				found[id], todo = true, append(todo, id)
			}
		}
	}
	return found
}

// recovered fails while a node is looking for writes that its triggers missed, or has stalled.
func (s cluster) recovered() error {
	for _, r := range s.Replies {
		if r.Detail.Stalled != "" {
			return fmt.Errorf("on node %q, %s", r.Name, r.Detail.Stalled)
		}
		if r.Detail.Recovering != "" {
			return fmt.Errorf("node %q is still recovering table %q, whose triggers were lost", r.Name, r.Detail.Recovering)
		}
	}
	return nil
}

func (s cluster) hasCaches() bool {
	return slices.ContainsFunc(s.Replies, func(r Reply[nodeState]) bool { return r.Detail.Caches })
}

func (s cluster) sameLinks(other cluster) bool {
	return maps.EqualFunc(s.reports(), other.reports(), func(a, b *Reply[nodeState]) bool {
		return maps.EqualFunc(a.Detail.Shares, b.Detail.Shares, slices.Equal)
	})
}

// same reports whether every node still needs just what it did in an earlier survey.
func (s cluster) same(earlier cluster) bool {
	return s.sameLinks(earlier) && maps.EqualFunc(s.targets(), earlier.targets(), func(a, b version.Frontier) bool {
		return maps.EqualFunc(a, b, maps.Equal)
	})
}

// targets is what each node must come to have. For each table, the nodes fall into groups
// that are joined by links which carry it. A node must have all that anyone in its group has.
func (s cluster) targets() map[wire.NodeID]version.Frontier {
	reports, targets := s.reports(), map[wire.NodeID]version.Frontier{}
	neighbours := map[string]map[wire.NodeID][]wire.NodeID{}
	for id, r := range reports {
		targets[id] = version.Frontier{}
		for other, tables := range r.Detail.Shares {
			for _, table := range tables {
				if neighbours[table] == nil {
					neighbours[table] = map[wire.NodeID][]wire.NodeID{}
				}
				neighbours[table][id] = append(neighbours[table][id], other)
			}
		}
	}
	for table, links := range neighbours {
		visited := map[wire.NodeID]bool{}
		for start := range links {
			var group []wire.NodeID
			var all version.Vector
			for todo := []wire.NodeID{start}; len(todo) > 0; todo = todo[1:] {
				if id := todo[0]; !visited[id] {
					visited[id], group, todo = true, append(group, id), append(todo, links[id]...)
					all.Add(reports[id].Have[table].Dots()...)
				}
			}
			for _, id := range group {
				targets[id].Add(table, all.Dots()...)
			}
		}
	}
	return targets
}

// forwarded fails if a cache has writes for a full copy that does not exist. While a member is
// missing, that one may have it, and the wait names the member instead.
func (s cluster) forwarded() error {
	for _, r := range s.Replies {
		if r.Detail.Stranded != "" && len(s.waited.Unreached) == 0 {
			return fmt.Errorf("node %q has writes to table %q, which it only caches, and no node in its group has a full copy; give one strategy push",
				r.Name, r.Detail.Stranded)
		}
	}
	return nil
}
