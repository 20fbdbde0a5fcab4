package latency

import (
	"slices"
	"testing"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/cluster/overlay"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

func TestEstimates(t *testing.T) {
	type links = map[wire.NodeID]time.Duration
	for unit, wide := range map[time.Duration]bool{time.Millisecond: true, 10 * time.Microsecond: false} {
		m := &Map{wanted: make(chan struct{}, 1)}
		m.fit([]rpc.Reply[links]{
			{Node: rpc.Node{ID: 1}, Answer: links{2: 900 * unit}},
			{Node: rpc.Node{ID: 2}, Answer: links{1: 100 * unit, 3: 5 * unit}},
		})
		if got, known := m.Estimate(1, 3); !known || got < 90*unit || got > 110*unit || len(m.wanted) > 0 {
			t.Errorf("two hops of %s are estimated at %s, with %d surveys wanted", 105*unit, got, len(m.wanted))
		}
		if _, known := m.Coarse(1, 3); known != wide {
			t.Errorf("links of %s steer the overlay: %t", 100*unit, known)
		}
		if _, known := m.Estimate(1, 4); known || len(m.wanted) == 0 {
			t.Error("a new node did not call for a survey")
		}
	}
}

// The rings give each node three links at random. Coordinates from those alone must find many more of them one in their own region.
func TestCoordinatesChooseALinkNearby(t *testing.T) {
	const nodes, regions = 60, 5
	region := func(id overlay.ID) int { return int(id % regions) }
	var view overlay.View
	for id := range overlay.ID(nodes) {
		view.Members = append(view.Members, overlay.Member{ID: id + 1, Groups: []string{"g"}, Alive: true, Dialable: true})
	}
	survey := func() (replies []rpc.Reply[map[wire.NodeID]time.Duration], near int) {
		for _, view.Self = range view.Members {
			links, keep := map[wire.NodeID]time.Duration{}, overlay.Choose(view).Keep
			for _, to := range keep {
				apart := time.Duration(region(to) - region(view.Self.ID)).Abs()
				links[wire.NodeID(to)] = (2 + 50*apart) * time.Millisecond
			}
			if slices.ContainsFunc(keep, func(to overlay.ID) bool { return region(to) == region(view.Self.ID) }) {
				near++
			}
			replies = append(replies, rpc.Reply[map[wire.NodeID]time.Duration]{Node: rpc.Node{ID: wire.NodeID(view.Self.ID)}, Answer: links})
		}
		return replies, near
	}
	m := &Map{wanted: make(chan struct{}, 1)}
	replies, before := survey()
	m.fit(replies)
	view.Latency = func(a, b overlay.ID) (time.Duration, bool) { return m.Coarse(wire.NodeID(a), wire.NodeID(b)) }
	_, after := survey()
	t.Logf("of %d nodes, %d dial one in their region by chance, and %d with coordinates", nodes, before, after)
	if after < before+nodes/6 {
		t.Fail()
	}
}
