package store

import (
	"encoding/binary"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Sighting is what an audit needs to know of one key, without the row's values.
// It is sent as JSON.
type Sighting struct {
	Version version.Version `json:"version,omitzero"`
	Parked  bool            `json:"parked,omitempty"`
	// Trace is Intact only if it vouches for all the table's columns.
	Trace Trace `json:"trace,omitempty"`

	// Bytes is the row's size, and zero if there is no row. Hash and Nulls are
	// over the columns of a Probe, and Stored over the row as it is.
	Bytes  int    `json:"bytes,omitempty"`
	Hash   uint64 `json:"hash,omitempty"`
	Nulls  int    `json:"nulls,omitempty"`
	Stored uint32 `json:"stored,omitempty"`

	// Withheld is the time of a logged write that found no row: see Loss.Unread.
	Withheld int64 `json:"withheld,omitempty"`
	// Outdated says that a rebuild may have put an older state of the row in the version's place.
	Outdated bool `json:"outdated,omitempty"`
	// OverPeer says that the row was most likely written unlogged, over another node's version.
	OverPeer bool `json:"over_peer,omitempty"`
	// Dropped says that there is no row, and that the key lies in a partition which was dropped.
	Dropped bool `json:"dropped,omitempty"`
}

// Exists reports whether the table has a row under the key.
func (s Sighting) Exists() bool { return s.Bytes > 0 }

func (s *Sighting) suspect(what suspicion) {
	s.Outdated, s.OverPeer = what == mayBeStale, what == writtenOverPeer
}

// Sight looks at keys of a user's table, each row at its version. It keeps no row in memory.
func (s *Store) Sight(t *Table, keys []dbadapter.Key, probe cut.Probe) (seen []Sighting, err error) {
	err = s.view(func(w *work) error {
		entries, err := w.entries(t, keys)
		if err != nil {
			return err
		}
		cells, err := w.cells(t, keysWhere(entries, func(*entry) bool { return t.byCell }))
		if err != nil {
			return err
		}
		var purged purgedKeys
		if t.state.Suspect {
			if purged, err = w.purgedKeys(t); err != nil {
				return err
			}
		}
		dropped, err := w.inDroppedPartitions(t, keys, true)
		if err != nil {
			return err
		}
		seen = make([]Sighting, len(keys))
		for i, e := range entries {
			seen[i] = t.sight(e, nil, nil)
			seen[i].Dropped = dropped[i] && !e.parked && !e.Erased
			seen[i].suspect(s.suspicionOf(t, e, purged))
		}
		err = w.fetch(t, keys, func(i int, row dbadapter.Row) bool {
			e := entries[i]
			e.row = row
			seen[i] = t.sight(e, cells[e.key], probe)
			seen[i].suspect(s.suspicionOf(t, e, purged))
			return true
		})
		if err != nil || !t.state.Suspect {
			return err
		}
		return w.get(ledgerKeys(keyWithheld, t.number(), keys), func(i int, value []byte) error {
			seen[i].Withheld, _ = binary.Varint(value)
			return nil
		})
	})
	return seen, err
}

func (t *Table) sight(e entry, cells rowCells, probe cut.Probe) Sighting {
	s := Sighting{Version: e.Version, Parked: e.parked, Trace: t.trace(&e), Bytes: len(e.row)}
	if e.row != nil && !e.parked {
		var space [16]dbadapter.Value
		values := e.row.Values(space[:0])
		s.Hash, s.Stored = probe.Hash(e.row), rowHash(e.row)
		for _, c := range probe {
			if values[c.Index].Kind == dbadapter.Null {
				s.Nulls++
			}
		}
		switch {
		case e.IsBaseline() && len(t.state.Seeds) == 0 && !t.state.Shedding, cells.contradict(values, t.layout):
			s.Trace = Altered
		case s.Trace == Intact && e.shape != t.state.Shape:
			s.Trace = Unknown
		}
	}
	return s
}

// contradict reports whether a column has changed since its cell was stamped.
func (rc rowCells) contradict(values []dbadapter.Value, layout *cut.Layout) bool {
	for i := range layout.Columns {
		if cell, ok := rc[layout.Columns[i].Name]; ok && cell.Hash != cellHash(values[i], &layout.Columns[i]) {
			return true
		}
	}
	return false
}

// Claim makes what this node has under a key the cluster's, in place of what a peer has.
type Claim struct {
	Key dbadapter.Key
	// Own is what was judged here. The claim lapses if the row has changed since.
	Own, Other Sighting
	// Replaced is the peer's row, if that goes to the conflict log.
	Replaced *Side
}

// Repair sends rows again, or erases those that are not here, as the least version
// that beats both that were judged. So it loses to any write of the application's.
func (s *Store) Repair(t *Table, claims []Claim) error {
	return s.claim(t, claims, Repaired, func(_ *draft, c *Claim) change {
		replaced := max(c.Own.Version.Stamp, c.Other.Version.Stamp)
		for _, side := range []Sighting{c.Own, c.Other} {
			// Only here can a tombstone that is purged on some nodes stand in the way.
			if side.Version.IsBaseline() && !side.Exists() {
				replaced = max(replaced, t.state.Floor)
			}
		}
		return change{stamp: replaced + 1}
	})
}

func (s *Store) claim(t *Table, claims []Claim, kind ConflictKind, stamp func(*draft, *Claim) change) error {
	keys := make([]dbadapter.Key, len(claims))
	for i, c := range claims {
		keys[i] = c.Key
	}
	return s.view(func(w *work) error {
		entries, err := w.entries(t, keys)
		if err != nil {
			return err
		}
		rows, err := w.rows(t, keys)
		if err != nil {
			return err
		}
		written := foundRows{table: t}
		var replaced []Conflict
		for i := range claims {
			c, e := &claims[i], &entries[i]
			if e.row = rows[i]; e.parked || e.Version != c.Own.Version || len(e.row) != c.Own.Bytes || e.row != nil && rowHash(e.row) != c.Own.Stored {
				continue
			}
			next := stamp(w.draft(t), c)
			next.Key = c.Key
			written.changes, written.rows = append(written.changes, next), append(written.rows, e.row)
			if c.Replaced != nil {
				replaced = append(replaced, unloggedConflict(kind, *c.Replaced, e.side(t)))
			}
		}
		if err := w.record(written); err != nil {
			return err
		}
		return w.logConflicts(t, replaced)
	})
}

// unloggedConflict is for rows whose versions may not say whether they exist.
func unloggedConflict(kind ConflictKind, loser, winner Side) Conflict {
	loser.Version.Erased, winner.Version.Erased = len(loser.Row) == 0, len(winner.Row) == 0
	return Conflict{Kind: kind, Loser: loser, Winner: winner}
}

// wary reports whether the row that an arrival replaces may not be what its version says.
func (m *merge) wary(a *arrival) bool {
	return !m.retry && !a.local.parked && !a.Version.IsBaseline() && !m.table.IsSystem() && (m.table.state.Suspect || m.mayRepair(a))
}

// mayRepair reports whether an arrival has the stamp of a repair.
func (m *merge) mayRepair(a *arrival) bool {
	step := a.Version.Stamp - a.local.Stamp
	return 0 < step && step < version.WriteStep || a.Version.Stamp == m.table.state.Floor+1
}

// noteUnlogged keeps a write that no trigger saw, before an arrival replaces it.
func (m *merge) noteUnlogged(a *arrival, local Side, verdict version.Verdict) {
	t := m.table
	if a.old == nil || !verdict.Replace || verdict.Conflict && !a.local.Erased || !m.wary(a) {
		return
	}
	seen := t.sight(entry{slot: a.local, row: a.old}, nil, nil)
	if seen.Trace == Intact || appendIfDifferent(nil, t, local, a.side()) == nil {
		return
	}
	switch repair := m.mayRepair(a); {
	case repair && (seen.Trace == Altered || a.local.IsBaseline() && !a.Version.Erased):
		m.conflicts = append(m.conflicts, unloggedConflict(Repaired, local, a.side()))
	case seen.Trace == Altered || t.state.Suspect && a.Version.Born:
		m.conflicts = append(m.conflicts, unloggedConflict(Unlogged, local, a.side()))
	case t.state.Suspect:
		m.doubt(t, local, a.side())
	}
}
