package postgres

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
)

const (
	uniqueViolation    = "23505"
	exclusionViolation = "23P01"
)

// failure is a row that could not be inserted.
type failure struct {
	item
	writer *writer
	err    error
}

// replace stores rows that would not go in at once.
func (tx *tx) replace(w *writer, e dbadapter.Edit, items []item) (refusals []dbadapter.Refusal, err error) {
	for {
		var more []dbadapter.Refusal
		err := tx.conn.try(func() (err error) {
			more, err = tx.reinsert(w, e, items)
			return err
		})
		refusals = append(refusals, more...)
		if err != errOldRow {
			return refusals, err
		}
		items = slices.DeleteFunc(items, func(it item) bool {
			return slices.ContainsFunc(more, func(r dbadapter.Refusal) bool { return r.Row == it.index })
		})
	}
}

// errOldRow comes with the refusals whose old rows cannot be put back, as when
// they predate a CHECK that is NOT VALID. Those must not be taken out at all.
var errOldRow = errors.New("a row cannot be put back")

// reinsert takes out the rows under
// their keys, so that they can swap unique values, and inserts the new ones. For
// each that is refused it puts the old one back, if that still fits.
func (tx *tx) reinsert(w *writer, e dbadapter.Edit, items []item) ([]dbadapter.Refusal, error) {
	old, err := tx.takeOut(w.access, e.Keys, items)
	if err != nil {
		return nil, err
	}
	whole := w.access.writer(sequenceOf(len(w.stored)))
	var changed, added []item
	for _, it := range items {
		if rows := old[it.index]; rows == nil {
			added = append(added, it)
		} else {
			changed = append(changed, item{it.index, overlay(rows[0], e.Columns, it.row)})
		}
	}
	failures, err := tx.insertEach(nil, whole, changed)
	if err != nil {
		return nil, err
	}
	failures, err = tx.insertEach(failures, w, added)
	if err != nil {
		return nil, err
	}

	var kept []item
	for _, f := range failures {
		for _, row := range old[f.index] {
			kept = append(kept, item{f.index, row})
		}
	}
	displaced, err := tx.insertEach(nil, whole, kept)
	if err != nil {
		return nil, err
	}
	refusals, err := tx.explain(failures, e.Keys)
	if err != nil {
		return nil, err
	}
	broken := map[int]bool{}
	for _, f := range displaced {
		if !isClash(f.err) {
			broken[f.index] = true
		}
	}
	if len(broken) > 0 {
		return slices.DeleteFunc(refusals, func(r dbadapter.Refusal) bool { return !broken[r.Row] }), errOldRow
	}
	return refusals, nil
}

func isClash(err error) bool {
	code := serverError(err).Code
	return code == uniqueViolation || code == exclusionViolation
}

// takeOut deletes the rows under the items' keys and returns them by item.
func (tx *tx) takeOut(a *access, keys []dbadapter.Key, items []item) (map[int][]dbadapter.Row, error) {
	wanted := make([]dbadapter.Key, len(items))
	for i, it := range items {
		wanted[i] = keys[it.index]
	}
	holdable, err := tx.holdable(a, wanted)
	if err != nil {
		return nil, err
	}
	old, s := map[int][]dbadapter.Row{}, &tx.db.scratch
	sql := a.eraseSQL() + " RETURNING " + names("t.", a.stored) + ", u.ord"
	for batch := range batches(holdable) {
		err := tx.run(a.planned(call{sql: sql, params: s.params(a.key, batch), formats: a.formats, row: func(v [][]byte) error {
			i := items[batch[ordinal(v)].index].index
			old[i] = append(old[i], slices.Clone(s.decode(a.stored, v)))
			return nil
		}})...)
		if err != nil {
			return nil, err
		}
	}
	return old, nil
}

// overlay returns a whole row with some of its columns replaced.
func overlay(whole dbadapter.Row, columns []int, row dbadapter.Row) dbadapter.Row {
	values := whole.Values(nil)
	for i, v := range row.Values(nil) {
		values[columns[i]] = v
	}
	return dbadapter.NewRow(values...)
}

// insertEach inserts the items that it can, and appends the others to failures.
func (tx *tx) insertEach(failures []failure, w *writer, items []item) ([]failure, error) {
	for batch := range batches(items) {
		err := tx.conn.bisect(batch,
			func(part []item) error { return tx.store(w, w.insert, part) },
			func(it item, err error) { failures = append(failures, failure{it, w, err}) })
		if err != nil {
			return nil, err
		}
	}
	return failures, nil
}

func (tx *tx) explain(failures []failure, keys []dbadapter.Key) ([]dbadapter.Refusal, error) {
	refusals := make([]dbadapter.Refusal, len(failures))
	for i, f := range failures {
		reason, err := tx.reason(f)
		if err != nil {
			return nil, err
		}
		refusals[i] = dbadapter.Refusal{Row: f.index, Reason: reason, NoPartition: lacksPartition(f.err)}
		if !isClash(f.err) {
			continue
		}
		holders, err := tx.holders(f)
		if err != nil {
			return nil, err
		}
		own := func(key dbadapter.Key) bool { return key == keys[f.index] }
		if len(holders) > 0 && !slices.ContainsFunc(holders, func(key dbadapter.Key) bool { return !own(key) }) {
			// The application has inserted this very key since takeOut, unless a
			// rule or a trigger keeps the old row from ever being deleted.
			if f.writer.mayHaveRaced(keys[f.index]) {
				return nil, fmt.Errorf("table %s: the application has just inserted the same key: %s: %w", f.writer.table.Name, reason, dbadapter.ErrBusy)
			}
		}
		if !slices.Contains(holders, "") { // a row with NULL in its key cannot be erased
			refusals[i].Holders = slices.DeleteFunc(holders, own)
		}
	}
	return refusals, nil
}

// racesMax is how often in a row an insert may meet its own key before that counts as the row's fault.
const racesMax = 8

func (a *access) mayHaveRaced(key dbadapter.Key) bool {
	if a.races == nil || len(a.races) > batchRowsMax {
		a.races = map[dbadapter.Key]int{}
	}
	a.races[key]++
	return a.races[key] <= racesMax
}

// reason words a failure. Where the server names no column, it tries each value.
func (tx *tx) reason(f failure) (string, error) {
	e := serverError(f.err)
	if e.ConstraintName != "" || e.ColumnName != "" || strings.HasPrefix(e.Message, "column ") {
		return e.Message, nil
	}
	for i, v := range f.row.Values(nil) {
		c := f.writer.columns[i]
		if c.element != textElement || v.Kind == dbadapter.Null {
			continue
		}
		err := tx.conn.try(func() error {
			return tx.run(call{sql: "SELECT $1::text::" + c.BaseType + " IS NULL", params: [][]byte{asText(v)}})
		})
		if blamesValue(err) {
			return "column " + c.Name + ": " + e.Message, nil
		} else if err != nil {
			return "", err
		}
	}
	return e.Message, nil
}
