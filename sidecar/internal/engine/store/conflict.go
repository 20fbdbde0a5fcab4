package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
)

// Conflict is an entry of the conflict log. The log replicates with its table,
// and nodes that find the same conflict give it the same ID.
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

// id names the loser. A dot does that, unless the row has none or changed without one.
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
	var sides rowDecoder
	c.Loser, c.Winner = sides.read(r), sides.read(r)
	return c, r.Close()
}

// Conflicts lists a table's conflict log by ID, a page at a time. next is empty at the end.
func (s *Store) Conflicts(t *Table, cursor string) (conflicts []Conflict, next string, err error) {
	items, next, err := s.Items(t.conflicts, cursor)
	for _, item := range items {
		// An entry that a later release wrote may be beyond this one.
		if c, err := decodeConflict(item); err == nil {
			conflicts = append(conflicts, c)
		}
	}
	return conflicts, next, err
}

// Conflict finds an entry in a table's conflict log.
func (s *Store) Conflict(t *Table, id string) (c Conflict, found bool, err error) {
	err = s.read(func(w *work) error {
		rows, err := w.rows(t.conflicts, []dbadapter.Key{itemKey(id)})
		if found = err == nil && rows[0] != nil; found {
			c, err = DecodeConflict(rows[0])
			found = err == nil
			return nil
		}
		return err
	})
	return c, found, err
}

// Dismiss takes entries out of a table's conflict log, on every node.
func (s *Store) Dismiss(t *Table, ids []string) error {
	items := make([]Item, len(ids))
	for i, id := range ids {
		items[i].Key = id
	}
	return s.PutItems(t.conflicts, items)
}

// ErrRefused is wrapped by the error of an Overwrite that the table would not take.
var ErrRefused = errors.New("the row cannot be stored")

// Overwrite stores rows, or erases those that are empty, as new writes of this
// node's. Each row that one replaces goes to the conflict log as kind. If one is
// refused, none is stored.
func (s *Store) Overwrite(t *Table, rows []VersionedRow, kind ConflictKind) error {
	keys := make([]dbadapter.Key, len(rows))
	for i, r := range rows {
		keys[i] = r.Key
	}
	return s.transact(func() contention { return contention{t: keys} }, func(w *work) error {
		places, err := w.locate(t, keys)
		if err != nil {
			return err
		}
		old, err := w.rows(t, keys)
		if err != nil {
			return err
		}
		if err := w.overwrite(t, rows); err != nil {
			return err
		}
		written := changedRows{table: t}
		if written.rows, err = w.rows(t, keys); err != nil {
			return err
		}
		var replaced []Conflict
		for i, key := range keys {
			written.changes = append(written.changes, change{Change: dbadapter.Change{Key: key, Time: s.opts.Now().UnixMicro(), Inserted: old[i] == nil}})
			if slot, _ := places[i].Get(); old[i] != nil && !slices.Equal(old[i], written.rows[i]) {
				replaced = append(replaced, Conflict{Kind: kind, Winner: rows[i], Loser: VersionedRow{t.layout, cut.Record{Key: key, Version: slot.Version, Row: old[i]}}})
			}
		}
		if err := w.record(written); err != nil {
			return err
		}
		return w.logConflicts(t, replaced)
	})
}

func (w *work) overwrite(t *Table, rows []VersionedRow) error {
	for _, r := range rows {
		edit := dbadapter.Edit{Erase: []dbadapter.Key{r.Key}}
		if len(r.Row) > 0 {
			in := t.columnMap(r.Layout)
			if !in.keyed() {
				return fmt.Errorf("%w: it lacks the table's key (%s)", ErrRefused, strings.Join(t.def.Names(t.def.Key), ", "))
			}
			row, err := in.convert(&r.Record)
			if err != nil {
				return fmt.Errorf("%w: %w", ErrRefused, err)
			}
			edit = dbadapter.Edit{Columns: in.columns, Keys: []dbadapter.Key{r.Key}, Rows: []dbadapter.Row{row}}
		}
		refusals, err := w.write(t, edit)
		if err != nil {
			return err
		}
		if len(refusals) > 0 {
			return fmt.Errorf("%w: %s", ErrRefused, refusals[0].Reason)
		}
	}
	return nil
}
