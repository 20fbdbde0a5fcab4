package store

import (
	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/merge"
)

// This file stands between the database and package merge: it gathers the facts about
// each arrival, and notes what the decision calls for. write.go then stores the rows.

// decide runs the merge rules on each arrival.
func (m *applier) decide(arrivals []arrival) error {
	t := m.table
	var parkedKeys, versionedKeys []dbadapter.Key
	for i := range arrivals {
		if a := &arrivals[i]; a.local.Parked {
			parkedKeys = append(parkedKeys, a.Key)
		} else if t.policy.ColumnVersions && a.old != nil {
			versionedKeys = append(versionedKeys, a.Key)
		}
	}
	parked, err := m.keptRows(ledger.Parked, t, parkedKeys)
	if err != nil {
		return err
	}
	versions, err := m.columnVersions(t, versionedKeys)
	if err != nil {
		return err
	}
	for i := range arrivals {
		a := &arrivals[i]
		local := a.localRow()
		if kept, ok := parked[a.Key]; ok {
			local.Layout, local.Row = kept.Layout, kept.Row
		}
		facts, err := m.gatherFacts(a, local)
		if err != nil {
			return err
		}
		if t.policy.ComparesColumns() && !a.Version.Erased {
			m.prepare(a)
			facts.Columns = m.pairColumns(a, versions[a.Key])
		}
		decision := merge.Decide(&facts, t.policy)
		m.carryOut(a, local, facts.Columns, &decision)
	}
	return nil
}

// versionFacts returns the facts that need no read of the database.
func (m *applier) versionFacts(a *arrival) merge.Facts {
	state := &m.draft.state
	return merge.Facts{
		Source: m.source,
		Local:  merge.Row{Version: a.local.Version},
		Remote: merge.Row{Version: a.Version},
		Purge: merge.Purge{
			Floor: state.PurgeFloor, UnlistedUpTo: state.UnlistedUpTo,
			MissedUpTo: m.missedPurge.Floor, SenderRestored: m.missedPurge.Restored,
		},
	}
}

// gatherFacts finds all the facts but Facts.Columns. local is the table's row, or the parked one
// that replaces it.
func (m *applier) gatherFacts(a *arrival, local VersionedRow) (merge.Facts, error) {
	t, f := m.table, m.versionFacts(a)
	f.System = t.IsSystem()
	f.RemoteLacksColumns, f.LeavesOldValues = !a.columnMap.complete(), a.leavesOldValues()
	f.Local.SeenByOther = m.senderSaw(a.local.Version) || m.overwrote(a)
	switch {
	case a.local.Parked:
		f.LocalState = merge.Parked
	case a.old == nil && (a.oldIsRead || a.local.IsBaseline()):
		f.LocalState = merge.NoRow
	}
	if a.Version.IsBaseline() && m.source == merge.FromPeer {
		f.Remote.SeenByOther = m.saw(a.Version)
		if a.local.IsBaseline() && local.Row != nil {
			f.Local.Hash, f.Remote.Hash = comparableHashes(t, local, a.remoteRow())
		}
	}
	if f.NeedsPurgedKey() {
		purged, err := m.purgedKeys(t)
		if err != nil {
			return f, err
		}
		f.Purge.DeletedAt, _ = purged.find(a.Key)
	}
	if t.state.InCaptureGap {
		f.Unlogged.InCaptureGap = true
		f.Unlogged.ValuesLost = m.store.hasLostValues(t, entry{key: a.Key, Slot: a.local, row: a.old})
	}
	if a.old != nil && m.mayReplaceUnloggedWrite(a, &f) && appendIfDifferent(nil, t, local, a.remoteRow()) != nil {
		f.Unlogged.Evidence = evidenceOf(t.observe(entry{Slot: a.local, row: a.old}, nil, nil).Integrity)
	}
	return f, nil
}

// mayReplaceUnloggedWrite reports whether there is cause to check the local row against its version.
func (m *applier) mayReplaceUnloggedWrite(a *arrival, f *merge.Facts) bool {
	if m.isRepeat() || a.local.Parked || a.Version.IsBaseline() || m.table.IsSystem() {
		return false
	}
	return m.table.state.InCaptureGap || f.IsReissue()
}

func evidenceOf(integrity Integrity) merge.Evidence {
	switch integrity {
	case Altered:
		return merge.Changed
	case Unknown:
		return merge.CannotTell
	}
	return merge.NoEvidence
}

