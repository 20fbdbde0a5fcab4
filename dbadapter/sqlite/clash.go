package sqlite

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
)

// SQLite checks a unique index at each row, so rows that trade unique values
// fail in any order. They are lifted out of the table and put in again.

// insertion is a statement that inserts one row.
type insertion struct {
	sql  string
	args dbadapter.Row
}

// versions are the insertions that give a key its row as it is and as the Edit
// wants it. Both keep the rowid, by which a full-text index may know the row.
type versions struct {
	present []insertion // more than one only where the key has no unique index
	wanted  insertion
}

// settleClashes stores the rows that clashed only with old rows of the same
// Edit, and names the holders for the others.
func (w *edit) settleClashes() error {
	if err := w.nameHolders(); err != nil {
		return err
	}
	unstored := map[dbadapter.Key]bool{}
	for _, f := range w.failures {
		unstored[w.Keys[f.Row]] = true
	}
	var retry []int
	inTheWay := map[dbadapter.Key]bool{}
	hopeful := func(f failure) bool {
		return f.clash && !slices.ContainsFunc(f.Holders, func(k dbadapter.Key) bool { return !unstored[k] })
	}
	for _, f := range w.failures {
		if hopeful(f) {
			retry = append(retry, f.Row)
			inTheWay[w.Keys[f.Row]] = true
			for _, holder := range f.Holders {
				inTheWay[holder] = true
			}
		}
	}
	if len(retry) == 0 {
		return nil
	}
	lifted := map[int]versions{}
	for _, f := range w.failures {
		if inTheWay[w.Keys[f.Row]] {
			v, err := w.lift(f)
			if err != nil {
				return err
			}
			lifted[f.Row] = v
		}
	}
	w.failures = slices.DeleteFunc(w.failures, hopeful)
	for _, i := range retry {
		if err := w.note(i, w.run(lifted[i].wanted)); err != nil {
			return err
		}
	}
	for _, f := range w.failures {
		for _, old := range lifted[f.Row].present {
			if err := w.run(old); err != nil && !(isClash(err) && w.isRowFault(err)) {
				return fmt.Errorf("put back a row whose new values were refused: %w", err)
			}
		}
	}
	return w.nameHolders()
}

func (w *edit) run(in insertion) error {
	_, err := w.tx.conn.Batch(in.sql, in.args, 1, nil)
	return err
}

// lift deletes the row under a failed row's key.
func (w *edit) lift(f failure) (versions, error) {
	names := slices.Clone(w.columns)
	if rowid := rowidName(w.table); rowid != "" && !slices.ContainsFunc(w.table.Columns, func(c dbadapter.Column) bool { return c.Serial }) {
		names = append(names, rowid)
	}
	list := strings.Join(names, ", ")
	whole := "INSERT" + w.abort + " INTO " + w.name + " (" + list + ") VALUES (" + parameters(len(names)) + ")"
	key := w.appendKey(nil, w.Keys[f.Row])

	v := versions{wanted: insertion{w.insert, w.Rows[f.Row]}}
	query := "SELECT " + list + " FROM " + w.name + " WHERE " + w.match(sequence(len(w.key)))
	_, err := w.tx.conn.Batch(query, key, 1, func(_ int, row dbadapter.Row) bool {
		v.present = append(v.present, insertion{whole, slices.Clone(row)})
		return true
	})
	if err != nil || len(v.present) == 0 {
		return v, err
	}
	if !f.unfit {
		merged := v.present[0].args.Values(nil)
		for place, value := range w.Rows[f.Row].Values(nil) {
			merged[w.Columns[place]] = value
		}
		v.wanted = insertion{whole, dbadapter.NewRow(merged...)}
	}
	_, err = w.tx.conn.Batch(w.erase, key, 1, nil)
	return v, err
}

func (w *edit) nameHolders() error {
	for i := range w.failures {
		f := &w.failures[i]
		if !f.clash {
			continue
		}
		if err := w.tx.conn.Exec("SAVEPOINT holders"); err != nil {
			return err
		}
		var err error
		if f.Holders, err = w.holders(*f); w.isRowFault(err) {
			f.Holders, f.Reason, err = nil, err.Error(), nil // no erase would help
		}
		if err := errors.Join(err, w.tx.conn.Exec("ROLLBACK TO holders"), w.tx.conn.Exec("RELEASE holders")); err != nil {
			return err
		}
	}
	return nil
}

// holders lets SQLite say which rows are in the way, so that every kind of
// unique index counts: an upsert returns the row that it met, which is deleted,
// until the upsert inserts. The caller undoes all that.
func (w *edit) holders(f failure) ([]dbadapter.Key, error) {
	v, err := w.lift(f)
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
		if _, err := w.tx.conn.Batch(w.erase, w.appendKey(nil, met), 1, nil); err != nil {
			return nil, err
		}
	}
}
