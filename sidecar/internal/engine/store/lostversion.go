package store

import (
	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// This file gets a version into the conflict log when a rebuild has taken its values.
//
// A node's vector says that it has seen a version, so its peers trust it to log that version if it
// loses. After a rebuild the node may no longer have the version's values. It then logs an entry
// without them. The entry travels with whatever replaces the version, so a peer that still has the
// values reads the entry before it overwrites them, and puts a whole entry in its place.

// lostVersion is the entry for a version whose values a rebuild has taken.
func lostVersion(t *Table, key dbadapter.Key, lost version.Version, winner VersionedRow) Conflict {
	return Conflict{Kind: LostInRebuild, Loser: VersionedRow{t.layout, cut.Record{Key: key, Version: lost}}, Winner: winner}
}

// hasLostValues reports whether a rebuild has changed or removed the row of a live version.
func (s *Store) hasLostValues(t *Table, e entry) bool {
	return t.state.InCaptureGap && !e.Erased && t.integrity(&e) == Altered && s.suspicionOf(t, e, nil) != notStale
}

// logVersionsWrittenOver logs the versions that the application may have overwritten without
// seeing them.
//
// Suppose that a migration copies the table, a peer's update then arrives, and the copy replaces
// the table. The application now reads the stale row and writes it. Its write replaces the peer's
// version as if it had seen it, so no merge would log a conflict.
func (w *work) logVersionsWrittenOver(f changedRows) error {
	t := f.table
	if !t.state.InCaptureGap || t.state.Gap.Kind != Rebuilt {
		return nil
	}
	entries, err := w.entries(t, keysOf(f.changes))
	if err != nil {
		return err
	}
	var lost []Conflict
	for i, e := range entries {
		hadRow := !e.IsBaseline() && !e.Erased && !e.Parked
		if hadRow && t.state.Gap.Before.Covers(e.Dot()) && len(t.replacedBeforeGap[rowID(t, e.key)]) > 0 {
			written := cut.Record{Key: e.key, Version: version.Version{Stamp: f.changes[i].Time, Erased: f.rows[i] == nil}, Row: f.rows[i]}
			lost = append(lost, lostVersion(t, e.key, e.Version, VersionedRow{t.layout, written}))
		}
	}
	return w.logConflicts(t, lost)
}

// foundVersion is an entry without values, and the whole entry that takes its place.
type foundVersion struct {
	table *Table
	id    string
	whole Conflict
}

// findLostVersions looks in an arriving cut for entries whose values this node still has.
// It must come before the cut's rows replace them.
func (w *work) findLostVersions(c *cut.Cut) (found []foundVersion, err error) {
	for _, delta := range c.Deltas {
		log := w.store.byName[delta.Table]
		if log.parent == nil || log.parent.def == nil {
			continue
		}
		for _, section := range delta.Sections {
			for _, record := range section.Records {
				if record.Version.Erased || log.vector.Covers(record.Version.Dot()) {
					continue
				}
				conflict, err := DecodeConflict(record.Row)
				if err != nil || conflict.Kind != LostInRebuild {
					continue
				}
				found, err = w.appendIfHere(found, log.parent, conflict)
				if err != nil {
					return nil, err
				}
			}
		}
	}
	return found, nil
}

// appendIfHere adds a whole entry for a lost version, if this node's row is at that version and is
// not known to have been altered.
func (w *work) appendIfHere(found []foundVersion, t *Table, lost Conflict) ([]foundVersion, error) {
	keys := []dbadapter.Key{lost.Loser.Key}
	if !dbadapter.Row(keys[0]).Holds(len(t.def.Key)) {
		return found, nil
	}
	entries, err := w.entries(t, keys)
	if err != nil || entries[0].Version != lost.Loser.Version || entries[0].Parked {
		return found, err
	}
	rows, err := w.rows(t, keys)
	e := entries[0]
	e.row = rows[0]
	if err != nil || t.integrity(&e) == Altered {
		return found, err
	}
	return append(found, foundVersion{t, lost.ID, Conflict{Kind: Concurrent, Loser: e.versionedRow(t), Winner: lost.Winner}}), nil
}

// logFoundVersions replaces the entries without values by the whole ones. It must come after the
// cut's own entries are stored.
func (w *work) logFoundVersions(found []foundVersion) error {
	for _, f := range found {
		if err := w.putItems(f.table.conflicts, []Item{{Key: f.id}}); err != nil {
			return err
		}
		if err := w.logConflicts(f.table, []Conflict{f.whole}); err != nil {
			return err
		}
	}
	return nil
}
