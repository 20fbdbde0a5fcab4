package core

// Pauses say what is not to replicate just now.
type Pauses struct {
	// Link reports whether the link to a peer is paused. No row of the user's then crosses it,
	// in either direction.
	Link func(peer string) bool
	// Table reports whether a table is paused, given its local name and its name in the
	// cluster. Neighbours then keep its changes until the pause ends.
	Table func(local, shared string) bool
}

// SetPauses must be called before Run.
func (c *Core) SetPauses(p Pauses) { c.pauses = p }

// ReviewPauses has the Pauses asked again. Call it whenever their answers may have changed.
func (c *Core) ReviewPauses() {
	if s, _ := c.current(); s != nil {
		s.post(func() {
			s.followed = nil
			s.replica.ReviewPauses()
		})
	}
}
