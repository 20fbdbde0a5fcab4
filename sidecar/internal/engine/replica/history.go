package replica

import (
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// history remembers when this node gained each change, so that another node's vectors can be expressed
// as a lag in time and in rows. Older stretches are joined to keep it small.
type history struct{ stretches []stretch }

// stretch is what the node gained from start until the start of the next stretch.
type stretch struct {
	start  time.Duration
	gained version.Frontier
	rows   int64
}

const (
	stretchMin   = 250 * time.Millisecond
	stretchesMax = 64
)

func (h *history) add(now time.Duration, c *cut.Cut) {
	if n := len(h.stretches); n == 0 || now >= h.stretches[n-1].start+stretchMin {
		if n == stretchesMax {
			h.coarsen(now)
		}
		h.stretches = append(h.stretches, stretch{start: now, gained: version.Frontier{}})
	}
	last := &h.stretches[len(h.stretches)-1]
	for i := range c.Deltas {
		last.gained.Add(c.Deltas[i].Table, c.Deltas[i].Advance...)
		last.rows += int64(c.Deltas[i].Len())
	}
}

// coarsen joins the two adjacent stretches that together are shortest in proportion to their age.
func (h *history) coarsen(now time.Duration) {
	s, best := h.stretches, 0
	share := func(i int) float64 { return float64(s[i+2].start-s[i].start) / float64(now-s[i].start) }
	for i := 1; i+2 < len(s); i++ {
		if share(i) < share(best) {
			best = i
		}
	}
	s[best].gained.Merge(s[best+1].gained)
	s[best].rows += s[best+1].rows
	h.stretches = append(s[:best+1], s[best+2:]...)
}

// Lag is how far a node is behind this one. Both figures are upper bounds for
// what was gained since this node started, and leave out what it had before.
type Lag struct {
	Time time.Duration
	Rows int64
}

// Lag measures how far behind a node is whose vectors are have. It considers only the tables for which
// counts returns true.
func (r *Replica) Lag(now time.Duration, have version.Frontier, counts func(table string) bool) (lag Lag) {
	for _, s := range r.history.stretches {
		for table, gained := range s.gained {
			if counts(table) && !have[table].CoversAll(gained) {
				lag.Time = max(lag.Time, now-s.start)
				lag.Rows += s.rows
				break
			}
		}
	}
	return lag
}
