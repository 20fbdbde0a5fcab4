package store

import (
	"encoding/binary"
	"slices"
	"strconv"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/cut"
)

// Once a tombstone is purged, a key with no row looks like one that never had any.
// An old copy of the row may still turn up: in a restored backup, in a database
// that joins late, or on a node that was away for longer than the horizon. To tell
// such a copy from a new row, a table keeps a hash of each key that it has purged.
//
// The list is bounded. When it is full it starts again, and tableState.UnlistedUpTo
// records up to what time deletes can no longer be looked up.

// purgedKeys is the sorted hashes of the keys whose tombstones are purged.
type purgedKeys []uint64

// purgedKeyHash spells integers as text, so that it outlasts a change of the key's type.
func purgedKeyHash(key dbadapter.Key) uint64 {
	var spelled dbadapter.Row
	for _, v := range key.Values(nil) {
		if v.Kind == dbadapter.Int {
			v = dbadapter.TextValue(strconv.FormatInt(v.Int, 10))
		}
		spelled = spelled.Append(v)
	}
	return xxh3.Hash(spelled)
}

func sortedSet(hashes purgedKeys) purgedKeys {
	slices.Sort(hashes)
	return slices.Compact(hashes)
}

func (p purgedKeys) has(key dbadapter.Key) bool {
	if len(p) == 0 {
		return false
	}
	_, found := slices.BinarySearch(p, purgedKeyHash(key))
	return found
}

func (p purgedKeys) encode() (encoded []byte) {
	for _, hash := range p {
		encoded = binary.BigEndian.AppendUint64(encoded, hash)
	}
	return encoded
}

func decodePurgedKeys(encoded []byte) (p purgedKeys) {
	for ; len(encoded) >= 8; encoded = encoded[8:] {
		p = append(p, binary.BigEndian.Uint64(encoded))
	}
	return p
}

// purgedKeys reads a table's list. It is seldom needed, so only a work keeps it in memory.
func (w *work) purgedKeys(t *Table) (purgedKeys, error) {
	d := w.draft(t)
	if d.purgedKeys != nil || !d.state.ListsPurgedKeys {
		return d.purgedKeys, nil
	}
	err := w.get([]string{prefix(keyPurged, t.number())}, func(_ int, value []byte) error {
		d.purgedKeys = decodePurgedKeys(value)
		return nil
	})
	return d.purgedKeys, err
}

// listPurgedKeys adds to a table's list. The table's floor must already cover the new keys.
func (w *work) listPurgedKeys(t *Table, more purgedKeys) error {
	if t.IsSystem() || len(more) == 0 {
		return nil
	}
	listed, err := w.purgedKeys(t)
	if err != nil {
		return err
	}
	d := w.draft(t)
	d.purgedKeys = sortedSet(slices.Concat(listed, more))
	if len(d.purgedKeys) > w.store.opts.Limits.PurgedKeys {
		d.purgedKeys = sortedSet(more)
		w.store.forgetPurgedKeys(&d.state)
	}
	d.edit().ListsPurgedKeys = true
	w.put(prefix(keyPurged, t.number()), d.purgedKeys.encode())
	return nil
}

// forgetPurgedKeys records that the keys purged so far are on no list. A node that has
// never had a peer records nothing: no other copy has its rows, and when it joins a
// cluster it must not take all the cluster's rows for ones that it has deleted.
func (s *Store) forgetPurgedKeys(state *tableState) {
	if s.MembersTable().Rows() != 1 {
		state.UnlistedUpTo = state.Floor
	}
}

// PurgeTerms pass a table's purges on to a peer that never had their tombstones.
func (s *Store) PurgeTerms(t *Table) (*cut.Terms, error) {
	terms := &cut.Terms{Purged: t.state.Purged, Floor: t.state.Floor, UnlistedUpTo: t.state.UnlistedUpTo}
	if !t.state.ListsPurgedKeys {
		return terms, nil
	}
	err := s.read(func(w *work) error {
		listed, err := w.purgedKeys(t)
		terms.PurgedKeys = listed.encode()
		return err
	})
	return terms, err
}

// takePurges makes a peer's purges this node's.
func (w *work) takePurges(t *Table, terms *cut.Terms) error {
	state := w.draft(t).edit()
	state.Purged = state.Purged.Join(terms.Purged)
	state.Floor = max(state.Floor, terms.Floor)
	state.UnlistedUpTo = max(state.UnlistedUpTo, terms.UnlistedUpTo)
	if len(terms.Purged) > 0 && len(terms.PurgedKeys) == 0 {
		// The peer runs the first release, which kept no list.
		state.UnlistedUpTo = max(state.UnlistedUpTo, terms.Floor)
	}
	return w.listPurgedKeys(t, decodePurgedKeys(terms.PurgedKeys))
}

// MissedPurge describes a peer that lacked tombstones which are purged here. Its
// rows, and those that it relays, may be ones that those tombstones deleted.
type MissedPurge struct {
	// Floor is the latest stamp of those tombstones. It is zero if the peer missed none.
	Floor int64
	// Restored says that the peer also lacked writes of its own, as a backup does.
	// It then sends again the writes that were in the backup's log.
	Restored bool
}

// mayBePurged reports whether an arriving row is old enough for a purged tombstone to beat it.
func (m *merge) mayBePurged(a *arrival) bool {
	switch {
	case m.retry || a.Version.Erased:
		return false
	case a.Version.IsBaseline():
		return m.draft.state.Floor > 0
	}
	return a.Version.Stamp <= m.missedPurge.Floor
}

// wasDeleted reports whether an old row, whose key has none here, must be kept out of
// the table because it was deleted, or may have been.
func (m *merge) wasDeleted(a *arrival) (bool, error) {
	if m.table.IsSystem() {
		return false, nil
	}
	listed, err := m.purgedKeys(m.table)
	if err != nil {
		return false, err
	}
	if listed.has(a.Key) {
		return true, nil
	}
	unlistedUpTo := m.draft.state.UnlistedUpTo
	if unlistedUpTo == 0 || a.Version.Stamp > unlistedUpTo {
		return false, nil
	}
	// The list cannot tell. What a node inserted while it was away is new, and any
	// other row has been in the cluster before, so its absence means a delete.
	insertedWhileAway := a.Version.Born && !m.missedPurge.Restored
	return !insertedWhileAway, nil
}

// keepDeleted puts an arriving row in the conflict log, and notes its key for a
// new tombstone that will take the row from the nodes which still have it.
func (m *merge) keepDeleted(a *arrival) {
	// A tombstone above the floor beats the row also where the row has been reissued.
	stamp := max(a.Version.Stamp, m.draft.state.Floor) + 1
	m.deletes = append(m.deletes, change{Change: dbadapter.Change{Key: a.Key}, stamp: stamp})
	m.unstored = append(m.unstored, a.Key)
	tombstone := Side{m.table.layout, cut.Record{Key: a.Key}}
	tombstone.Version.Stamp = m.draft.state.Floor
	m.conflicts = append(m.conflicts, unloggedConflict(DeletedBefore, a.side(), tombstone))
}

// recordDeletes makes the tombstones that keepDeleted has asked for.
func (m *merge) recordDeletes() error {
	deletes := m.deletes
	m.deletes = nil
	return m.record(foundRows{table: m.table, changes: deletes, rows: make([]dbadapter.Row, len(deletes))})
}
