package core

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/version"
	"github.com/rowcast/rowcast/sidecar/internal/wire"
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
// without waiting for the database.
func (c *Core) Neighbours() []*Peer {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.neighbours)
}

// Dial is what Serve knows of a connection that this node made.
type Dial struct {
	Address string
	// Up is told when the neighbour has answered.
	Up func(*Peer)
	// Accept may refuse whoever has answered, before any table is named to it.
	Accept func(*wire.Greeting) error
}

// HoldLinks makes links carry none of the user's rows for as long as held, which
// is given the neighbour's name, says so. Call it again whenever its answers change.
func (c *Core) HoldLinks(held func(peer string) bool) {
	c.held.Store(&held)
	if s, _ := c.current(); s != nil {
		s.post(s.ReviewHolds)
	}
}

func (c *Core) holdsLink(peer string) bool {
	held := c.held.Load()
	return held != nil && (*held)(peer)
}
