package progress

import (
	"fmt"
	"maps"
	"slices"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// survey is the reports of all the nodes that can be reached.
type survey struct {
	replies []rpc.Reply[report]
	waited  api.Waited
}

func (s survey) reports() map[wire.NodeID]*report {
	reports := make(map[wire.NodeID]*report, len(s.replies))
	for i := range s.replies {
		reports[s.replies[i].ID] = &s.replies[i].Answer
	}
	return reports
}

// settled fails unless both ends of every link agree on its tables.
func (s survey) settled() error {
	reports := s.reports()
	for _, r := range s.replies {
		if r.Err != nil {
			return fmt.Errorf("node %q: %w", r.Name, r.Err)
		}
		meeting := r.Answer.Meeting
		for id, tables := range r.Answer.Shares {
			meeting = meeting || reports[id] == nil || !slices.Equal(tables, reports[id].Shares[r.ID])
		}
		if meeting {
			return fmt.Errorf("node %q is still meeting a peer", r.Name)
		}
	}
	return nil
}

// flowing has the nodes that this one reaches by links that are not paused.
func (s survey) flowing() map[wire.NodeID]bool {
	reports, found := s.reports(), map[wire.NodeID]bool{s.replies[0].ID: true}
	for todo := []wire.NodeID{s.replies[0].ID}; len(todo) > 0; todo = todo[1:] {
		for id := range reports[todo[0]].Shares {
			if !found[id] && !slices.Contains(reports[todo[0]].Paused, id) {
				found[id], todo = true, append(todo, id)
			}
		}
	}
	return found
}

// recovered fails while a node is looking for writes that its triggers missed, or has stalled.
func (s survey) recovered() error {
	for _, r := range s.replies {
		if r.Answer.Stalled != "" {
			return fmt.Errorf("on node %q, %s", r.Name, r.Answer.Stalled)
		}
		if r.Answer.Recovering != "" {
			return fmt.Errorf("node %q is still recovering table %q, whose triggers were lost", r.Name, r.Answer.Recovering)
		}
	}
	return nil
}

func (s survey) hasCaches() bool {
	return slices.ContainsFunc(s.replies, func(r rpc.Reply[report]) bool { return r.Answer.Caches })
}

func (s survey) sameLinks(other survey) bool {
	return maps.EqualFunc(s.reports(), other.reports(), func(a, b *report) bool { return maps.EqualFunc(a.Shares, b.Shares, slices.Equal) })
}

// same reports whether every node still needs just what it did in an earlier survey.
func (s survey) same(earlier survey) bool {
	return s.sameLinks(earlier) && maps.EqualFunc(s.targets(), earlier.targets(), func(a, b version.Frontier) bool {
		return maps.EqualFunc(a, b, maps.Equal)
	})
}

// targets is what each node must come to have: of each table, all that the nodes
// have from which there is a way along links that carry it.
func (s survey) targets() map[wire.NodeID]version.Frontier {
	reports, targets := s.reports(), map[wire.NodeID]version.Frontier{}
	neighbours := map[string]map[wire.NodeID][]wire.NodeID{}
	for id, r := range reports {
		targets[id] = version.Frontier{}
		for other, tables := range r.Shares {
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

// handedOver fails if a cache has writes for a full copy that does not exist. While a member is
// missing, that one may have it, and the wait names the member instead.
func (s survey) handedOver() error {
	for _, r := range s.replies {
		if r.Answer.Stranded != "" && len(s.waited.Unreached) == 0 {
			return fmt.Errorf("node %q has writes to table %q, which it only caches, and no node in its group has a full copy; give one strategy push",
				r.Name, r.Answer.Stranded)
		}
	}
	return nil
}
