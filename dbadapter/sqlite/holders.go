package sqlite

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

// nameHolders fills in the Holders of each row that clashed.
func (w *edit) nameHolders() error {
	for i := range w.failures {
		f := &w.failures[i]
		if !f.clash {
			continue
		}
		err := w.trial(func() (err error) {
			f.Holders, err = w.holders(*f)
			if w.isRowFault(err) {
				f.Holders, f.Reason, f.clash, err = nil, err.Error(), false, nil // no erase would help
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// holders lets SQLite say which rows are in the way, so that every kind of
// unique index counts: an upsert returns the row that it met, which is deleted,
// until the upsert inserts. The caller undoes all that.
func (w *edit) holders(f failure) ([]dbadapter.Key, error) {
	v, err := w.versionsOf(f, 0)
	if err == nil {
		err = w.eraseKey(w.Keys[f.Row])
	}
	if err != nil {
		return nil, err
	}
	first := w.columns[w.key[0]]
	probe := v.wanted.sql + " ON CONFLICT DO UPDATE SET " + first + " = " + first + " RETURNING " + w.list(w.key)
	own := w.table.KeyOf(pick(nil, w.Rows[f.Row].Values(nil), w.keyPlaces))
	var holders []dbadapter.Key
	for {
		var met dbadapter.Key
		_, err := w.tx.conn.Batch(probe, v.wanted.args, 1, func(_ int, row dbadapter.Row) bool {
			met = w.table.KeyOf(row.Values(nil))
			return true
		})
		switch {
		case err != nil || met == own:
			return holders, err
		case met == "" || slices.Contains(holders, met): // a row that no key can erase
			return nil, nil
		}
		holders = append(holders, met)
		if err := w.eraseKey(met); err != nil {
			return nil, err
		}
	}
}
