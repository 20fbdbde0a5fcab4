package store

import (
	"fmt"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// This file carries a cache's writes to a full copy. The cache lists them with Outbox, the full
// copy merges them with Accept, and the cache takes them out of its outbox with Delivered.

// Write is a row that was written at a cache.
type Write struct {
	VersionedRow
	// Base is the full copies' version that it replaced, and zero if the cache had none.
	Base version.Version
}

// Unsent reports whether the table may have writes that no other node has.
func (t *Table) Unsent() bool { return t.state.Unsent }

// ForwardedWrites returns a few dots that stand for all the writes which this node has passed to
// full copies. The caller must not change the vector.
func (t *Table) ForwardedWrites() version.Vector { return t.state.ForwardedWrites }

// noteForwarded records that a full copy, whose vector is have, has all this node's writes. That
// copy's latest dot of origin then stands for them, in place of the earlier dots that have covers.
func (state *tableState) noteForwarded(have version.Vector, origin version.Origin) {
	var forwarded version.Vector
	forwarded.Add(state.ForwardedWrites.Beyond(have)...)
	if have[origin] > 0 {
		forwarded.Add(version.Dot{Origin: origin, Seq: have[origin]})
	}
	state.ForwardedWrites = forwarded
}

// Receipt is a full copy's answer to a cache's writes.
type Receipt struct {
	// Became is the version that each got, or zero where the copy has something else.
	Became []version.Version `json:"became"`
	// Origin is the one that they got, and Have the copy's vector afterwards.
	Origin version.Origin `json:"origin"`
	Have   version.Vector `json:"have"`
}

func (w *work) putOutboxEntry(t *Table, key dbadapter.Key, base version.Version) {
	w.Put(ledger.Key(ledger.Outbox, t.number(), key), base.Append(pack.Bytes(nil, key)))
}

func decodeOutboxEntry(t *Table, value []byte) (key dbadapter.Key, base version.Version, err error) {
	r := pack.NewReader(value)
	key, base = dbadapter.Key(r.Bytes()), version.Read(r)
	return key, base, damaged(t, r.Close())
}

// outboxBases gives the base of each of keys that is in the outbox.
func (w *work) outboxBases(t *Table, keys []dbadapter.Key) (map[dbadapter.Key]version.Version, error) {
	bases := map[dbadapter.Key]version.Version{}
	return bases, w.Get(ledger.Keys(ledger.Outbox, t.number(), keys), func(i int, value []byte) (err error) {
		_, bases[keys[i]], err = decodeOutboxEntry(t, value)
		return err
	})
}

func (w *work) eachOutboxEntry(t *Table, visit func(key dbadapter.Key, base version.Version) (more bool)) error {
	start := ledger.Prefix(ledger.Outbox, t.number())
	return w.Each(start, ledger.PrefixEnd(start), func(e dbadapter.Entry) (bool, error) {
		key, base, err := decodeOutboxEntry(t, e.Value)
		return err == nil && visit(key, base), err
	})
}

// addToOutbox puts changes to a partial table in its outbox, before they replace their slots.
func (w *work) addToOutbox(f changedRows, places []ledger.Place) error {
	state := &w.draft(f.table).state
	if !state.Partial {
		return nil
	}
	bases, err := w.outboxBases(f.table, keysOf(f.changes))
	for i, c := range f.changes {
		if _, already := bases[c.Key]; already {
			continue
		}
		old, existed := places[i].Get()
		if !existed && state.Demoting && !c.Inserted {
			old.Version = fetchedBaseline
		}
		w.putOutboxEntry(f.table, c.Key, old.Version)
	}
	return err
}

// Outbox returns up to a piece of the writes to a partial table that no full copy is known to
// have.
func (ca Caches) Outbox(t *Table) (writes []Write, err error) {
	if err := t.checkCache(); err != nil {
		return nil, err
	}
	err = ca.store.view(func(w *work) error {
		var keys []dbadapter.Key
		bases, limit := map[dbadapter.Key]version.Version{}, ca.store.opts.Limits.Piece
		err := w.eachOutboxEntry(t, func(key dbadapter.Key, base version.Version) bool {
			keys, bases[key] = append(keys, key), base
			return len(keys) < limit.Rows
		})
		if err != nil {
			return err
		} else if keys == nil && t.state.Unsent {
			w.draft(t).edit().Unsent = false
		}
		entries, err := w.entries(t, keys)
		if err != nil {
			return err
		}
		entries, _, err = w.readRows(t, entries, &cut.Size{}, limit)
		if err != nil {
			return err
		}
		var sendable []entry
		oversize := false
		for _, e := range entries {
			switch {
			case len(e.row) > RowBytesMax:
				oversize = true
			case e.row == nil && !e.Erased && !e.Parked: // the row vanished unlogged, so there is nothing to send
				w.Put(ledger.Key(ledger.Outbox, t.number(), e.key), nil)
			default:
				sendable = append(sendable, e)
			}
		}
		if oversize && sendable == nil {
			return fmt.Errorf("a row of table %q is over %d MiB, so it stays on this node", t.def.Name, RowBytesMax>>20)
		}
		var delta cut.Delta
		err = w.export(t, sendable, &delta)
		for _, section := range delta.Sections {
			for _, r := range section.Records {
				writes = append(writes, Write{VersionedRow{section.Layout, r}, bases[r.Key]})
			}
		}
		return err
	})
	return writes, err
}

// Accept merges a cache's writes into a full copy, as this node's own but with
// the stamps that they have.
func (ca Caches) Accept(t *Table, writes []Write) (Receipt, error) {
	var became []version.Version
	keys := make([]dbadapter.Key, len(writes))
	for i := range writes {
		keys[i] = writes[i].Key
	}
	err := ca.store.transact(func() contention { return contention{t: keys} }, func(w *work) error {
		dot, delta := w.ownDot(t, false), cut.Delta{Table: t.Name()}
		m := &applier{work: w, table: t, draft: w.draft(t), missedPurge: MissedPurge{Floor: t.state.PurgeFloor}, bases: map[dbadapter.Key]version.Version{}}
		w.markUnsent(m.draft, dot)
		became = make([]version.Version, len(writes))
		for i, write := range writes {
			// A write that the vector covers is skipped. It came by a link, while the cache was
			// still a full copy.
			if r := write.Record; !t.vector.Covers(r.Version.Dot()) {
				r.Version.Origin, r.Version.Seq = dot.Origin, dot.Seq
				became[i] = r.Version
				m.bases[r.Key] = write.Base
				delta.Add(write.Layout, r)
			}
		}
		if err := m.run(&delta); err != nil {
			return err
		}
		m.relayed.Table, m.relayed.Writes, m.relayed.Advance = t.Name(), len(writes), []version.Dot{dot}
		w.relay.Deltas = append(w.relay.Deltas, m.relayed)
		entries, err := w.entries(t, keys)
		for i := range entries {
			if entries[i].Version != became[i] {
				became[i] = version.Version{}
			}
		}
		return err
	})
	return Receipt{became, ca.store.last.Origin, t.vector.Join(nil)}, err
}

// overwrote reports whether an arrival is a cache's write over the local version.
// A cache keeps no tombstones, so an insert there counts as having seen an older one.
func (m *applier) overwrote(a *arrival) bool {
	base, fromCache := m.bases[a.Key]
	switch {
	case !fromCache:
		return false
	case base.IsBaseline():
		return a.local.Erased && a.local.Stamp < a.Version.Stamp
	}
	return a.local.IsBaseline() || base == a.local.Version
}

// Delivered takes writes out of the outbox, given the receipt of a full
// copy that has them on disk. It leaves those that have been written again, and
// says of each whether it is still the row's latest.
func (ca Caches) Delivered(t *Table, writes []Write, receipt Receipt) (latest []bool, err error) {
	if err := t.checkCache(); err != nil {
		return nil, err
	}
	keys := make([]dbadapter.Key, len(writes))
	for i := range writes {
		keys[i] = writes[i].Key
	}
	latest, became := make([]bool, len(writes)), receipt.Became
	return latest, ca.store.view(func(w *work) error {
		w.draft(t).edit().noteForwarded(receipt.Have, receipt.Origin)
		places, err := w.locate(t, keys)
		for i := 0; i < len(keys) && err == nil; i++ {
			now, _ := places[i].Get()
			won := !became[i].IsBaseline()
			latest[i] = now.Version == writes[i].Version
			if latest[i] {
				w.Put(ledger.Key(ledger.Outbox, t.number(), keys[i]), nil)
			}
			if won && latest[i] {
				now.Version = became[i]
				places[i].Page.Set(places[i].Index, now)
			} else if won {
				w.putOutboxEntry(t, keys[i], became[i])
			}
		}
		return err
	})
}
