package store

import (
	"cmp"
	"encoding/binary"
	"slices"
	"strconv"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
)

// Once a tombstone is purged, a key with no row looks like one that never had any.
// An old copy of the row may still turn up: in a restored backup, in a database
// that joins late, or on a node that was away for longer than the horizon. To tell
// such a copy from a new row, a table keeps a hash of each key that it has purged, with
// the stamp of the delete.
//
// The list is bounded. When it is full it starts again, and tableState.UnlistedUpTo
// records up to what time deletes can no longer be looked up.

// purgedKey is what is left of a tombstone.
type purgedKey struct {
	hash  uint64
	stamp int64
}

// purgedKeys is sorted by hash.
type purgedKeys []purgedKey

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

// sortedSet sorts keys by hash, and keeps only the latest stamp of each.
func sortedSet(keys purgedKeys) purgedKeys {
	slices.SortFunc(keys, func(a, b purgedKey) int { return cmp.Or(cmp.Compare(a.hash, b.hash), cmp.Compare(b.stamp, a.stamp)) })
	return slices.CompactFunc(keys, func(a, b purgedKey) bool { return a.hash == b.hash })
}

// find returns the stamp of a key's purged tombstone.
func (p purgedKeys) find(key dbadapter.Key) (stamp int64, found bool) {
	if len(p) == 0 {
		return 0, false
	}
	i, found := slices.BinarySearchFunc(p, purgedKeyHash(key), func(k purgedKey, hash uint64) int { return cmp.Compare(k.hash, hash) })
	if !found {
		return 0, false
	}
	return p[i].stamp, true
}

func (p purgedKeys) encode() (encoded []byte) {
	for _, key := range p {
		encoded = binary.BigEndian.AppendUint64(encoded, key.hash)
		encoded = binary.BigEndian.AppendUint64(encoded, uint64(key.stamp))
	}
	return encoded
}

func decodePurgedKeys(encoded []byte) (p purgedKeys) {
	for ; len(encoded) >= 16; encoded = encoded[16:] {
		p = append(p, purgedKey{binary.BigEndian.Uint64(encoded), int64(binary.BigEndian.Uint64(encoded[8:]))})
	}
	return p
}

// purgedKeys reads a table's list. It is seldom needed, so only a work keeps it in memory.
func (w *work) purgedKeys(t *Table) (purgedKeys, error) {
	d := w.draft(t)
	if d.purgedKeys != nil || !d.state.ListsPurgedKeys {
		return d.purgedKeys, nil
	}
	err := w.Get([]string{ledger.Prefix(ledger.PurgedKeys, t.number())}, func(_ int, value []byte) error {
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
		w.store.Purges().forgetPurgedKeys(&d.state)
	}
	d.edit().ListsPurgedKeys = true
	w.Put(ledger.Prefix(ledger.PurgedKeys, t.number()), d.purgedKeys.encode())
	return nil
}

// forgetPurgedKeys records that the keys purged so far are on no list. A node that has
// never had a peer records nothing: no other copy has its rows, and when it joins a
// cluster it must not take all the cluster's rows for ones that it has deleted.
func (pg Purges) forgetPurgedKeys(state *tableState) {
	if pg.store.System().MembersTable().Rows() != 1 {
		state.UnlistedUpTo = state.PurgeFloor
	}
}

// State returns what a peer that never had a table's purged tombstones must know of them.
func (pg Purges) State(t *Table) (*cut.SyncState, error) {
	syncState := &cut.SyncState{Purged: t.state.Purged, PurgeFloor: t.state.PurgeFloor, UnlistedUpTo: t.state.UnlistedUpTo}
	if !t.state.ListsPurgedKeys {
		return syncState, nil
	}
	err := pg.store.read(func(w *work) error {
		listed, err := w.purgedKeys(t)
		syncState.PurgedKeys = listed.encode()
		return err
	})
	return syncState, err
}

// takePurges makes a peer's purges this node's.
func (w *work) takePurges(t *Table, syncState *cut.SyncState) error {
	state := w.draft(t).edit()
	state.Purged = state.Purged.Join(syncState.Purged)
	state.PurgeFloor = max(state.PurgeFloor, syncState.PurgeFloor)
	state.UnlistedUpTo = max(state.UnlistedUpTo, syncState.UnlistedUpTo)
	if len(syncState.Purged) > 0 && len(syncState.PurgedKeys) == 0 {
		// The peer runs the first release, which kept no list.
		state.UnlistedUpTo = max(state.UnlistedUpTo, syncState.PurgeFloor)
	}
	return w.listPurgedKeys(t, decodePurgedKeys(syncState.PurgedKeys))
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

// keepDeleted puts an arriving row in the conflict log, and notes its key for a
// new tombstone that will take the row from the nodes which still have it.
func (m *applier) keepDeleted(a *arrival, deletedAt int64) {
	m.deletes = append(m.deletes, change{Change: dbadapter.Change{Key: a.Key}, stamp: deletedAt + 1})
	m.unstored = append(m.unstored, a.Key)
	tombstone := VersionedRow{m.table.layout, cut.Record{Key: a.Key}}
	tombstone.Version.Stamp = deletedAt
	m.conflicts = append(m.conflicts, unloggedConflict(DeletedBefore, a.remoteRow(), tombstone))
}

// recordDeletes makes the tombstones that keepDeleted has asked for.
func (m *applier) recordDeletes() error {
	deletes := m.deletes
	m.deletes = nil
	return m.record(changedRows{table: m.table, changes: deletes, rows: make([]dbadapter.Row, len(deletes))})
}
