package store

import (
	"encoding/json"
	"maps"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/merge"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// A rebuild replaces a table with a copy of itself. A write that reaches the table
// after the copy was taken is missing from the new table, which then differs from
// the row's logged version. So does a row that the migration changed on purpose.
// This file decides when the two cannot be told apart, and then the logged version
// wins and the other goes to the conflict log.

// GapKind says how a table lost its triggers. The lower the number, the less can
// be known about its rows. The numbers are stored.
type GapKind int

const (
	// Rebuilt means that the table is a copy which may lack any write.
	Rebuilt GapKind = 0
	// RebuiltAtOnce means that no sign was seen of a write between the copy and the swap: the
	// sidecar was stopped, or the engine is SQLite, which has one writer at a time.
	RebuiltAtOnce GapKind = 1
	// InPlace means that the table is the same one, so it lacks no write.
	InPlace GapKind = 2
)

// gapKind judges a table whose triggers are found to be missing or changed.
func (sc *Schema) gapKind(t *Table, def *dbadapter.Table) GapKind {
	switch {
	case t.state.OID != 0 && def.OID == t.state.OID:
		return InPlace
	case t.state.OID == 0 && def.Number == t.number():
		// With no OID to go by, a table that still has some of its triggers is the same one.
		return InPlace
	case sc.copyWent:
		return Rebuilt
	case def.OID == 0, def.NewerThanLedger && !sc.refreshedOnce:
		return RebuiltAtOnce
	}
	return Rebuilt
}

// copyAgeMax is how long after its creation a table may still be the copy of a rebuild.
const copyAgeMax = 24 * time.Hour

// tableAges has each of the database's tables, with the time in seconds at which it was
// first seen. That is zero for those from before rowcast. It is stored as JSON.
type tableAges map[string]int64

// noteTables returns the ages of the present tables, and sets copyWent if a recently created one
// has gone. That is the sign of a rebuild in several transactions: the copy is created under a
// name of its own, and later takes the name of the table that it copied.
func (sc *Schema) noteTables(defs []*dbadapter.Table) tableAges {
	ages, now := make(tableAges, len(defs)), sc.store.opts.Now()
	for _, def := range defs {
		// JSON would change a name that is not UTF-8, which would then seem to have gone.
		name := string([]rune(def.Name))
		since, known := sc.tableAges[name]
		if !known && len(sc.tableAges) > 0 {
			since = now.Unix()
		}
		ages[name] = since
	}
	for name, since := range sc.tableAges {
		if _, stays := ages[name]; !stays && since > now.Add(-copyAgeMax).Unix() {
			sc.copyWent = true
		}
	}
	return ages
}

// saveTableAges ends a Refresh. The ages are stored, since a rebuild may span a restart.
func (sc *Schema) saveTableAges(ages tableAges) {
	if !maps.Equal(ages, sc.tableAges) {
		sc.store.pending[ledger.Prefix(ledger.TableNames, 0)], _ = json.Marshal(ages) // this type cannot fail
	}
	sc.tableAges, sc.copyWent, sc.refreshedOnce = ages, false, true
}

// suspicion is what may have become of a row in a rebuild.
type suspicion int

const (
	// notStale is a row that is as logged, or that differs only because it was written here.
	notStale suspicion = iota
	// writtenOverPeer is most likely a write made here too. It replaces another node's
	// version, which is logged in case the rebuild was from an old copy after all.
	writtenOverPeer
	// mayBeStale may be an older state of the row, or its absence, in the place of its logged version.
	mayBeStale
)

// suspicionOf says whether a rebuild may have set an entry's row back to an older state. purged
// may be nil, and then a row whose tombstone was purged goes unnoticed.
func (s *Store) suspicionOf(t *Table, e entry, purged purgedKeys) suspicion {
	kind := t.state.Gap.Kind
	switch {
	case !t.state.InCaptureGap || kind == InPlace || e.Parked:
		return notStale
	case e.IsBaseline():
		// A row may have been deleted, and its tombstone purged, since the copy was taken.
		if _, deleted := purged.find(e.key); kind == Rebuilt && (e.row == nil || deleted) {
			return mayBeStale
		}
		return notStale
	case t.integrity(&e) == Intact:
		return notStale
	case kind == Rebuilt || t.isEarlierState(e):
		return mayBeStale
	case e.Erased || s.isOwn(e.Origin):
		return notStale
	}
	return writtenOverPeer
}

// leaveOut notes a version that a peer is not sent, because a rebuild has changed its row. The
// peer's vector will cover the version all the same, so its writes will seem to have seen it.
func (w *work) leaveOut(t *Table, e *entry) error {
	w.Put(ledger.Key(ledger.LeftOut, t.number(), e.key), e.Version.Append(pack.Bytes(nil, e.key)))
	if t.state.Gap.Restoring || t.state.Gap.Kind != Rebuilt && !t.isEarlierState(*e) {
		return nil
	}
	now := e.versionedRow(t)
	now.Version = version.Version{Erased: e.row == nil}
	return w.logConflicts(t, []Conflict{lostVersion(t, e.key, e.Version, now)})
}

// HasRowsLeftOut reports whether a peer was not sent a version that recovery has yet to replace.
func (rp Repairs) HasRowsLeftOut(t *Table) (found bool, err error) {
	start := ledger.Prefix(ledger.LeftOut, t.number())
	err = rp.store.read(func(w *work) error {
		return w.Each(start, ledger.PrefixEnd(start), func(e dbadapter.Entry) (bool, error) {
			r := pack.NewReader(e.Value)
			key, leftOut := dbadapter.Key(r.Bytes()), version.Read(r)
			entries, err := w.entries(t, []dbadapter.Key{key})
			found = err == nil && entries[0].Version == leftOut
			return !found, err
		})
	})
	return found, err
}

// isOwn reports whether this node drew an origin, as far as can be told.
func (s *Store) isOwn(origin version.Origin) bool {
	return s.wroteUnder(origin) || origin.MayBe(s.node.Name)
}

// Refill puts back a peer's copies of the logged versions that a rebuild has undone.
// An erase with no dot stands for a tombstone that is purged.
func (rp Repairs) Refill(t *Table, rows []VersionedRow) error {
	return rp.storeAgain(t, rows, merge.FromRefill)
}

// RefillParked tries a peer's copies of parked rows, which may have gained columns there.
func (rp Repairs) RefillParked(t *Table, rows []VersionedRow) error {
	return rp.storeAgain(t, rows, merge.FromParked)
}

// storeAgain merges those of rows that are at the version which this node has already.
func (rp Repairs) storeAgain(t *Table, rows []VersionedRow, source merge.Source) error {
	keys := make([]dbadapter.Key, len(rows))
	for i, r := range rows {
		keys[i] = r.Key
	}
	return rp.store.transact(func() contention { return contention{t: keys} }, func(w *work) error {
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
		return (&applier{work: w, table: t, draft: w.draft(t), source: source}).run(&delta)
	})
}

// undoesRebuild reports whether an arrival is a logged version that is being put back.
func (m *applier) undoesRebuild(a *arrival) bool {
	return m.source == merge.FromRefill && !a.local.Parked
}

// logUndone records what a logged version has replaced. The row is also sent again,
// because a peer that caught up meanwhile was sent the stale row under that version.
func (m *applier) logUndone(a *arrival) {
	a.reissue = true
	if a.old == nil && m.table.state.Gap.Restoring {
		return // the status tells of these all at once
	}
	m.conflicts = append(m.conflicts, unloggedConflict(Unlogged, a.localRow(), a.remoteRow()))
}

// keepRebuiltRow lets the rebuild's row win, because the new table refuses the logged
// version: the migration changed the row to make it fit.
func (m *applier) keepRebuiltRow(a *arrival) {
	m.conflicts = append(m.conflicts, unloggedConflict(Unlogged, a.remoteRow(), a.localRow()))
	m.reissues = append(m.reissues, a.Key)
}
