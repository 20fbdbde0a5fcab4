package core

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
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
