package store

import (
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Deliveries knows whether this database may hold the only copy of a write, so that
// uninstalling can warn. A table is marked as unsent in the commit of its first such
// write. The mark is cleared later, so a crash can only leave it on for too long.
type Deliveries struct {
	store *Store
	// delivered has the tables that are still marked, though a peer has their writes.
	delivered map[*Table]bool
}

func (w *work) markUnsent(d *draft, dot version.Dot) {
	t := d.table
	if t.IsSystem() {
		return
	}
	t.lastOwn = dot
	if !d.state.Unsent {
		d.edit().Unsent = true
	}
	delete(w.store.deliveries.delivered, t)
}

// NotePeerHas is told what a peer has of a table.
func (dl *Deliveries) NotePeerHas(t *Table, theirs version.Vector) {
	if t.state.Unsent && theirs.Covers(t.lastOwn) && (t.lastOwn.Seq > 0 || theirs.CoversAll(t.vector)) {
		dl.delivered[t] = true
	}
}

// Pending reports whether Record has anything to do.
func (dl *Deliveries) Pending() bool { return len(dl.delivered) > 0 }

// Record leaves what NotePeerHas has learned for the next flush.
func (dl *Deliveries) Record() {
	for t := range dl.delivered {
		dl.store.saveTable(t, func(state *tableState) { state.Unsent = false })
	}
	clear(dl.delivered)
}

// Unsent names the tables with drained writes that no peer is known to hold.
// It needs no Refresh.
func (dl *Deliveries) Unsent() (names []string) {
	for _, t := range dl.store.userTablesKnown() {
		if t.state.Unsent && t.state.Captured && !dl.delivered[t] {
			names = append(names, t.state.Name)
		}
	}
	slices.Sort(names)
	return names
}
