package store

import (
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// A table's state says whether this database may hold the only copy of a write,
// so that uninstalling can warn. The mark commits with the first such write and
// is cleared at leisure: a crash can only leave it on.

func (w *work) markUnsent(d *draft, dot version.Dot) {
	t := d.table
	if t.IsSystem() {
		return
	}
	if t.lastOwn = dot; !d.state.Unsent {
		d.edit().Unsent = true
	}
	delete(w.store.delivered, t)
}

// NotePeerHas is told what a peer has of a table.
func (s *Store) NotePeerHas(t *Table, theirs version.Vector) {
	if t.state.Unsent && theirs.Covers(t.lastOwn) && (t.lastOwn.Seq > 0 || theirs.CoversAll(t.vector)) {
		s.delivered[t] = true
	}
}

// HasDeliveries reports whether RecordDeliveries has anything to do.
func (s *Store) HasDeliveries() bool { return len(s.delivered) > 0 }

// RecordDeliveries leaves what NotePeerHas has learned for the next flush.
func (s *Store) RecordDeliveries() {
	for t := range s.delivered {
		s.saveTable(t, func(state *tableState) { state.Unsent = false })
	}
	clear(s.delivered)
}

// Unsent names the tables with drained writes that no peer is known to hold.
// It needs no Refresh.
func (s *Store) Unsent() (names []string) {
	for _, t := range s.userTablesKnown() {
		if t.state.Unsent && t.state.Captured && !s.delivered[t] {
			names = append(names, t.state.Name)
		}
	}
	slices.Sort(names)
	return names
}
