package store

import (
	"encoding/json"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
)

// Dropping or detaching a partition is like dropping a table: it deletes nothing on
// other nodes, and the rows do not come back here. No trigger sees those rows go, so
// a table remembers the bounds of the partitions that it has lost, and a row that is
// missing within them counts as neither deleted nor vanished.

// partitions lists the partitions that a table has and has lost. It is stored as JSON, apart from
// the table's state because it can be long.
type partitions struct {
	Present []dbadapter.Partition `json:"present,omitempty"`
	Dropped []dbadapter.Partition `json:"dropped,omitempty"`
}

// notePartitions records which partitions the table has and has lost. It reports whether one that
// had gone was attached or created again. It compares the OID of def with the stored one, so it
// must come before that is updated.
func (sc *Schema) notePartitions(t *Table, def *dbadapter.Table) (returned bool) {
	present := slices.Clone(def.Partitions)
	oids, bounds := map[uint32]bool{}, map[string]bool{}
	for i, p := range present {
		present[i].Key = def.Names(def.Key)
		oids[p.OID], bounds[p.Bound] = true, true
	}
	dropped := slices.Clone(t.partitions.Dropped)
	// In a restored dump every OID is new, so the bounds must tell whether it is the same table.
	sameTable := def.OID == t.state.OID || slices.ContainsFunc(t.partitions.Present, func(p dbadapter.Partition) bool { return bounds[p.Bound] })
	for _, p := range t.partitions.Present {
		gone := !oids[p.OID]
		if gone && (def.OID == t.state.OID || sameTable && !bounds[p.Bound]) {
			dropped = append(dropped, p)
		}
	}
	// A partition that is made again gets its rows back, as a table would.
	lost := len(dropped)
	dropped = slices.DeleteFunc(dropped, func(p dbadapter.Partition) bool { return bounds[p.Bound] || oids[p.OID] })
	returned = len(dropped) < lost
	if len(present)+len(dropped)+len(t.partitions.Present)+len(t.partitions.Dropped) == 0 {
		return returned
	}
	before, _ := json.Marshal(t.partitions) // these types cannot fail
	t.partitions = partitions{present, dropped}
	if now, _ := json.Marshal(t.partitions); !slices.Equal(before, now) {
		sc.store.pending[ledger.Prefix(ledger.Partitions, t.number())] = now
	}
	return returned
}

// inDroppedPartitions says of each key whether it lies in a partition that the table has
// lost. Where the key does not show that, it answers with ifUnknown.
func (w *work) inDroppedPartitions(t *Table, keys []dbadapter.Key, ifUnknown bool) ([]bool, error) {
	reader, ok := w.Reader.(dbadapter.PartitionReader)
	if !ok || len(t.partitions.Dropped) == 0 || len(keys) == 0 {
		return make([]bool, len(keys)), nil
	}
	within, err := reader.InPartitions(t.def, t.partitions.Dropped, keys)
	if within == nil {
		within = slices.Repeat([]bool{ifUnknown}, len(keys))
	}
	return within, err
}

// skipDropped takes out of a drain the writes whose rows have since gone with their partition.
func (w *work) skipDropped(f changedRows) (changedRows, error) {
	if len(f.table.partitions.Dropped) == 0 || !slices.ContainsFunc(f.rows, func(row dbadapter.Row) bool { return row == nil }) {
		return f, nil
	}
	dropped, err := w.inDroppedPartitions(f.table, keysOf(f.changes), true)
	kept := changedRows{table: f.table}
	for i, c := range f.changes {
		if f.rows[i] != nil || c.Deleted || !dropped[i] {
			kept.changes, kept.rows = append(kept.changes, c), append(kept.rows, f.rows[i])
		}
	}
	return kept, err
}

// passOverDropped deals with the arrivals that the table refused because their partition was
// dropped. It records their versions but does not park their rows. It returns the other arrivals.
func (m *applier) passOverDropped(batch []*arrival) ([]*arrival, error) {
	if len(m.table.partitions.Dropped) == 0 {
		return batch, nil
	}
	var others, withoutPartition []*arrival
	var keys []dbadapter.Key
	for _, a := range batch {
		if a.noPartition {
			withoutPartition, keys = append(withoutPartition, a), append(keys, a.Key)
		} else {
			others = append(others, a)
		}
	}
	dropped, err := m.inDroppedPartitions(m.table, keys, false)
	for i, a := range withoutPartition {
		if !dropped[i] {
			others = append(others, a)
			continue
		}
		if a.local.Parked {
			m.Put(ledger.Key(ledger.Parked, m.table.number(), a.Key), nil)
		}
		m.draft.set(a.at, ledger.Slot{Version: a.Version, Marks: ledger.Marks{HasExtraColumns: a.local.HasExtraColumns}})
	}
	return others, err
}
