package store

import (
	"encoding/binary"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// This file is the store's half of an audit. Observe describes rows so that two nodes can compare
// them, and Repair gives a new version to the row that should stay.

// Observation is what an audit needs to know of one key, without the row's values.
// It is sent as JSON.
type Observation struct {
	Version version.Version `json:"version,omitzero"`
	Parked  bool            `json:"parked,omitempty"`
	// Integrity is Intact only if the row's hash confirms all the table's columns.
	Integrity Integrity `json:"trace,omitempty"`

	// Bytes is the row's size, and zero if there is no row. Hash and Nulls are
	// over the columns of a Probe, and Stored over the row as it is.
	Bytes  int    `json:"bytes,omitempty"`
	Hash   uint64 `json:"hash,omitempty"`
	Nulls  int    `json:"nulls,omitempty"`
	Stored uint32 `json:"stored,omitempty"`

	// PossibleDelete is the time of a logged write that found no row: see
	// CaptureGap.LogPredatesGap.
	PossibleDelete int64 `json:"withheld,omitempty"`
	// MayBeStale says that a rebuild may have put an older state of the row in the version's place.
	MayBeStale bool `json:"outdated,omitempty"`
	// WrittenOverPeer says that the row was most likely written unlogged, over another node's version.
	WrittenOverPeer bool `json:"over_peer,omitempty"`
	// Dropped says that there is no row, and that the key lies in a partition which was dropped.
	Dropped bool `json:"dropped,omitempty"`
}

// Exists reports whether the table has a row under the key.
func (s Observation) Exists() bool { return s.Bytes > 0 }

func (s *Observation) setSuspicion(what suspicion) {
	s.MayBeStale, s.WrittenOverPeer = what == mayBeStale, what == writtenOverPeer
}

// Observe describes keys of a user's table. It drains first, so that each row matches its version.
// It keeps no row in memory.
func (rp Repairs) Observe(t *Table, keys []dbadapter.Key, probe cut.Probe) (seen []Observation, err error) {
	err = rp.store.view(func(w *work) error {
		entries, err := w.entries(t, keys)
		if err != nil {
			return err
		}
		versions, err := w.columnVersions(t, keysWhere(entries, func(*entry) bool { return t.policy.ColumnVersions }))
		if err != nil {
			return err
		}
		var purged purgedKeys
		if t.state.InCaptureGap {
			purged, err = w.purgedKeys(t)
			if err != nil {
				return err
			}
		}
		dropped, err := w.inDroppedPartitions(t, keys, true)
		if err != nil {
			return err
		}
		seen = make([]Observation, len(keys))
		for i, e := range entries {
			seen[i] = t.observe(e, nil, nil)
			seen[i].Dropped = dropped[i] && !e.Parked && !e.Erased
			seen[i].setSuspicion(rp.store.suspicionOf(t, e, purged))
		}
		err = w.fetch(t, keys, func(i int, row dbadapter.Row) bool {
			e := entries[i]
			e.row = row
			seen[i] = t.observe(e, versions[e.key], probe)
			seen[i].setSuspicion(rp.store.suspicionOf(t, e, purged))
			return true
		})
		if err != nil || !t.state.InCaptureGap {
			return err
		}
		return w.Get(ledger.Keys(ledger.PossibleDeletes, t.number(), keys), func(i int, value []byte) error {
			seen[i].PossibleDelete, _ = binary.Varint(value)
			return nil
		})
	})
	return seen, err
}

// observe describes one entry. It is stricter than integrity: a row is also Altered if a column
// contradicts its column version, or if it has no version in a table that never had rows from
// before rowcast.
func (t *Table) observe(e entry, versions columnVersions, probe cut.Probe) Observation {
	s := Observation{Version: e.Version, Parked: e.Parked, Integrity: t.integrity(&e), Bytes: len(e.row)}
	if e.row != nil && !e.Parked {
		var space [16]dbadapter.Value
		values := e.row.Values(space[:0])
		s.Hash, s.Stored = probe.Hash(e.row), rowHash(e.row)
		for _, c := range probe {
			if values[c.Index].Kind == dbadapter.Null {
				s.Nulls++
			}
		}
		insertedUnlogged := e.IsBaseline() && len(t.state.Baselines) == 0 && !t.state.Demoting
		switch {
		case insertedUnlogged, versions.contradict(values, t.layout):
			s.Integrity = Altered
		case s.Integrity == Intact && e.Shape != t.state.Shape:
			s.Integrity = Unknown
		}
	}
	return s
}

// contradict reports whether a column's value has changed since the column got its version.
func (rc columnVersions) contradict(values []dbadapter.Value, layout *cut.Layout) bool {
	for i := range layout.Columns {
		if stamped, ok := rc[layout.Columns[i].Name]; ok && stamped.Hash != columnHash(values[i], &layout.Columns[i]) {
			return true
		}
	}
	return false
}

// RepairRequest makes what this node has under a key the cluster's, in place of what a peer has.
type RepairRequest struct {
	Key dbadapter.Key
	// Own and Peer are what the audit saw on the two nodes. The request is ignored if this node's
	// row no longer matches Own.
	Own, Peer Observation
	// Replaced is the peer's row, if that goes to the conflict log.
	Replaced *VersionedRow
}

// Repair sends this node's rows again, and a tombstone for each key that has no row here. Each
// gets the lowest stamp that beats both observed versions, so that it loses to any write that the
// application has made since.
func (rp Repairs) Repair(t *Table, requests []RepairRequest) error {
	return rp.recordRequests(t, requests, Repaired, func(_ *draft, c *RepairRequest) change {
		replaced := max(c.Own.Version.Stamp, c.Peer.Version.Stamp)
		for _, observed := range []Observation{c.Own, c.Peer} {
			// A node with neither row nor version may have purged the key's tombstone. Other nodes
			// may still have that tombstone, so the repair must beat it too.
			if observed.Version.IsBaseline() && !observed.Exists() {
				replaced = max(replaced, t.state.PurgeFloor)
			}
		}
		return change{stamp: replaced + 1}
	})
}

// recordRequests gives a new version to each requested row that is still as it was observed, and
// logs the peer's row as a conflict of the given kind. stamp dates the new version.
func (rp Repairs) recordRequests(t *Table, requests []RepairRequest, kind ConflictKind, stamp func(*draft, *RepairRequest) change) error {
	keys := make([]dbadapter.Key, len(requests))
	for i, c := range requests {
		keys[i] = c.Key
	}
	return rp.store.view(func(w *work) error {
		entries, err := w.entries(t, keys)
		if err != nil {
			return err
		}
		rows, err := w.rows(t, keys)
		if err != nil {
			return err
		}
		written := changedRows{table: t}
		var replaced []Conflict
		for i := range requests {
			c, e := &requests[i], &entries[i]
			e.row = rows[i]
			if e.Parked || e.changedSince(&c.Own) {
				continue
			}
			next := stamp(w.draft(t), c)
			next.Key = c.Key
			written.changes, written.rows = append(written.changes, next), append(written.rows, e.row)
			if c.Replaced != nil {
				replaced = append(replaced, unloggedConflict(kind, *c.Replaced, e.versionedRow(t)))
			}
		}
		if err := w.record(written); err != nil {
			return err
		}
		return w.logConflicts(t, replaced)
	})
}

// changedSince reports whether an entry's version or row differs from what was observed.
func (e *entry) changedSince(seen *Observation) bool {
	return e.Version != seen.Version || len(e.row) != seen.Bytes || e.row != nil && rowHash(e.row) != seen.Stored
}

// unloggedConflict makes a conflict in which each version is marked as erased if its row is empty.
// After an unlogged insert or delete, the version itself is wrong about that.
func unloggedConflict(kind ConflictKind, loser, winner VersionedRow) Conflict {
	loser.Version.Erased, winner.Version.Erased = len(loser.Row) == 0, len(winner.Row) == 0
	return Conflict{Kind: kind, Loser: loser, Winner: winner}
}
