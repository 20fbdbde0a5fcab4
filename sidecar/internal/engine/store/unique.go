package store

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/merge"
)

// clashRoundsMax bounds settleClashes. Each round erases a row, and a second is
// needed only where arriving rows clash among themselves.
const clashRoundsMax = 32

// settleClashes deals with arrivals whose unique values other rows hold. Of two
// such rows the greater version stays, and the other is erased everywhere.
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
		holders, err := m.holders(waiting)
		if err != nil {
			return err
		}
		erase = m.holdersWithoutClaim(waiting, holders)
		if erase == nil {
			erase, waiting = m.contest(waiting, holders)
		}
	}
	return nil
}

// holder is a row that has a unique value which an arrival wants.
type holder struct {
	entry
	at     ledger.Place
	erased bool
}

func (m *applier) holders(waiting []*arrival) (map[dbadapter.Key]*holder, error) {
	var keys []dbadapter.Key
	for _, a := range waiting {
		keys = append(keys, a.holders...)
	}
	keys = slices.Compact(slices.Sorted(slices.Values(keys)))
	places, err := m.locate(m.table, keys)
	if err != nil {
		return nil, err
	}
	rows, err := m.rows(m.table, keys)
	holders := make(map[dbadapter.Key]*holder, len(keys))
	for i, key := range keys {
		slot, _ := places[i].Get()
		holders[key] = &holder{entry: entry{key: key, Slot: slot, row: rows[i]}, at: places[i]}
		// The verdict rests on the holder's stamp, so it must have no undrained write.
		places[i].Touch()
	}
	return holders, err
}

// holdersWithoutClaim lists the holders that have been replaced by a row which is itself
// parked or waiting, or that a rebuild has brought back. They have no claim, and make way without a tombstone.
func (m *applier) holdersWithoutClaim(waiting []*arrival, holders map[dbadapter.Key]*holder) (keys []dbadapter.Key) {
	for _, a := range waiting {
		if h := holders[a.Key]; h != nil {
			a.old = h.row
			a.fillFromOld(func(int, dbadapter.Value) bool { return true })
			h.erased, keys = true, append(keys, a.Key)
		}
	}
	for _, a := range waiting {
		for _, key := range a.holders {
			h := holders[key]
			// Recovery puts the logged version of such a row back, once it finds the row gone.
			stale := key != "" && m.table.integrity(&h.entry) == Altered && m.store.suspicionOf(m.table, h.entry, nil) == mayBeStale
			if stale && !h.erased {
				m.conflicts = append(m.conflicts, unloggedConflict(Unlogged, h.versionedRow(m.table), a.remoteRow()))
			}
			if (h.Parked || stale) && !h.erased {
				h.erased, keys = true, append(keys, key)
			}
		}
	}
	return keys
}

// contest sets each arrival against its holders. It returns the losers of either
// kind, and the arrivals that won.
func (m *applier) contest(waiting []*arrival, holders map[dbadapter.Key]*holder) (losers []dbadapter.Key, winners []*arrival) {
	for _, a := range waiting {
		var stronger *holder
		for _, key := range a.holders {
			// A row with NULL in its key cannot be named, so it cannot be erased.
			if h := holders[key]; !h.erased && (key == "" || m.yields(a, h)) {
				stronger = h
			}
		}
		switch {
		case stronger == nil:
			winners = append(winners, a)
			for _, key := range a.holders {
				if h := holders[key]; !h.erased {
					h.erased, losers = true, append(losers, key)
					m.conflicts = append(m.conflicts, Conflict{Kind: Unique, Loser: h.versionedRow(m.table), Winner: a.remoteRow()})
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

// yields reports whether a holder has the better claim. A cache's write has this node's
// latest dot however long ago it was made, so only its stamp tells. If it loses, its
// tombstone has that dot too, and so no peer sees the row and judges otherwise.
func (m *applier) yields(a *arrival, h *holder) bool {
	if _, fromCache := m.bases[a.Key]; fromCache && a.Version.Stamp < h.Stamp {
		return true
	}
	return merge.Claim{Version: h.Version, Key: h.key}.Beats(merge.Claim{Version: a.Version, Key: a.Key})
}

// lose records an arrival's version without its row, for a tombstone to follow.
func (m *applier) lose(a *arrival, winner *holder) {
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
