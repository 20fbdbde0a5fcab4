package core

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// Watch runs f as Do does: in each new session, and whenever a system table has
// changed. It returns when ctx ends.
func (c *Core) Watch(ctx context.Context, table string, f func(*Session) error) {
	for ctx.Err() == nil {
		changed := c.Changed()
		var seen version.Vector
		ran := false
		err := c.Await(ctx, func(s *Session) (bool, error) {
			now := s.Store().Table(table).Vector()
			if ran && maps.Equal(now, seen) {
				return false, nil
			}
			now = maps.Clone(now)
			err := f(s)
			seen, ran = now, err == nil
			return false, err
		})
		if ctx.Err() == nil && !errors.Is(err, ErrUnavailable) {
			c.Logger.Debug("follow a system table", "table", table, "error", err)
		}
		select {
		case <-ctx.Done():
		case <-changed:
		case <-time.After(reopenDelayMax):
		}
	}
}

// Neighbours lists the connections on which both ends have accepted each other,
// but for tunnels. It does not wait for the database.
func (c *Core) Neighbours() []*Peer {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.neighbours)
}

// Dial is what Serve knows of a connection that this node made.
type Dial struct {
	Address string
	// Accept may refuse whoever has answered, before any table is named to it.
	Accept func(wire.NodeID, *wire.Greeting) error
}

// Pauses say what does not replicate just now.
type Pauses struct {
	// Link keeps the user's rows off the link to a peer, both ways.
	Link func(peer string) bool
	// Table has a table's changes held back from this node, given its two names.
	Table func(local, shared string) bool
}

// SetPauses comes before Run.
func (c *Core) SetPauses(h Pauses) { c.pauses = h }

// ReviewPauses must follow a change in the answers of the Pauses.
func (c *Core) ReviewPauses() {
	if s, _ := c.current(); s != nil {
		s.post(func() {
			s.followed = nil
			s.replica.ReviewPauses()
		})
	}
}
