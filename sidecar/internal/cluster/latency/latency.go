// Package latency estimates the round trip between any two nodes. It gathers the
// round trips that members have measured on their links, and fits coordinates to
// them all. It does so only when it is asked about a node that it does not know,
// or what it knows is old.
package latency

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/cluster/placement"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

const linksMethod rpc.Method[struct{}, map[wire.NodeID]time.Duration] = "latency.links"

const (
	// ageMax is how long coordinates are used before they are fitted again.
	ageMax = time.Hour
	// settleTime lets new links measure themselves, and spaces the surveys.
	settleTime = 5 * time.Second
	// grain is the least difference that makes one link better than another.
	grain = 10 * time.Millisecond
)

// Map keeps every reachable node's coordinates. It is safe for concurrent use.
type Map struct {
	mesh   *rpc.Mesh
	wanted chan struct{}

	mu       sync.Mutex
	points   map[wire.NodeID]placement.Point
	fittedAt time.Time
	// wide says that many links are much slower than grain, so that latency is worth choosing links
	// by.
	wide bool
}

// New returns a map for Run to keep.
func New(c *core.Core) *Map {
	linksMethod.Handle(c.Mesh, func(context.Context, rpc.Node, struct{}) (map[wire.NodeID]time.Duration, error) {
		links := map[wire.NodeID]time.Duration{}
		for _, p := range c.Neighbours() {
			if rtt := p.Counters().RTT; rtt > 0 {
				links[p.ID] = rtt
			}
		}
		return links, nil
	})
	return &Map{mesh: c.Mesh, wanted: make(chan struct{}, 1)}
}

// Points returns the coordinates of some nodes, if it knows them all; else it soon
// will, of those that can be reached. Only the points of one call can be compared.
func (m *Map) Points(nodes ...wire.NodeID) (points []placement.Point, known bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, id := range nodes {
		if p, ok := m.points[id]; ok {
			points = append(points, p)
		}
	}
	known = len(points) == len(nodes)
	if !known || time.Since(m.fittedAt) > ageMax {
		select {
		case m.wanted <- struct{}{}:
		default:
		}
	}
	if !known {
		return nil, false
	}
	return points, true
}

// Estimate is the round trip between two nodes. It never waits.
func (m *Map) Estimate(a, b wire.NodeID) (estimate time.Duration, known bool) {
	points, known := m.Points(a, b)
	if !known {
		return 0, false
	}
	return placement.Estimate(points[0], points[1]), true
}

// Coarse is Estimate for choosing links, which must not follow noise. It rounds,
// and knows nothing where all nodes are near each other.
func (m *Map) Coarse(a, b wire.NodeID) (estimate time.Duration, known bool) {
	estimate, known = m.Estimate(a, b)
	m.mu.Lock()
	defer m.mu.Unlock()
	return estimate.Round(grain), known && m.wide
}

// Run surveys the cluster on demand, until ctx ends.
func (m *Map) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-m.wanted:
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(settleTime):
		}
		replies, _, err := linksMethod.Broadcast(ctx, m.mesh, struct{}{})
		if err == nil {
			m.fit(replies)
		}
		select {
		case <-m.wanted: // this survey has answered it
		default:
		}
	}
}

func (m *Map) fit(replies []rpc.Reply[map[wire.NodeID]time.Duration]) {
	// A busy node only ever lengthens a round trip, so the lesser of its two ends counts.
	trips := map[[2]wire.NodeID]time.Duration{}
	for _, r := range replies {
		for peer, rtt := range r.Answer {
			link := [2]wire.NodeID{min(r.ID, peer), max(r.ID, peer)}
			if other, ok := trips[link]; peer != r.ID && (!ok || rtt < other) {
				trips[link] = rtt
			}
		}
	}
	index, long := map[wire.NodeID]int{}, 0
	var measured []placement.Measurement
	// In a fixed order, the same round trips give the same points.
	for _, link := range slices.SortedFunc(maps.Keys(trips), func(a, b [2]wire.NodeID) int { return slices.Compare(a[:], b[:]) }) {
		for _, id := range link {
			if _, ok := index[id]; !ok {
				index[id] = len(index)
			}
		}
		measured = append(measured, placement.Measurement{A: index[link[0]], B: index[link[1]], RoundTrip: trips[link]})
		if trips[link] > 2*grain {
			long++
		}
	}
	fitted, points := placement.Embed(len(index), measured), map[wire.NodeID]placement.Point{}
	for id, i := range index {
		points[id] = fitted[i]
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.points, m.fittedAt, m.wide = points, time.Now(), 4*long > len(measured)
}
