package store

import (
	"encoding/json"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/cut"
	"github.com/rowcast/rowcast/sidecar/internal/version"
)

// A rebuild replaces a table with a copy of itself. A write that reaches the table
// after the copy was taken is missing from the new table, which then differs from
// the row's logged version. So does a row that the migration changed on purpose.
// This file decides when the two cannot be told apart, and then the logged version
// wins and the other goes to the conflict log.

// LossKind says how a table lost its triggers. The lower the number, the less can
// be known about its rows. The numbers are stored.
type LossKind int

const (
	// Rebuilt means that the table is a copy which may lack any write.
	Rebuilt LossKind = 0
	// RebuiltAtOnce means a SQLite rebuild of which no earlier step was seen. SQLite has one
	// writer at a time, so the copy has the application's own writes, but perhaps not the peers'.
	RebuiltAtOnce LossKind = 1
	// RebuiltWhileStopped is RebuiltAtOnce while the sidecar was stopped, when no row could arrive.
	RebuiltWhileStopped LossKind = 2
	// InPlace means that the table is the same one, so it lacks no write.
	InPlace LossKind = 3
)

// lossKind judges a table whose triggers are found to be missing or changed.
func (s *Store) lossKind(t *Table, def *dbadapter.Table) LossKind {
	switch {
	case t.state.OID != 0 && def.OID == t.state.OID:
		return InPlace
	case t.state.OID == 0 && def.Number == t.number():
		// With no OID to go by, a table that still has some of its triggers is the same one.
		return InPlace
	case def.OID != 0 || s.tableWent:
		return Rebuilt
	case !s.refreshedOnce:
		return RebuiltWhileStopped
	}
	return RebuiltAtOnce
}

// noteGoneTables watches for the mark of a rebuild in several transactions: the copy
// was there at the last Refresh, and has gone since, having taken the table's name.
func (s *Store) noteGoneTables(names []string) {
	for _, name := range s.tableNames {
		if _, stays := slices.BinarySearch(names, name); !stays {
			s.tableWent = true
		}
	}
}

// saveTableNames ends a Refresh. The names are stored, since a rebuild may span a restart.
func (s *Store) saveTableNames(names []string) {
	if !slices.Equal(names, s.tableNames) {
		s.pending[prefix(keyNames, 0)], _ = json.Marshal(names) // strings cannot fail
	}
	s.tableNames, s.tableWent, s.refreshedOnce = names, false, true
}

func sortedNames(defs []*dbadapter.Table) []string {
	names := make([]string, len(defs))
	for i, def := range defs {
		// JSON would change a name that is not UTF-8, which would then seem to have gone.
		names[i] = string([]rune(def.Name))
	}
	slices.Sort(names)
	return names
}

// mayBeStale reports whether a rebuild may have put an older state of a row, or no
// row, in the place of its logged version.
func (s *Store) mayBeStale(t *Table, e entry, cells rowCells, purged purgedKeys) bool {
	kind := t.state.Loss.Kind
	switch {
	case !t.state.Suspect || kind == InPlace || e.parked:
		return false
	case e.IsBaseline() && e.row != nil:
		// It may have been deleted, and its tombstone purged, since the copy was taken.
		return kind != RebuiltWhileStopped && purged.has(e.key)
	case e.IsBaseline():
		return kind == Rebuilt
	case t.trace(&e) == Intact:
		return false
	case kind == Rebuilt || !s.isOwn(e.Origin):
		return true
	}
	for _, cell := range cells {
		if !cell.Version.IsBaseline() && !s.isOwn(cell.Version.Origin) {
			return true // this node's version has a column that a peer wrote
		}
	}
	return false
}

// isOwn reports whether this node drew an origin, as far as can be told.
func (s *Store) isOwn(origin version.Origin) bool {
	return s.wroteUnder(origin) || origin.MayBe(s.node.Name)
}

// Refill puts back a peer's copies of the logged versions that a rebuild has undone.
// An erase with no dot stands for a tombstone that is purged.
func (s *Store) Refill(t *Table, rows []Side) error { return s.storeAgain(t, rows, true) }

// RefillParked tries a peer's copies of parked rows, which may have gained columns there.
func (s *Store) RefillParked(t *Table, rows []Side) error { return s.storeAgain(t, rows, false) }

// storeAgain merges those of rows that are at the version which this node has already.
func (s *Store) storeAgain(t *Table, rows []Side, refill bool) error {
	keys := make([]dbadapter.Key, len(rows))
	for i, r := range rows {
		keys[i] = r.Key
	}
	return s.transact(func() contention { return contention{t: keys} }, func(w *work) error {
		entries, err := w.entries(t, keys)
		if err != nil {
			return err
		}
		var delta cut.Delta
		for i, r := range rows {
			if entries[i].Version == r.Version || entries[i].IsBaseline() && r.Version.IsBaseline() {
				delta.Add(r.Layout, r.Record)
			}
		}
		return (&merge{work: w, table: t, draft: w.draft(t), retry: true, refill: refill}).run(&delta)
	})
}

// undoesRebuild reports whether an arrival is a logged version that is being put back.
func (m *merge) undoesRebuild(a *arrival) bool { return m.refill && !a.local.parked }

// logUndone records what a logged version has replaced. The row is also sent again,
// because a peer that caught up meanwhile was sent the stale row under that version.
func (m *merge) logUndone(a *arrival) {
	a.reissue = true
	if a.old == nil && m.table.state.Loss.Restoring {
		return // the status tells of these all at once
	}
	m.conflicts = append(m.conflicts, unloggedConflict(Unlogged, a.localSide(), a.side()))
}

// keepRebuiltRow lets the rebuild's row win, because the new table refuses the logged
// version: the migration changed the row to make it fit.
func (m *merge) keepRebuiltRow(a *arrival) {
	m.conflicts = append(m.conflicts, unloggedConflict(Unlogged, a.side(), a.localSide()))
	m.reissues = append(m.reissues, a.Key)
}
