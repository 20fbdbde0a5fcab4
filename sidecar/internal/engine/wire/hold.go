package wire

import (
	"cmp"
	"slices"
	"time"
)

// Hold asks the receiver to hold changes back, by table. It replaces the last
// Hold, so a table that it leaves out is sent at once. It may precede the Catalog.
type Hold struct {
	Tables map[string]Tolerance `json:"tables,omitempty"`
}

// Changed lists the tables in which changes are held back from the receiver. It
// replaces the last list, and a Batch takes its tables off that.
type Changed struct {
	Tables []string `json:"tables,omitempty"`
}

func (*Hold) kind() kind    { return kindHold }
func (*Changed) kind() kind { return kindChanged }

// Tolerance says how much may be held back. A zero field sets no bound, so the
// zero Tolerance holds a table until it is asked for.
type Tolerance struct {
	// Versions counts writes to rows.
	Versions int           `json:"versions,omitempty"`
	Delay    time.Duration `json:"delay,omitempty"`
	Drift    []Drift       `json:"drift,omitempty"`
}

// Drift is how far the values of a column, by its name in the cluster, may be off.
type Drift struct {
	Column  string  `json:"column"`
	Amount  float64 `json:"amount"`
	Percent bool    `json:"percent,omitempty"`
}

// Bounded reports whether anything but a request ends the holding.
func (t Tolerance) Bounded() bool { return t.Versions > 0 || t.Delay > 0 || len(t.Drift) > 0 }

// transitMax is the most of a delay that is set aside for the way to the peer's table.
const transitMax = 500 * time.Millisecond

// HoldTime is how long a change may be held, and still arrive within Delay.
func (t Tolerance) HoldTime() time.Duration { return t.Delay - min(t.Delay/5, transitMax) }

// Equal reports whether two tolerances are the same.
func (t Tolerance) Equal(u Tolerance) bool {
	return t.Versions == u.Versions && t.Delay == u.Delay && slices.Equal(t.Drift, u.Drift)
}

// Meet returns the loosest tolerance that keeps both t and u.
func (t Tolerance) Meet(u Tolerance) Tolerance {
	t.Versions, t.Delay = tighter(t.Versions, u.Versions), tighter(t.Delay, u.Delay)
	t.Drift = slices.Clip(t.Drift)
	for _, d := range u.Drift {
		if !slices.Contains(t.Drift, d) {
			t.Drift = append(t.Drift, d)
		}
	}
	return t
}

func tighter[Bound int | time.Duration](a, b Bound) Bound {
	return min(cmp.Or(a, b), cmp.Or(b, a))
}

// Share is what each of n holders may hold so that together they keep t. Delay
// and drift do not add up across holders. ok is false if that leaves them nothing.
func (t Tolerance) Share(n int) (share Tolerance, ok bool) {
	if t.Versions == 0 || n <= 1 {
		return t, true
	}
	t.Versions /= n
	return t, t.Versions > 0
}
