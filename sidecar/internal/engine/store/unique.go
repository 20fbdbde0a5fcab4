package store

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/merge"
)

// Two nodes may each give the same unique value to a different row. This file settles such a clash
// when the rows meet, in the same way on every node.

// clashRoundsMax bounds settleClashes. Each round erases a row, and a second is
// needed only where arriving rows clash among themselves.
const clashRoundsMax = 32

// settleClashes deals with arrivals whose unique values other rows have. Of two such rows, the one
// with the better claim stays (see merge.Claim), and the other is erased everywhere. If more of
// the cut is to come, the arrivals are only parked, since a later piece may free the values.
func (m *applier) settleClashes() error {
	var erase []dbadapter.Key
	waiting := m.clashes
	for round := 0; len(waiting)+len(erase) > 0; round++ {
		var err error
		// The first try erases nothing: the rest of the cut may have made room.
		waiting, err = m.writeRows(erase, waiting)
		if err != nil {
			return err
		}
		if m.piece || round >= clashRoundsMax {
			for _, a := range waiting {
				m.park(a, a.problem.Error())
				m.draft.edit().HasDeferredRows = m.piece
			}
			return nil
		}
		claimants, err := m.claimants(waiting)
		if err != nil {
			return err
		}
		erase = m.outdatedClaimants(waiting, claimants)
		if erase != nil {
			continue
		}
		waiting, err = m.parkAllowedAtSender(waiting, claimants)
		if err != nil {
			return err
		}
		erase, waiting = m.contest(waiting, claimants)
	}
	return nil
}

// claimant is a row in the table that has a unique value which an arrival wants.
type claimant struct {
	entry
	at     ledger.Place
	erased bool
}

// claimants reads the rows that stand in the way of the waiting arrivals.
func (m *applier) claimants(waiting []*arrival) (map[dbadapter.Key]*claimant, error) {
	var keys []dbadapter.Key
	for _, a := range waiting {
		keys = append(keys, a.claimants...)
	}
	keys = slices.Compact(slices.Sorted(slices.Values(keys)))
	places, err := m.locate(m.table, keys)
	if err != nil {
		return nil, err
	}
	rows, err := m.rows(m.table, keys)
	claimants := make(map[dbadapter.Key]*claimant, len(keys))
	for i, key := range keys {
		slot, _ := places[i].Get()
		claimants[key] = &claimant{entry: entry{key: key, Slot: slot, row: rows[i]}, at: places[i]}
		// The outcome depends on this row's version, so transact must check that the row has no
		// undrained write.
		places[i].Touch()
	}
	return claimants, err
}

// outdatedClaimants lists the claimants that are to be erased without a tombstone, because
// the table's row is not the key's latest version. Either that version is itself parked or
// waiting, or the row is stale after a rebuild.
func (m *applier) outdatedClaimants(waiting []*arrival, claimants map[dbadapter.Key]*claimant) (keys []dbadapter.Key) {
	for _, a := range waiting {
		if rival := claimants[a.Key]; rival != nil {
			a.old = rival.row
			a.fillFromOld(func(int, dbadapter.Value) bool { return true })
			rival.erased = true
			keys = append(keys, a.Key)
		}
	}
	for _, a := range waiting {
		for _, key := range a.claimants {
			rival := claimants[key]
			// Recovery puts the logged version of such a row back, once it finds the row gone.
			stale := key != "" && m.table.integrity(&rival.entry) == Altered && m.store.suspicionOf(m.table, rival.entry, nil) == mayBeStale
			if stale && !rival.erased {
				m.conflicts = append(m.conflicts, unloggedConflict(Unlogged, rival.versionedRow(m.table), a.remoteRow()))
			}
			if (rival.Parked || stale) && !rival.erased {
				rival.erased = true
				keys = append(keys, key)
			}
		}
	}
	return keys
}

// contest sets each arrival against its claimants. It returns the keys of the losers, whether
// arrivals or claimants, and the arrivals that won.
func (m *applier) contest(waiting []*arrival, claimants map[dbadapter.Key]*claimant) (losers []dbadapter.Key, winners []*arrival) {
	for _, a := range waiting {
		var stronger *claimant
		for _, key := range a.claimants {
			// A row with NULL in its key cannot be named, so it cannot be erased.
			if rival := claimants[key]; !rival.erased && (key == "" || m.yields(a, rival)) {
				stronger = rival
			}
		}
		switch {
		case stronger == nil:
			winners = append(winners, a)
			for _, key := range a.claimants {
				if rival := claimants[key]; !rival.erased {
					rival.erased = true
					losers = append(losers, key)
					m.conflicts = append(m.conflicts, Conflict{Kind: Unique, Loser: rival.versionedRow(m.table), Winner: a.remoteRow()})
				}
			}
		case stronger.key == "":
			m.park(a, a.problem.Error())
		default:
			losers = append(losers, a.Key)
			m.lose(a, stronger)
		}
	}
	m.reissues = append(m.reissues, losers...)
	return losers, winners
}

// yields reports whether an arrival must give way to a claimant.
//
// A cache's write gets this node's latest dot however long ago it was made, so it also gives way
// if its stamp is the earlier. Its tombstone then has that same dot, so no peer ever sees the row
// and judges the clash differently.
func (m *applier) yields(a *arrival, rival *claimant) bool {
	if _, fromCache := m.bases[a.Key]; fromCache && a.Version.Stamp < rival.Stamp {
		return true
	}
	return merge.Claim{Version: rival.Version, Key: rival.key}.Beats(merge.Claim{Version: a.Version, Key: a.Key})
}

// lose records an arrival's version without its row, for a tombstone to follow.
func (m *applier) lose(a *arrival, winner *claimant) {
	lost := ledger.Slot{Version: a.Version, Marks: ledger.Marks{HasExtraColumns: a.local.HasExtraColumns}}
	if a.keepLocal {
		lost.Version = a.local.Version
		m.conflicts = append(m.conflicts, Conflict{Kind: Unique, Winner: winner.versionedRow(m.table),
			Loser: VersionedRow{m.table.layout, cut.Record{Key: a.Key, Version: a.local.Version, Row: a.converted}}})
	}
	if a.local.Parked {
		m.Put(ledger.Key(ledger.Parked, m.table.number(), a.Key), nil)
	}
	m.draft.set(a.at, lost)
	m.conflicts = append(m.conflicts, Conflict{Kind: Unique, Loser: a.remoteRow(), Winner: winner.versionedRow(m.table)})
	if m.senderSaw(winner.Version) {
		// The sender had both rows, so it may have displaced the winner unlogged,
		// as SQLite's INSERT OR REPLACE does. It needs the winner again.
		m.reissues = append(m.reissues, winner.key)
	}
}
