package store

import (
	"time"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
)

// A SQLite rebuild nearly always takes one transaction, and then misses no write. But one
// that copies into a temporary table or a file looks the same afterwards. To tell a row
// that such a copy has set back from one that a migration changed, the store remembers
// what the latest arrivals replaced.

const (
	replacedStatesMax   = 1 << 16
	replacedStateAgeMax = 10 * time.Minute
)

// replacedState is what a row was before an arrival replaced it.
type replacedState struct {
	row     uint64 // a hash of the table's number and the key
	seconds uint32 // when, since 1970
	hash    uint32 // as in a slot
	ledger.Marks
	absent bool
}

// replacedStates is a ring of the latest ones.
type replacedStates struct {
	states []replacedState
	next   int
}

// rowID is a hash that identifies a row among those of all tables.
func rowID(t *Table, key dbadapter.Key) uint64 {
	return xxh3.HashStringSeed(string(key), uint64(t.number()))
}

// add remembers the state that an arrival replaces. When the ring is full, the oldest state makes
// room.
func (r *replacedStates) add(t *Table, a *arrival, now time.Time) {
	state := replacedState{row: rowID(t, a.Key), seconds: uint32(now.Unix()), hash: a.local.Hash, Marks: a.local.Marks}
	state.absent = a.local.Erased || a.local.IsBaseline() && (a.Version.Born || a.oldIsRead && a.old == nil)
	if len(r.states) < replacedStatesMax {
		r.states = append(r.states, state)
		return
	}
	r.states[r.next] = state
	r.next = (r.next + 1) % replacedStatesMax
}

// recent indexes the states that are new enough to be in a rebuild's copy.
func (r *replacedStates) recent(now time.Time) map[uint64][]replacedState {
	byRow := map[uint64][]replacedState{}
	for _, state := range r.states {
		if int64(state.seconds) >= now.Add(-replacedStateAgeMax).Unix() {
			byRow[state.row] = append(byRow[state.row], state)
		}
	}
	return byRow
}

// isEarlierState reports whether a row, or its absence, may be what a recent arrival replaced.
func (t *Table) isEarlierState(e entry) bool {
	for _, state := range t.replacedBeforeGap[rowID(t, e.key)] {
		if state.absent || e.row == nil {
			if state.absent && e.row == nil {
				return true
			}
			continue
		}
		then := entry{Slot: ledger.Slot{Marks: state.Marks, Hash: state.hash}, row: e.row}
		then.Origin = 1 // any origin will do, since only a row with a version is checked against its hash
		if t.integrity(&then) != Altered {
			return true
		}
	}
	return false
}
