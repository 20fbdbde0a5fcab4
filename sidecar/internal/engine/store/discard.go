package store

import (
	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
)

// discard deletes all that the ledger has of a table.
func (sc *Schema) discard(t *Table) error {
	for _, number := range []uint32{t.number(), t.conflicts.number()} {
		// The state goes last, so that a crash leaves the rest to be found again.
		for _, kind := range []byte{ledger.Pages, ledger.Journal, ledger.Parked, ledger.ExtraColumns, ledger.ColumnVersions, ledger.PossibleDeletes, ledger.ReplacedRows, ledger.LeftOut, ledger.PurgedKeys, ledger.Partitions, ledger.SuspendedChanges, ledger.Outbox, ledger.SystemRows, ledger.Vector, ledger.TableState} {
			if err := sc.discardRange(ledger.Prefix(kind, number)); err != nil {
				return err
			}
		}
	}
	delete(sc.store.known, t.number())
	delete(sc.store.known, t.conflicts.number())
	return nil
}

// discardRange deletes the ledger entries whose keys begin with start, a piece in each commit.
func (sc *Schema) discardRange(start string) error {
	for from, to := start, ledger.PrefixEnd(start); from < to; {
		err := sc.store.read(func(w *work) error {
			entries, next, err := w.Scan(from, to, sc.store.opts.Limits.Piece.Rows)
			for _, e := range entries {
				w.Put(e.Key, nil)
			}
			from = next
			return err
		})
		if err == nil {
			err = sc.store.Flush(dbadapter.Lazy)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
