package store

import (
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Deliveries knows whether this database may have the only copy of a write, so that uninstalling
// can warn. A table is marked as unsent in the same commit as its first such write. The mark is
// cleared in a later commit, so a crash can only leave it on for too long.
type Deliveries struct {
	store *Store
	// delivered has the tables that are still marked, though a peer has their writes.
	delivered map[*Table]bool
}

// markUnsent notes a write of this node's that no peer has yet.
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
	// lastOwn is zero until the first write after a restart. Until then it is not known
	// which writes were unsent, so the peer must have all that this node has.
	if t.state.Unsent && theirs.Covers(t.lastOwn) && (t.lastOwn.Seq > 0 || theirs.CoversAll(t.vector)) {
		dl.delivered[t] = true
	}
}

// Pending reports whether Record has anything to do.
func (dl *Deliveries) Pending() bool { return len(dl.delivered) > 0 }

// Record clears the mark of the tables whose writes a peer has. The next flush stores that.
func (dl *Deliveries) Record() {
	for t := range dl.delivered {
		dl.store.saveTable(t, func(state *tableState) { state.Unsent = false })
	}
	clear(dl.delivered)
}

// Unsent names the tables with drained writes that no peer is known to have. It needs no Refresh.
func (dl *Deliveries) Unsent() (names []string) {
	for _, t := range dl.store.userTablesKnown() {
		if t.state.Unsent && t.state.Captured && !dl.delivered[t] {
			names = append(names, t.state.Name)
		}
	}
	slices.Sort(names)
	return names
}
