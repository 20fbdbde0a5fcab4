package store

import (
	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
)

// This file is the last step in applying a row: it writes the rows that won to the table, and
// records each as stored or parked.

// storeWinners writes the arrivals that won. Those that clash on a unique value are left for
// settleClashes.
func (m *applier) storeWinners(arrivals []arrival) error {
	var erase []dbadapter.Key
	rows := make([]*arrival, 0, len(arrivals))
	for i := range arrivals {
		switch a := &arrivals[i]; {
		case !a.wins:
		case a.Version.Erased:
			erase = append(erase, a.Key)
			m.accept(a)
		case a.problem != nil:
			m.park(a, a.problem.Error())
		default:
			if m.table.policy.ColumnVersions && a.columnVersions == nil {
				a.columnVersions = a.remoteColumnVersions()
			}
			if a.columnMap.respelled && a.old != nil && !a.whole {
				same := a.columnMap.unchanged(a.old, a.Record)
				a.fillFromOld(func(column int, _ dbadapter.Value) bool { return !same[column] })
			}
			rows = append(rows, a)
		}
	}
	clashes, err := m.writeRows(erase, rows)
	m.clashes = append(m.clashes, clashes...)
	return err
}

// writeRows erases keys and stores rows, with one edit for each set of columns. It returns the
// rows that clash with another row's unique value, and parks those that are refused for other
// reasons.
func (m *applier) writeRows(erase []dbadapter.Key, rows []*arrival) (clashes []*arrival, err error) {
	for len(rows)+len(erase) > 0 {
		var batch, rest []*arrival
		edit := dbadapter.Edit{Erase: erase, Fresh: true}
		if len(rows) > 0 {
			batch = make([]*arrival, 0, len(rows))
			edit.Keys, edit.Rows = make([]dbadapter.Key, 0, len(rows)), make([]dbadapter.Row, 0, len(rows))
			edit.Columns = rows[0].columnMap.columns
			if rows[0].whole {
				edit.Columns = allColumns(m.table)
			}
		}
		for _, a := range rows {
			if !a.hasSameColumns(rows[0]) {
				rest = append(rest, a)
				continue
			}
			a.claimants, a.problem, a.noPartition = nil, nil, false
			batch = append(batch, a)
			edit.Keys, edit.Rows = append(edit.Keys, a.Key), append(edit.Rows, a.converted)
			edit.Fresh = edit.Fresh && a.oldIsRead && a.old == nil
		}
		refusals, err := m.write(m.table, edit)
		if err != nil {
			return nil, err
		}
		for _, r := range refusals {
			a := batch[r.Row]
			a.problem, a.claimants, a.noPartition = refusal(r.Reason), r.Holders, r.NoPartition
		}
		batch, err = m.passOverDropped(batch)
		if err != nil {
			return nil, err
		}
		for _, a := range batch {
			switch {
			case a.problem == nil:
				m.accept(a)
			case len(a.claimants) > 0:
				clashes = append(clashes, a)
			default:
				m.park(a, a.problem.Error())
			}
		}
		erase, rows = nil, rest
	}
	return clashes, nil
}

// refusal is the database's reason for not storing a row.
type refusal string

func (r refusal) Error() string { return string(r) }

// hasAll reports whether a.converted has a value for each of the table's columns.
func (a *arrival) hasAll() bool { return a.whole || a.columnMap.complete() }

// hasSameColumns reports whether two arrivals can be written in one edit.
func (a *arrival) hasSameColumns(b *arrival) bool {
	return a.hasAll() == b.hasAll() && (a.hasAll() || a.columnMap == b.columnMap)
}

// accept records that an arrival is in the table.
func (m *applier) accept(a *arrival) {
	t, next := m.table, ledger.Slot{Version: a.Version}
	if a.keepLocal {
		next.Version = a.local.Version
		m.draft.addMissingUnlessGivenUp(a.Version.Dot())
	}
	if a.local.Parked {
		m.Put(ledger.Key(ledger.Parked, t.number(), a.Key), nil)
	}
	switch {
	case a.Version.Erased:
		m.draft.noteOversize(a.Key, false)
		if a.local.HasExtraColumns {
			m.Put(ledger.Key(ledger.ExtraColumns, t.number(), a.Key), nil)
		}
	case a.columnMap.extra != nil && !a.keepLocal:
		next.HasExtraColumns = m.keepExtraColumns(t, a.columnMap, a.Record)
	default:
		next.HasExtraColumns = a.local.HasExtraColumns
	}
	next.Shape = m.draft.state.Shape
	if a.hasAll() && !a.Version.Erased {
		next.Canonical = !a.columnMap.exact
		if next.Canonical {
			next.Hash = canonicalHash(a.converted, t.layout.Columns)
		} else {
			next.Hash = rowHash(a.converted)
		}
	}
	m.draft.set(a.at, next)
	if t.policy.ColumnVersions {
		m.putColumnVersions(t, a.Key, a.columnVersions)
	}
	if m.undoesRebuild(a) {
		m.logUndone(a)
	}
	if a.reissue {
		m.reissues = append(m.reissues, a.Key)
	}
	if t.IsSystem() {
		return
	}
	m.store.replaced.add(t, a, m.began)
	m.stats.Applied++
	if m.store.opts.Applied != nil {
		if n := len(m.applied); n == 0 || m.applied[n-1].table != t {
			m.applied = append(m.applied, appliedRows{table: t})
		}
		last := &m.applied[len(m.applied)-1]
		last.rows = append(last.rows, a.remoteRow())
	}
}

// park keeps a row that cannot be stored. Its version is the row's all the same,
// so that it passes through this node to those that can store it.
func (m *applier) park(a *arrival, reason string) {
	if a.keepLocal {
		m.conflicts = append(m.conflicts, newConflict(a.remoteRow(), a.localRow()))
		return
	}
	if m.undoesRebuild(a) && a.old != nil {
		m.keepRebuiltRow(a)
		return
	}
	if !m.isRepeat() {
		m.stats.Parked++
	}
	if !m.table.IsSystem() {
		m.unstored = append(m.unstored, a.Key)
	}
	m.Put(ledger.Key(ledger.Parked, m.table.number(), a.Key), KeptRow{VersionedRow: a.remoteRow(), Reason: reason}.encode())
	m.draft.set(a.at, ledger.Slot{Version: a.Version, Marks: ledger.Marks{Parked: true, HasExtraColumns: a.local.HasExtraColumns}})
	if a.reissue {
		m.reissues = append(m.reissues, a.Key)
	}
}
