package sqlite

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
)

// SQLite checks a unique index after each row, so two rows that swap their unique values fail
// in whichever order they are written. To store them, this file deletes ("lifts") all such
// rows and then inserts their new versions. The local triggers must not see those steps, or an
// update would look to them like a delete and an insert. So they are muted meanwhile, and
// fired once for the final outcome of each row.

// insertion is a statement that inserts one row.
type insertion struct {
	sql  string
	args dbadapter.Row
}

// versions are the insertions that give a key its row as it is and as the Edit
// wants it. Both keep the rowid, by which a full-text index may know the row.
type versions struct {
	row     int         // index into Edit.Rows
	present []insertion // more than one only where the key has no unique index
	wanted  insertion
	refused bool // wanted cannot be stored
	lost    bool // nor can present be put back
}

// settleClashes stores the rows that clashed only with old rows of the same
// Edit, and names the holders for the others.
func (w *edit) settleClashes() error {
	if err := w.nameHolders(); err != nil {
		return err
	}
	lifted, err := w.lift()
	if err != nil || len(lifted) == 0 {
		return err
	}
	place := func() error { return w.place(lifted) }
	if w.tx.db.localTriggers[foldName(w.table.Name)] {
		// Which rows will fit is known only by trying. So the rows are first placed in a trial
		// that is undone, and the triggers are fired for its outcome.
		for _, fire := range []func(*versions) error{w.fireWrite, w.fireErase} {
			err := w.trial(place)
			for i := 0; err == nil && i < len(lifted); i++ {
				err = fire(&lifted[i])
			}
			if err != nil {
				return err
			}
		}
	}
	if err := w.muted(place); err != nil {
		return err
	}
	return w.nameHolders()
}

// lift takes out the rows that may yet be stored, which stop counting as
// failures, and the rows in their way.
func (w *edit) lift() (lifted []versions, err error) {
	unstored, inTheWay := map[dbadapter.Key]bool{}, map[dbadapter.Key]bool{}
	for _, f := range w.failures {
		unstored[w.Keys[f.Row]] = true
	}
	hopeful := func(f failure) bool {
		return f.clash && !slices.ContainsFunc(f.Holders, func(k dbadapter.Key) bool { return !unstored[k] })
	}
	for _, f := range w.failures {
		if hopeful(f) {
			inTheWay[w.Keys[f.Row]] = true
			for _, holder := range f.Holders {
				inTheWay[holder] = true
			}
		}
	}
	if len(inTheWay) == 0 {
		return nil, nil
	}
	// Left to SQLite, a new row could take the rowid of a lifted one.
	var rowid int64
	if name := w.hiddenRowid(); name != "" {
		rowid, err = w.tx.conn.Int("SELECT max(" + name + ") FROM " + w.name)
		if err != nil {
			return nil, err
		}
	}
	err = w.muted(func() error {
		for _, f := range w.failures {
			if !inTheWay[w.Keys[f.Row]] {
				continue
			}
			rowid = max(rowid+1, 1)
			v, err := w.versionsOf(f, rowid)
			if err := errors.Join(err, w.eraseKey(w.Keys[f.Row])); err != nil {
				return err
			}
			v.refused = !hopeful(f)
			lifted = append(lifted, v)
		}
		return nil
	})
	w.failures = slices.DeleteFunc(w.failures, hopeful)
	return lifted, err
}

// place inserts the wanted rows, and then puts back what it can of the others.
func (w *edit) place(lifted []versions) error {
	for i := range lifted {
		if v := &lifted[i]; !v.refused {
			failure := w.run(v.wanted)
			if err := w.note(v.row, failure); err != nil {
				return err
			}
			v.refused = failure != nil
		}
	}
	for i := range lifted {
		if v := &lifted[i]; v.refused {
			err := w.run(v.present...)
			v.lost = isClash(err) && w.isRowFault(err)
			if err != nil && !v.lost {
				return fmt.Errorf("put back a row whose new values were refused: %w", err)
			}
		}
	}
	return nil
}

// fireWrite makes a row's update or insert for the triggers to see, while the
// rows in its way are lifted, and then lifts it again.
func (w *edit) fireWrite(v *versions) error {
	if v.refused {
		return nil
	}
	if err := w.muted(func() error { return w.run(v.present...) }); err != nil {
		return err
	}
	write := v.wanted
	if len(v.present) > 0 {
		write = insertion{w.update, w.Rows[v.row]}
	}
	failure := w.run(write)
	if err := w.note(v.row, failure); err != nil {
		return err
	}
	v.refused = failure != nil
	return w.muted(func() error { return w.eraseKey(w.Keys[v.row]) })
}

// fireErase lets the triggers see that a row which cannot be put back is gone.
func (w *edit) fireErase(v *versions) error {
	if !v.lost {
		return nil
	}
	if err := w.muted(func() error { return w.run(v.present...) }); err != nil {
		return err
	}
	v.present = nil
	return w.eraseKey(w.Keys[v.row])
}

// trial runs work without the local triggers, and undoes it.
func (w *edit) trial(work func() error) error {
	c := w.tx.conn
	if err := c.Exec("SAVEPOINT trial"); err != nil {
		return err
	}
	return errors.Join(w.muted(work), c.Exec("ROLLBACK TO trial"), c.Exec("RELEASE trial"))
}

func (w *edit) run(insertions ...insertion) error {
	for _, in := range insertions {
		if _, err := w.tx.conn.Batch(in.sql, in.args, 1, nil); err != nil {
			return err
		}
	}
	return nil
}

func (w *edit) eraseKey(key dbadapter.Key) error {
	_, err := w.tx.conn.Batch(w.erase, w.appendKey(nil, key), 1, nil)
	return err
}

// hiddenRowid names the table's rowid, if it has one that is no column.
func (w *edit) hiddenRowid() string {
	if slices.ContainsFunc(w.table.Columns, func(c dbadapter.Column) bool { return c.Serial }) {
		return ""
	}
	return rowidName(w.table)
}

// versionsOf reads the row under a failed row's key. If there is none, the
// wanted row gets newRowid, unless that is zero.
func (w *edit) versionsOf(f failure, newRowid int64) (versions, error) {
	insert := func(names []string) string {
		return "INSERT" + w.abort + " INTO " + w.name + " (" + strings.Join(names, ", ") + ") VALUES (" + parameters(len(names)) + ")"
	}
	v := versions{row: f.Row, wanted: insertion{w.insert, w.Rows[f.Row]}}
	names := w.columns
	if rowid := w.hiddenRowid(); rowid != "" {
		names = append(slices.Clone(names), rowid)
		if newRowid != 0 {
			v.wanted = insertion{insert(append(pick(nil, w.columns, w.Columns), rowid)), slices.Clone(w.Rows[f.Row]).Append(dbadapter.IntValue(newRowid))}
		}
	}
	query := "SELECT " + strings.Join(names, ", ") + " FROM " + w.name + " WHERE " + w.match(sequence(len(w.key)))
	_, err := w.tx.conn.Batch(query, w.appendKey(nil, w.Keys[f.Row]), 1, func(_ int, row dbadapter.Row) bool {
		v.present = append(v.present, insertion{insert(names), slices.Clone(row)})
		return true
	})
	if len(v.present) > 0 && !f.unfit {
		merged := v.present[0].args.Values(nil)
		for place, value := range w.Rows[f.Row].Values(nil) {
			merged[w.Columns[place]] = value
		}
		v.wanted = insertion{v.present[0].sql, dbadapter.NewRow(merged...)}
	}
	return v, err
}
