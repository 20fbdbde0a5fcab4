package wire

import (
	"cmp"
	"slices"
	"time"
)

// This file has the messages of lazy tables, and the arithmetic of tolerances.

// Hold asks its receiver to hold back changes to some tables. It replaces the last Hold, so the
// changes to a table that it leaves out are sent at once. It may arrive before the Catalog.
type Hold struct {
	Tables map[string]Tolerance `json:"tables,omitempty"`
}

// Changed lists the tables in which changes are being held back from the receiver. It replaces the
// last list. A Batch also takes its tables off the list, without another Changed.
type Changed struct {
	Tables []string `json:"tables,omitempty"`
}

func (*Hold) kind() kind    { return kindHold }
func (*Changed) kind() kind { return kindChanged }

// Tolerance says how much may be held back. A zero field sets no bound, so the
// zero Tolerance holds a table until it is asked for.
type Tolerance struct {
	// Versions is how many writes to rows may be held back.
	Versions int `json:"versions,omitempty"`
	// Delay is how long after a write it must have arrived.
	Delay time.Duration `json:"delay,omitempty"`
	// Drift bounds how far the numbers in some columns may be from the true ones.
	Drift []Drift `json:"drift,omitempty"`
}

// Drift is how far the values of a column, by its name in the cluster, may be off.
type Drift struct {
	Column  string  `json:"column"`
	Amount  float64 `json:"amount"`
	Percent bool    `json:"percent,omitempty"`
}

// Bounded reports whether the tolerance sets any bound. If not, changes are sent only on request.
func (t Tolerance) Bounded() bool { return t.Versions > 0 || t.Delay > 0 || len(t.Drift) > 0 }

// transitMax is the most of a Delay that is set aside for sending a change and applying it.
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

// tighter returns the lesser of two bounds, where zero means no bound.
func tighter[Bound int | time.Duration](a, b Bound) Bound {
	return min(cmp.Or(a, b), cmp.Or(b, a))
}

// Share returns what each of n nodes may hold back so that together they stay within t. Only Versions
// is divided, since delay and drift do not add up across those nodes. ok is false if that leaves them
// no versions at all.
func (t Tolerance) Share(n int) (share Tolerance, ok bool) {
	if t.Versions == 0 || n <= 1 {
		return t, true
	}
	t.Versions /= n
	return t, t.Versions > 0
}
