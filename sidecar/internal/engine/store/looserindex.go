package store

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
)

// Midway through a migration, a neighbour may lack one of this node's unique indexes. Two rows that
// are both valid there then clash here. Neither may be erased, so the one that arrives is parked.

// allowedAtSender is the reason with which such a row is parked. It is stored, and tells a later
// try that the row must not contest the value.
const allowedAtSender = "another row has one of its unique values, which its sender allows; make the nodes' unique indexes the same, or change one of the rows"

// PeerHasLooserIndexes reports whether the table has a unique index that none of a peer's implies.
// def is the peer's table, and layout has the cluster's names for its columns.
func (t *Table) PeerHasLooserIndexes(def *dbadapter.Table, layout *cut.Layout) bool {
	theirs := uniqueColumns(def, layout)
	for _, mine := range uniqueColumns(t.def, t.layout) {
		// Rows that are unique in some of these columns are unique in all of them together.
		implies := func(names []string) bool {
			return !slices.ContainsFunc(names, func(name string) bool { return !slices.Contains(mine, name) })
		}
		if !slices.ContainsFunc(theirs, implies) {
			return true
		}
	}
	return false
}

// uniqueColumns returns the names of the columns of a table's key and of each unique index.
func uniqueColumns(def *dbadapter.Table, layout *cut.Layout) (all [][]string) {
	add := func(columns []int) {
		var names []string
		for _, i := range columns {
			names = append(names, layout.Columns[i].Name)
		}
		all = append(all, names)
	}
	add(def.Key)
	for _, index := range def.Indexes {
		if index.Unique {
			add(index.Columns)
		}
	}
	return all
}

// parkAllowedAtSender parks the arrivals that their sender holds beside their claimants, and
// returns the others.
func (m *applier) parkAllowedAtSender(waiting []*arrival, claimants map[dbadapter.Key]*claimant) (others []*arrival, err error) {
	var triedAgain []dbadapter.Key
	for _, a := range waiting {
		if m.isRepeat() && a.local.Parked {
			triedAgain = append(triedAgain, a.Key)
		}
	}
	parked, err := m.keptRows(ledger.Parked, m.table, triedAgain)
	if err != nil {
		return nil, err
	}
	for _, a := range waiting {
		if parked[a.Key].Reason == allowedAtSender || m.senderHoldsClaimants(a, claimants) {
			m.park(a, allowedAtSender)
		} else {
			others = append(others, a)
		}
	}
	return others, nil
}

// senderHoldsClaimants reports whether the sender has looser indexes, and has seen each row that
// stands in an arrival's way.
func (m *applier) senderHoldsClaimants(a *arrival, claimants map[dbadapter.Key]*claimant) bool {
	unseen := func(key dbadapter.Key) bool { return key == "" || !m.senderSaw(claimants[key].Version) }
	return m.looserIndexes && !a.keepLocal && !slices.ContainsFunc(a.claimants, unseen)
}
