package store

import (
	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Purge drops tombstones from a few pages of a table: those that stable covers,
// and those stamped before horizon. next is empty at the end of the table.
//
// stable must be covered by every member, and this node must have all that each
// of them had when it said so: then no older write is still on its way here.
func (s *Store) Purge(t *Table, stable version.Vector, horizon int64, cursor string) (next string, err error) {
	start := ledger.Prefix(ledger.Pages, t.number())
	// A stamp from a fast clock would lift the floor of every later write.
	now := s.opts.Now().UnixMicro()
	err = s.read(func(w *work) error {
		entries, after, err := w.Scan(max(start, cursor), ledger.PrefixEnd(start), s.opts.Limits.Piece.Rows)
		if err != nil {
			return err
		}
		if after != ledger.PrefixEnd(start) {
			next = after
		}
		d := w.draft(t)
		purged := d.state.Purged.Join(nil)
		var keys purgedKeys
		for _, e := range entries {
			p := &ledger.Page{Name: e.Key[ledger.PrefixBytes:]}
			if err := p.Decode(e.Value); err != nil {
				return damaged(t, err)
			}
			d.pages[p.Name] = p
			for index, old := range p.All {
				if old.Erased && old.Stamp < now && t.vector.Covers(old.Dot()) && (stable.Covers(old.Dot()) || old.Stamp < horizon) {
					purged.Add(old.Dot())
					keys = append(keys, purgedKey{purgedKeyHash(p.KeyAt(index)), old.Stamp})
					d.set(ledger.Place{Page: p, Index: index}, ledger.Slot{})
					d.edit().Purged, d.state.PurgeFloor = purged, max(d.state.PurgeFloor, old.Stamp)
					w.stats.Purged++
				}
			}
		}
		return w.listPurgedKeys(t, keys)
	})
	return next, err
}

// TakePurgeCheckDue reports whether, since it last did, a row has come that is so old that
// a purged tombstone may beat it.
func (t *Table) TakePurgeCheckDue() (aged bool) {
	aged, t.purgeCheckDue = t.purgeCheckDue, false
	return aged && t.state.PurgeFloor > 0
}

// discard deletes all that the ledger has of a table.
func (s *Store) discard(t *Table) error {
	for _, number := range []uint32{t.number(), t.conflicts.number()} {
		// The state goes last, so that a crash leaves the rest to be found again.
		for _, kind := range []byte{ledger.Pages, ledger.Journal, ledger.Parked, ledger.ExtraColumns, ledger.ColumnVersions, ledger.PossibleDeletes, ledger.ReplacedRows, ledger.LeftOut, ledger.PurgedKeys, ledger.Partitions, ledger.SuspendedChanges, ledger.Outbox, ledger.SystemRows, ledger.Vector, ledger.TableState} {
			if err := s.discardRange(ledger.Prefix(kind, number)); err != nil {
				return err
			}
		}
	}
	delete(s.known, t.number())
	delete(s.known, t.conflicts.number())
	return nil
}

func (s *Store) discardRange(start string) error {
	for from, to := start, ledger.PrefixEnd(start); from < to; {
		err := s.read(func(w *work) error {
			entries, next, err := w.Scan(from, to, s.opts.Limits.Piece.Rows)
			for _, e := range entries {
				w.Put(e.Key, nil)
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
