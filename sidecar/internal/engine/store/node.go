package store

import (
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// nodeState is what the ledger records of the node itself. It is stored as JSON.
type nodeState struct {
	// ID tells this database's copies of tables from those of others.
	ID         uint64 `json:"id"`
	Name       string `json:"name"`
	NextNumber uint32 `json:"next_number"`
	// Joining is set from the creation of the cluster's tables until the node knows what they
	// should contain.
	Joining bool `json:"joining,omitempty"`
	// Origins are the node's last few, the newest first.
	Origins [8]version.Origin `json:"origins"`
}

// saveNode changes the node's state. The next flush stores it.
func (s *Store) saveNode(node nodeState) {
	if node != s.node {
		s.node = node
		s.pending[ledger.Prefix(ledger.Node, 0)] = encodeState(node)
	}
}

// drawOrigin returns an origin that no vector here has.
func (s *Store) drawOrigin() version.Origin {
	for {
		origin, used := version.NewOrigin(s.node.Name, s.opts.Random()), false
		for _, t := range s.known {
			used = used || t.vector[origin] != 0 || t.vector.Covers(origin.Baseline())
		}
		if !used {
			return origin
		}
	}
}

// newOrigin makes the node write under a new origin from now on, with a sequence that starts
// again.
func (s *Store) newOrigin() {
	s.last = version.Dot{Origin: s.drawOrigin()}
	s.lastWhole = s.last
	node := s.node
	copy(node.Origins[1:], node.Origins[:])
	node.Origins[0] = s.last.Origin
	s.saveNode(node)
}

// wroteUnder reports whether an origin is known to have been this node's.
func (s *Store) wroteUnder(o version.Origin) bool { return slices.Contains(s.node.Origins[:], o) }

// Name is the node's name.
func (s *Store) Name() string { return s.node.Name }

// ID identifies the database. A copy of the database, such as a restored backup, has the same ID.
func (s *Store) ID() uint64 { return s.node.ID }
