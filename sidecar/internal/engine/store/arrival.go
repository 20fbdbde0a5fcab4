package store

import (
	"fmt"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/merge"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// This file is the first step in applying a row: it finds what this node has under the row's key,
// and converts the row's values for this database.

// arrival is one record on its way into the table.
type arrival struct {
	*cut.Record
	columnMap *columnMap

	// What this node has under the key. old is the table's row, if it has one and oldIsRead.
	at        ledger.Place
	local     ledger.Slot
	old       dbadapter.Row
	oldIsRead bool

	// What was decided. keepLocal says that the row is stored under the local version, until it is reissued.
	wins, reissue, keepLocal bool

	// converted has the values to store: for the columns of columnMap or, once whole is set, for all.
	converted      dbadapter.Row
	whole          bool
	columnVersions columnVersions

	// problem is why the row cannot be stored. claimants are the rows that have one of its unique
	// values, and noPartition says that the table has no partition for it.
	problem     error
	claimants   []dbadapter.Key
	noPartition bool
}

func (a *arrival) remoteRow() VersionedRow { return VersionedRow{a.columnMap.layout, *a.Record} }

// localRow is the table's row at the version that the ledger has for it.
func (a *arrival) localRow() VersionedRow {
	return VersionedRow{a.columnMap.table.layout, cut.Record{Key: a.Key, Version: a.local.Version, Row: a.old}}
}

// fillFromOld makes a.converted a whole row of the table. A column keeps its old value if the
// record lacks it, or if take returns false for it.
func (a *arrival) fillFromOld(take func(column int, old dbadapter.Value) bool) {
	if a.old != nil && !a.whole {
		a.converted, a.whole = a.columnMap.overlay(a.old, a.converted, take), true
	}
}

// lookUp makes an arrival of each record that this node has yet to merge. It finds the local
// version, and reads the local row too where the decision or the write depends on it.
func (m *applier) lookUp(in *columnMap, records []cut.Record) ([]arrival, error) {
	arrivals, keys := make([]arrival, 0, len(records)), make([]dbadapter.Key, 0, len(records))
	for i := range records {
		r := &records[i]
		isNews := m.isRepeat() || r.Version.IsBaseline() || !m.table.vector.Covers(r.Version.Dot())
		if isNews && dbadapter.Row(r.Key).Holds(len(m.table.def.Key)) {
			arrivals, keys = append(arrivals, arrival{Record: r, columnMap: in}), append(keys, r.Key)
		}
	}
	places, err := m.locate(m.table, keys)
	if err != nil {
		return nil, err
	}
	var toRead []*arrival
	keys = keys[:0]
	for i := range arrivals {
		a := &arrivals[i]
		a.at = places[i]
		a.local, _ = a.at.Get()
		// There is no row to read under a tombstone. Nor is there one under a key without a
		// version, unless the table has rows from before rowcast.
		a.oldIsRead = a.local.Erased || a.local.IsBaseline() && len(m.table.state.Baselines) == 0
		if m.needsOldRow(a) {
			a.oldIsRead = true
			toRead, keys = append(toRead, a), append(keys, a.Key)
		}
	}
	rows, err := m.rows(m.table, keys)
	for i, a := range toRead {
		a.old = rows[i]
	}
	return arrivals, err
}

// senderSaw reports whether the sender had seen a version of this node's.
func (m *applier) senderSaw(v version.Version) bool {
	if v.IsBaseline() {
		return m.isRepeat() || m.seen.CoversAll(m.table.state.Baselines)
	}
	return m.isRepeat() || m.seen.Covers(v.Dot())
}

// saw reports whether this node had seen a version of the sender's.
func (m *applier) saw(v version.Version) bool {
	if v.IsBaseline() {
		return m.table.vector.CoversAll(m.senderBaselines)
	}
	return m.table.vector.Covers(v.Dot())
}

// needsOldRow reports whether the table's row must be read. Most arrivals simply follow the
// local version, and reading their rows would double the work of applying them.
func (m *applier) needsOldRow(a *arrival) bool {
	facts := m.versionFacts(a)
	switch {
	case m.source == merge.FromRefill || m.mayReplaceUnloggedWrite(a, &facts):
		return true // the row may not be what its version says
	case a.oldIsRead:
		return false
	case a.columnMap.respelled || a.columnMap.senderLacksColumns || m.table.policy.ComparesColumns():
		return true // some of its values may stay
	}
	return a.Version.IsBaseline() || facts.MayBePurged() || !m.senderSaw(a.local.Version)
}

// prepare works out the values to store, or sets a.problem.
func (m *applier) prepare(a *arrival) {
	a.problem = m.sizeProblem(a)
	if a.problem != nil {
		return
	}
	if !a.columnMap.keyed() {
		a.problem = fmt.Errorf("the row lacks the table's key (%v)", m.table.def.Names(m.table.def.Key))
		return
	}
	a.converted, a.problem = a.columnMap.convert(a.Record)
	if a.problem == nil && m.store.opts.Validate != nil && !m.table.IsSystem() {
		a.problem = m.store.opts.Validate(m.table, a.remoteRow())
	}
}
