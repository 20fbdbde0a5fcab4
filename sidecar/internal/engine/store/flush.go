package store

import (
	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// A drain leaves its results in memory. This file commits them, in the same transaction that
// deletes their log entries, so that a crash can only cause the same entries to be drained again.

// Unflushed counts the ledger entries that wait for Flush.
func (s *Store) Unflushed() int {
	if s.drainer.logHasDrained {
		return max(len(s.pending), 1)
	}
	return len(s.pending)
}

// Unsynced reports whether a power failure could undo a commit.
func (s *Store) Unsynced() bool { return s.unsynced }

// Flush stores what drains have found, and takes their entries out of the log.
func (s *Store) Flush(d dbadapter.Durability) error {
	if s.Unflushed() == 0 && !(s.unsynced && d == dbadapter.Durable) {
		return nil
	}
	tx, err := s.db.Begin(s.ctx, d)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	w := s.newWork(tx)
	if d == dbadapter.Durable {
		// A transaction that changes nothing would not wait for the disk.
		w.Put(ledger.Prefix(ledger.Sync, 0), version.AppendDot(nil, version.Dot{Origin: version.Origin(s.opts.Random())}))
	}
	return s.commit(tx, w, d)
}

// commit adds to a transaction the pending ledger entries and the work's own, deletes the drained
// log entries, and commits.
func (s *Store) commit(tx dbadapter.Tx, w *work, d dbadapter.Durability) error {
	if entries := w.Unflushed(); len(entries) > 0 {
		if err := tx.Put(entries); err != nil {
			return err
		}
	}
	if s.drainer.logHasDrained {
		if err := tx.Forget(s.drainer.mark); err != nil {
			return err
		}
	}
	if err := tx.Commit(); err != nil {
		return err
	}
	s.pending = ledger.Overlay{}
	s.drainer.logHasDrained = false
	s.unsynced = d == dbadapter.Lazy
	return nil
}
