package store

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
)

// This file keeps the conflict log, which saves each row that lost a merge so that the user can
// get it back. Every table has a log of its own, which is a system table.

// Conflict is an entry of the conflict log. The log replicates with its table, and nodes that find
// the same conflict give it the same ID.
type Conflict struct {
	ID            string
	Kind          ConflictKind
	Time          int64 // when it was found, in microseconds since 1970
	Loser, Winner VersionedRow
}

// ConflictKind says how a row came to lose. It is stored and sent.
type ConflictKind string

// The kinds of conflict.
const (
	Concurrent ConflictKind = "concurrent write"
	Duplicate  ConflictKind = "duplicate key" // two nodes each inserted a row under one key
	Baseline   ConflictKind = "different before joining"
	Unique     ConflictKind = "unique value"
	Repaired   ConflictKind = "repaired" // an audit replaced it
	Unlogged   ConflictKind = "written while triggers were lost"
	Restored   ConflictKind = "replaced by a restore"
	// LostInRebuild has no values for its loser, until a node that has them replaces the entry.
	LostInRebuild ConflictKind = "lost in a rebuild"
	// DeletedBefore is an old row that arrived after its key's tombstone was purged.
	DeletedBefore ConflictKind = "deleted before it arrived"
)

// newConflict makes a conflict, and tells its kind from the two versions.
func newConflict(loser, winner VersionedRow) Conflict {
	c := Conflict{Kind: Concurrent, Loser: loser, Winner: winner}
	if loser.Version.IsBaseline() {
		c.Kind = Baseline
	} else if loser.Version.Born && winner.Version.Born {
		c.Kind = Duplicate
	}
	return c
}

// comparableHashes are equal if two live rows of a table mean the same in the columns that both have.
// They also rank two baseline rows, so they must not depend on whether one is parked.
func comparableHashes(t *Table, a, b VersionedRow) (hashA, hashB uint64) {
	if a.Layout == t.layout {
		in := t.columnMap(b.Layout)
		return in.mine.Hash(a.Row), in.theirs.Hash(b.Row)
	}
	if b.Layout == t.layout {
		hashB, hashA = comparableHashes(t, b, a)
		return hashA, hashB
	}
	var key []int
	for position, column := range t.layout.Match(a.Layout) {
		if slices.Contains(t.def.Key, column) {
			key = append(key, position)
		}
	}
	probeA, probeB := a.Layout.Probes(b.Layout, key)
	return probeA.Hash(a.Row), probeB.Hash(b.Row)
}

// appendIfDifferent adds a conflict, unless nothing was lost.
func appendIfDifferent(conflicts []Conflict, t *Table, loser, winner VersionedRow) []Conflict {
	if len(loser.Row) == 0 && (!loser.Version.Erased || len(winner.Row) == 0) {
		return conflicts
	}
	if len(loser.Row) > 0 && len(winner.Row) > 0 && len(loser.Layout.Columns) <= len(winner.Layout.Columns) {
		if a, b := comparableHashes(t, loser, winner); a == b {
			return conflicts
		}
	}
	return append(conflicts, newConflict(loser, winner))
}

// id is a hash that identifies the losing row, so that nodes which find the same conflict write
// the same entry. The key and version are enough, unless the row has no version or changed without
// getting a new one. Then its values are hashed too.
func (c *Conflict) id(t *Table) string {
	text := c.Loser.Version.Append(pack.Bytes(pack.Bytes(nil, t.Name()), c.Loser.Key))
	if c.Kind == LostInRebuild {
		text = append(text, c.Kind...) // it must not replace a whole entry for the same version
	}
	if c.Loser.Version.IsBaseline() || c.Kind == Repaired || c.Kind == Unlogged {
		probe, _ := c.Loser.Layout.Probes(c.Loser.Layout, nil)
		if len(c.Loser.Row) > 0 {
			text = binary.BigEndian.AppendUint64(text, probe.Hash(c.Loser.Row))
		}
	}
	return fmt.Sprintf("%016x", xxh3.Hash(text))
}

// logConflicts adds entries to a table's conflict log, as writes of this node's.
func (w *work) logConflicts(t *Table, conflicts []Conflict) error {
	now := w.store.opts.Now().UnixMicro()
	var items []Item
	for _, c := range conflicts {
		if c.Kind == Unique && c.Loser.Row == nil {
			continue
		}
		value := c.Winner.bounded().append(c.Loser.bounded().append(binary.AppendVarint(pack.Bytes(nil, c.Kind), now)))
		items = append(items, Item{Key: c.id(t), Value: value})
	}
	w.stats.Conflicts += int64(len(items))
	return w.putItems(t.conflicts, items)
}

// DecodeConflict reads a row of a conflict log.
func DecodeConflict(row dbadapter.Row) (Conflict, error) { return decodeConflict(itemOf(row)) }

func decodeConflict(item Item) (Conflict, error) {
	r := pack.NewReader(item.Value)
	c := Conflict{ID: item.Key, Kind: ConflictKind(r.Bytes()), Time: r.Varint()}
	var decoder rowDecoder
	c.Loser, c.Winner = decoder.read(r), decoder.read(r)
	return c, r.Close()
}

// List lists a table's conflict log by ID, a page at a time. next is empty at the end.
func (cs Conflicts) List(t *Table, cursor string) (conflicts []Conflict, next string, err error) {
	items, next, err := cs.store.System().Items(t.conflicts, cursor)
	for _, item := range items {
		// An entry that cannot be decoded is skipped, since a later release may have written it.
		if c, err := decodeConflict(item); err == nil {
			conflicts = append(conflicts, c)
		}
	}
	return conflicts, next, err
}

// Find finds an entry in a table's conflict log.
func (cs Conflicts) Find(t *Table, id string) (c Conflict, found bool, err error) {
	err = cs.store.read(func(w *work) error {
		rows, err := w.rows(t.conflicts, []dbadapter.Key{itemKey(id)})
		found = err == nil && rows[0] != nil
		if found {
			c, err = DecodeConflict(rows[0])
			found = err == nil
			return nil
		}
		return err
	})
	return c, found, err
}

// Dismiss takes entries out of a table's conflict log, on every node.
func (cs Conflicts) Dismiss(t *Table, ids []string) error {
	items := make([]Item, len(ids))
	for i, id := range ids {
		items[i].Key = id
	}
	return cs.store.System().PutItems(t.conflicts, items)
}
