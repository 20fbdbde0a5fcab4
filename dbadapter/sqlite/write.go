package sqlite

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/sqlite/internal/sqlitec"
)

// batchBytesMax bounds the copy of rows that is handed to SQLite at once.
const batchBytesMax = 256 << 10

// eraseBatch bounds the keys that are encoded again after one erase has failed.
const eraseBatch = 1000

// edit is an Edit being stored.
type edit struct {
	dbadapter.Edit
	*plan
	tx        *tx
	keyPlaces []int // where in a row each column of the key is
	// abort overrides the table's own ON CONFLICT clauses, which would skip or
	// displace rows. It is empty where there are none, as it would also override
	// the clauses in local triggers.
	abort          string
	insert, update string
	failures       []failure
}

// failure is a row that is not stored, so far.
type failure struct {
	dbadapter.Refusal
	clash bool // it wants a unique value that another row has
	unfit bool // it was never offered to SQLite
}

func (tx *tx) Write(t *dbadapter.Table, e dbadapter.Edit) ([]dbadapter.Refusal, error) {
	p, err := tx.db.planFor(tx.conn, t)
	if err != nil {
		return nil, inTable("write", t, err)
	}
	if err := tx.settleCandidates(); err != nil {
		return nil, err
	}
	if err := tx.reserve(t, slices.Concat(e.Reserve, e.Erase)); err != nil {
		return nil, inTable("reserve ids in", t, err)
	}
	if err := tx.erase(p, e.Erase); err != nil || len(e.Rows) == 0 {
		return nil, inTable("erase from", t, err)
	}
	w, err := newEdit(tx, p, e)
	if err == nil {
		err = w.store()
	}
	if err == nil {
		err = w.settleClashes()
	}
	if err != nil {
		return nil, inTable("write", t, err)
	}
	var refusals []dbadapter.Refusal
	for _, f := range w.failures {
		refusals = append(refusals, f.Refusal)
	}
	slices.SortFunc(refusals, func(a, b dbadapter.Refusal) int { return a.Row - b.Row })
	return refusals, nil
}

// erase deletes rows. An erase cannot be refused, so where a local trigger fails
// on a row's values, the row goes without the triggers.
func (tx *tx) erase(p *plan, keys []dbadapter.Key) error {
	w := &edit{plan: p, tx: tx}
	for len(keys) > 0 {
		batch := keys[:min(len(keys), eraseBatch)]
		done, err := tx.conn.Batch(p.erase, tx.keyArgs(p, batch), len(batch), nil)
		if err == nil {
			keys = keys[len(batch):]
			continue
		}
		if !w.isRowFault(err) || sqlitec.FailedToCompile(err) {
			return err
		}
		if err := w.muted(func() error { return w.eraseKey(keys[done]) }); err != nil {
			return err
		}
		tx.db.options.Logger.Warn("a trigger failed for a row that another node deleted, so what it keeps may be out of date", "table", p.table.Name, "error", err)
		keys = keys[done+1:]
	}
	return nil
}

func newEdit(tx *tx, p *plan, e dbadapter.Edit) (*edit, error) {
	w := &edit{Edit: e, plan: p, tx: tx}
	for _, c := range p.key {
		w.keyPlaces = append(w.keyPlaces, slices.Index(e.Columns, c))
	}
	if slices.Contains(w.keyPlaces, -1) || len(e.Keys) != len(e.Rows) {
		return nil, errors.New("the rows lack their key")
	}
	if p.overrides {
		w.abort = " OR ABORT"
	}
	w.insert = "INSERT" + w.abort + " INTO " + p.name + " (" + p.list(e.Columns) + ") VALUES (" + parameters(len(e.Columns)) + ")"
	set := w.assignments()
	if set == "" {
		set = p.columns[p.key[0]] + " = " + p.columns[p.key[0]]
	}
	w.update = "UPDATE" + w.abort + " " + p.name + " SET " + set + " WHERE " + p.match(w.keyPlaces)
	return w, nil
}

// assignments sets the columns from a row's parameters. It leaves out those of
// the key whose values have one spelling, as setting them rewrites the index.
func (w *edit) assignments() string {
	var places []int
	for place, c := range w.Columns {
		i := slices.Index(w.key, c)
		if i < 0 || w.affinities[i] == affinityNone || w.table.Columns[c].Fold != dbadapter.FoldNone {
			places = append(places, place)
		}
	}
	return join(places, ", ", func(_, place int) string { return fmt.Sprintf("%s = ?%d", w.columns[w.Columns[place]], place+1) })
}