// pairColumns sets the two rows side by side. It returns nil if they can only be decided whole.
func (m *applier) pairColumns(a *arrival, local columnVersions) []merge.Column {
	if a.old == nil || a.local.Parked || a.problem != nil || a.Version == a.local.Version || a.Version.IsBaseline() {
		return nil
	}
	t, remote := m.table, a.remoteColumnVersions()
	columns := make([]merge.Column, len(t.layout.Columns))
	for i, value := range a.old.Values(nil) {
		column := &t.layout.Columns[i]
		mine, known := local.of(column)
		if local == nil {
			mine.Version = a.local.Version
		}
		if !known {
			mine.Hash = columnHash(value, column)
		}
		columns[i] = merge.Column{
			Name:          column.Name,
			Local:         merge.Cell{Value: value, Hash: mine.Hash, Version: mine.Version, SeenByOther: m.senderSaw(mine.Version)},
			LocalUnlogged: t.state.InCaptureGap && mine.Hash != columnHash(value, column),
		}
	}
	for n, value := range a.converted.Values(nil) {
		c := &columns[a.columnMap.columns[n]]
		theirs := remote[c.Name]
		c.Sent, c.Remote = true, merge.Cell{Value: value, Hash: theirs.Hash, Version: theirs.Version, SeenByOther: m.saw(theirs.Version)}
	}
	return columns
}

// carryOut notes what a decision calls for. Nothing is written until the whole chunk is decided.
func (m *applier) carryOut(a *arrival, local VersionedRow, columns []merge.Column, d *merge.Decision) {
	if d.Outcome == merge.KeepDeleted {
		m.keepDeleted(a, d.DeletedAt)
		return
	}
	if d.RemoteIsLater {
		m.noteNewVersion(a)
	}
	m.noteRelay(a, d.RemoteIsLater)
	if d.Log != 0 {
		m.logLosers(a, local, d)
	}
	a.wins, a.reissue = d.Outcome != merge.KeepLocal, d.Reissue
	switch {
	case d.Outcome == merge.Combine:
		a.keepLocal = !d.RemoteIsLater
		a.combine(columns, d.Sides)
	case a.wins && !a.Version.Erased && !m.table.policy.ComparesColumns():
		m.prepare(a)
	}
}

// combine makes the arrival's row the one with each column from the side that was chosen.
func (a *arrival) combine(columns []merge.Column, sides []merge.Side) {
	a.columnVersions = columnVersions{}
	for i, c := range columns {
		kept := c.Local
		if sides[i] == merge.Remote {
			kept = c.Remote
		}
		a.columnVersions[c.Name] = columnVersion{Version: kept.Version, Hash: kept.Hash}
	}
	// A value that means the same stays as this database spells it.
	a.fillFromOld(func(i int, _ dbadapter.Value) bool {
		return sides[i] == merge.Remote && (columns[i].LocalUnlogged || columns[i].Local.Hash != columns[i].Remote.Hash)
	})
}

// noteNewVersion updates the table's state for an arrival that becomes its row's version.
func (m *applier) noteNewVersion(a *arrival) {
	state := &m.draft.state
	if a.Version.IsBaseline() && len(state.GivenUp) > 0 {
		// More rows have come of a baseline that was given up, so the rest is worth waiting for again.
		m.draft.edit().Baselines = state.Baselines.Join(m.senderBaselines)
	}
	if !m.isRepeat() && !a.Version.Erased && a.Version.Stamp <= state.PurgeFloor {
		m.draft.purgeCheckDue = true
	}
}

// logLosers notes the entries for the conflict log that a decision asks for.
func (m *applier) logLosers(a *arrival, local VersionedRow, d *merge.Decision) {
	t, remote := m.table, a.remoteRow()
	if d.Log.Has(merge.LogRepaired) {
		m.conflicts = append(m.conflicts, unloggedConflict(Repaired, local, remote))
	}
	if d.Log.Has(merge.LogUnlogged) {
		m.conflicts = append(m.conflicts, unloggedConflict(Unlogged, local, remote))
	}
	if d.Log.Has(merge.LogIfUnlogged) {
		m.keepReplacedRow(t, local, remote)
	}
	if d.Log.Has(merge.LogLostVersion) {
		m.conflicts = append(m.conflicts, lostVersion(t, a.Key, a.local.Version, remote))
	}
	logLoser := func(loser, winner VersionedRow) {
		if d.Sides != nil { // the columns were compared, so a value is known to be lost
			m.conflicts = append(m.conflicts, newConflict(loser, winner))
		} else {
			m.conflicts = appendIfDifferent(m.conflicts, t, loser, winner)
		}
	}
	if d.Log.Has(merge.LogLocal) {
		logLoser(local, remote)
	}
	if d.Log.Has(merge.LogRemote) {
		logLoser(remote, local)
	}
}
