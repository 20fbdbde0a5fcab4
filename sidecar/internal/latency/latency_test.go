package latency

import (
	"testing"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/mesh"
	"github.com/rowcast/rowcast/sidecar/internal/wire"
)

func TestEstimates(t *testing.T) {
	type links = map[wire.NodeID]time.Duration
	for unit, wide := range map[time.Duration]bool{time.Millisecond: true, 10 * time.Microsecond: false} {
		m := &Map{wanted: make(chan struct{}, 1)}
		m.fit([]mesh.Reply[links]{
			{Node: mesh.Node{ID: 1}, Answer: links{2: 900 * unit}},
			{Node: mesh.Node{ID: 2}, Answer: links{1: 100 * unit, 3: 5 * unit}},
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