// upsert is the statement that stores a row whether or not its key exists, or
// "" where there is none: an upsert would fire a local BEFORE INSERT trigger
// for an update, and needs a unique index on the key.
func (w *edit) upsert() string {
	unique := slices.Equal(w.order, w.table.PrimaryKey) || slices.ContainsFunc(w.table.Indexes, func(x dbadapter.Index) bool {
		return x.Unique && x.Folds == nil && slices.Equal(x.Columns, w.order)
	})
	if !unique || w.tx.db.localTriggers[foldName(w.table.Name)] {
		return ""
	}
	action := "NOTHING"
	if set := w.assignments(); set != "" {
		action = "UPDATE SET " + set
	}
	return w.insert + " ON CONFLICT (" + w.collated(w.order) + ") DO " + action
}

// store offers each row to SQLite, and notes those that fail.
func (w *edit) store() error {
	upsert := w.upsert()
	var batch []int
	args := w.tx.args[:0]
	for i, row := range w.Rows {
		if reason := w.vet(row); reason != "" {
			w.failures = append(w.failures, failure{Refusal: dbadapter.Refusal{Row: i, Reason: reason}, unfit: true})
			continue
		}
		if upsert == "" || len(row) > batchBytesMax {
			if err := w.storeOne(i); err != nil {
				return err
			}
			continue
		}
		batch, args = append(batch, i), append(args, row...)
		if len(args) >= batchBytesMax {
			if err := w.storeBatch(upsert, batch, args); err != nil {
				return err
			}
			batch, args = batch[:0], args[:0]
		}
	}
	w.tx.args = args
	return w.storeBatch(upsert, batch, args)
}

// vet says why a row would be stored as something that it is not, if it would.
func (w *edit) vet(row dbadapter.Row) string {
	for _, c := range w.Columns {
		v, rest, ok := row.Next()
		if !ok {
			return "the row has too few values"
		}
		row = rest
		if v.Kind == dbadapter.Float && math.IsNaN(v.Float) {
			return fmt.Sprintf("column %q: SQLite cannot store NaN", w.table.Columns[c].Name)
		}
		if i := slices.Index(w.key, c); i >= 0 && !w.keeps(i, v) {
			return fmt.Sprintf("key column %q, of type %q, cannot hold this value unchanged", w.table.Columns[c].Name, w.table.Columns[c].Type)
		}
	}
	if len(row) > 0 {
		return "the row has too many values"
	}
	return ""
}

// storeBatch upserts rows, whose values are in args.
func (w *edit) storeBatch(upsert string, rows []int, args dbadapter.Row) error {
	for len(rows) > 0 {
		done, err := w.tx.conn.Batch(upsert, args, len(rows), nil)
		if !w.isRowFault(err) {
			return err
		}
		// An upsert checks the row that it would insert, and so fails where a
		// NOT NULL column is left out even though an update would do.
		if err := w.storeOne(rows[done]); err != nil {
			return err
		}
		for _, i := range rows[:done+1] {
			args = args[len(w.Rows[i]):]
		}
		rows = rows[done+1:]
	}
	return nil
}

func (w *edit) storeOne(i int) error {
	_, err := w.tx.conn.Batch(w.update, w.Rows[i], 1, nil)
	if err == nil && w.tx.conn.Changed() == 0 {
		_, err = w.tx.conn.Batch(w.insert, w.Rows[i], 1, nil)
	}
	return w.note(i, err)
}

// note records err if it is the row's fault, and otherwise returns it.
func (w *edit) note(i int, err error) error {
	if !w.isRowFault(err) || sqlitec.FailedToCompile(err) {
		return err
	}
	w.failures = append(w.failures, failure{Refusal: dbadapter.Refusal{Row: i, Reason: err.Error()}, clash: isClash(err)})
	return nil
}

// isRowFault reports whether err cost one statement and no more.
func (w *edit) isRowFault(err error) bool {
	return sqlitec.Has(err, sqlitec.Constraint, sqlitec.Mismatch, sqlitec.TooBig, sqlitec.Generic, sqlitec.CorruptVirtual) && w.tx.conn.InTransaction()
}

func isClash(err error) bool { return sqlitec.Has(err, sqlitec.Unique, sqlitec.PrimaryKey) }
