package store

import (
	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Purge drops tombstones from a few pages of a table: those that stable covers,
// and those stamped before horizon. next is empty at the end of the table.
//
// stable must be covered by every member, and this node must have all that each
// of them had when it said so: then no older write is still on its way here.
func (s *Store) Purge(t *Table, stable version.Vector, horizon int64, cursor string) (next string, err error) {
	start := prefix(keyPage, t.number())
	// A stamp from a fast clock would lift the floor of every later write.
	now := s.opts.Now().UnixMicro()
	err = s.read(func(w *work) error {
		entries, after, err := w.scan(max(start, cursor), prefixEnd(start), s.opts.Limits.Piece.Rows)
		if err != nil {
			return err
		}
		if after != prefixEnd(start) {
			next = after
		}
		d := w.draft(t)
		purged := d.state.Purged.Join(nil)
		var keys purgedKeys
		for _, e := range entries {
			p := &page{name: e.Key[prefixBytes:]}
			if err := p.decode(e.Value); err != nil {
				return damaged(t, err)
			}
			d.pages[p.name] = p
			for index, old := range p.all {
				if old.Erased && old.Stamp < now && t.vector.Covers(old.Dot()) && (stable.Covers(old.Dot()) || old.Stamp < horizon) {
					purged.Add(old.Dot())
					keys = append(keys, purgedKey{purgedKeyHash(p.keyAt(index)), old.Stamp})
					d.set(place{p, index}, slot{})
					d.edit().Purged, d.state.Floor = purged, max(d.state.Floor, old.Stamp)
					w.stats.Purged++
				}
			}
		}
		return w.listPurgedKeys(t, keys)
	})
	return next, err
}

// TakeAged reports whether, since it last did, a row has come that is so old that
// a purged tombstone may beat it.
func (t *Table) TakeAged() (aged bool) {
	aged, t.aged = t.aged, false
	return aged && t.state.Floor > 0
}

// discard deletes all that the ledger has of a table.
func (s *Store) discard(t *Table) error {
	for _, number := range []uint32{t.number(), t.conflicts.number()} {
		// The state goes last, so that a crash leaves the rest to be found again.
		for _, kind := range []byte{keyPage, keyJournal, keyParked, keySpill, keyCells, keyWithheld, keyDoubted, keyLeftOut, keyPurged, keyPartitions, keyDeferred, keyOutbox, keyRow, keyVector, keyTable} {
			if err := s.discardRange(prefix(kind, number)); err != nil {
				return err
			}
		}
	}
	delete(s.known, t.number())
	delete(s.known, t.conflicts.number())
	return nil
}

func (s *Store) discardRange(start string) error {
	for from, to := start, prefixEnd(start); from < to; {
		err := s.read(func(w *work) error {
			entries, next, err := w.scan(from, to, s.opts.Limits.Piece.Rows)
			for _, e := range entries {
				w.put(e.Key, nil)
			}
			from = next
			return err
		})
		if err == nil {
			err = s.Flush(dbadapter.Lazy)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
