package store

import (
	"errors"
	"fmt"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
)

// This file keeps rowcast from overwriting a write of the application's that it has not yet seen.

// contention lists, by table, the rows that both the application and a transaction of rowcast's
// may write.
type contention map[*Table][]dbadapter.Key

// errRaced wraps dbadapter.ErrBusy, so that callers try again later.
var errRaced = fmt.Errorf("the application wrote the same rows: %w", dbadapter.ErrBusy)

// transact runs a work that writes the user's tables.
//
// Suppose that the application updates a row just after a drain, and a peer's version of that row
// then arrives. The ledger does not know of the update, so the arrival would overwrite it with no
// merge and no conflict. To prevent that, transact reads the log after the work has written, and
// so locked, its rows. If the log names one of them, it rolls back and tries again, this time
// locking those rows and draining first. The last of three tries locks all the rows in wanted.
func (s *Store) transact(wanted func() contention, do func(*work) error) error {
	if s.InPieces() {
		return dbadapter.ErrBusy
	}
	var locks contention
	for try := 1; ; try++ {
		raced, err := s.attempt(locks, do)
		if !errors.Is(err, dbadapter.ErrBusy) || raced == nil || try == 3 {
			return err
		}
		s.stats.Retries++
		locks = raced
		if try == 2 || len(raced) == 0 {
			locks = wanted()
			for t, keys := range raced {
				locks[t] = append(locks[t], keys...)
			}
		}
	}
}

// attempt is one try of transact. It returns a non-nil contention if another try could do better.
func (s *Store) attempt(locks contention, do func(*work) error) (contention, error) {
	tx, err := s.db.Begin(s.ctx, dbadapter.Lazy)
	if err != nil {
		return nil, err
	}
	defer tx.Rollback()
	if locks != nil {
		if err := s.lockAndDrain(tx, locks); err != nil {
			return nil, err
		}
	}
	w := s.newWork(tx)
	w.tx = tx
	if err := do(w); err != nil {
		return contention{}, err
	}
	if raced, err := w.raced(); err != nil {
		return raced, err
	}
	if err := w.seal(); err != nil {
		return nil, err
	}
	if err := s.commit(tx, w, dbadapter.Lazy); err != nil {
		return nil, err
	}
	w.finish()
	return nil, nil
}

// lockAndDrain locks rows and then drains, so that their versions are up to date and stay so until
// tx ends.
func (s *Store) lockAndDrain(tx dbadapter.Tx, locks contention) error {
	for _, t := range s.tables {
		if keys := locks[t]; len(keys) > 0 && !t.IsSystem() {
			if err := tx.Lock(t.def, keys); err != nil {
				return err
			}
		}
	}
	return s.view(func(*work) error { return nil })
}

// raced fails if the log has an undrained write to a row that w has touched, and returns those
// rows. It also fails if the log is too long to check.
func (w *work) raced() (contention, error) {
	log, err := w.tx.Changes(w.store.drainer.mark, w.store.opts.Limits.Whole.Rows)
	if err != nil {
		return nil, err
	}
	raced := contention{}
	var name []byte
	var d *draft
	for _, c := range log.Changes {
		t := w.store.known[c.Table]
		if t == nil || t.def == nil {
			continue
		}
		if d == nil || d.table != t {
			d = w.draft(t)
		}
		var index uint
		name, index = ledger.Locate(name[:0], c.Key)
		if p := d.pages[string(name)]; p != nil && p.Touched&(1<<index) != 0 {
			raced[t] = append(raced[t], c.Key)
		}
	}
	if len(raced) > 0 || log.More {
		return raced, errRaced
	}
	return nil, nil
}
