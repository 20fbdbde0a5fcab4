package postgres

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/rowcast/rowcast/dbadapter"
)

// writer is the SQL that writes one list of a table's columns.
type writer struct {
	*access
	columns              []*column
	insert, upsert, copy string
	binary               bool   // copy's format
	rounding             string // finds values that would be rounded; "" if none can be
	deferred             []deferredCheck
}

func (a *access) writer(positions []int) *writer {
	id := fmt.Sprint(positions)
	if w := a.writers[id]; w != nil {
		return w
	}
	w := &writer{access: a, columns: a.pick(positions)}
	a.writers[id] = w
	into := qualify(a.Schema, a.Name) + " (" + names("", w.columns) + ")"
	w.copy = "COPY " + into + " FROM STDIN"
	w.binary = !slices.ContainsFunc(w.columns, func(c *column) bool { return !c.copiesInBinary() })
	if w.binary {
		w.copy += " (FORMAT binary)"
	}
	w.insert = fmt.Sprintf("INSERT INTO %s OVERRIDING SYSTEM VALUE SELECT %s FROM %s", into,
		list(w.columns, func(i int, _ *column) string { return fmt.Sprint("c", i) }), sent(w.columns))
	w.upsert = w.upsertSQL()
	w.deferred = w.deferredChecks()
	for i, c := range w.columns {
		if c.mayRound() {
			w.rounding += fmt.Sprintf(" WHEN c%d::%s <> c%[1]d THEN %[1]d", i, c.BaseType)
		}
	}
	if w.rounding != "" {
		w.rounding = fmt.Sprintf("SELECT * FROM (SELECT CASE %s END AS c FROM %s) r WHERE c IS NOT NULL", w.rounding, sent(w.columns))
	}
	return w
}

// upsertSQL updates, and inserts what it did not find. Unlike ON CONFLICT, that
// needs no immediate unique index, and no value for the columns left alone. It
// is "" if rows can only be replaced.
func (w *writer) upsertSQL() string {
	var assigned []*column
	where := w.joined(w.columns)
	for i, c := range w.columns {
		inKey := slices.Contains(w.key, c)
		switch {
		case c.AlwaysNumbered && !inKey && !w.enforced:
			return ""
		case c.AlwaysNumbered && !inKey:
			// No update can set it. If it differs, the insert fails on the key.
			where += fmt.Sprintf(" AND t.%s = u.c%d", c.quoted(), i)
		case !inKey || !c.oneSpelling():
			assigned = append(assigned, c)
		}
	}
	found := fmt.Sprintf("SELECT u.ord FROM %s, %s t WHERE %s FOR NO KEY UPDATE OF t", sent(w.columns), w.target, where)
	if len(assigned) > 0 {
		found = fmt.Sprintf("UPDATE %s t SET %s FROM %s WHERE %s RETURNING u.ord", w.target,
			list(assigned, func(_ int, c *column) string {
				return fmt.Sprintf("%s = u.c%d", c.quoted(), slices.Index(w.columns, c))
			}),
			sent(w.columns), where)
	}
	return fmt.Sprintf("WITH found AS MATERIALIZED (%s) %s WHERE ord NOT IN (SELECT ord FROM found)", found, w.insert)
}

// Write implements dbadapter.Tx. Each batch is first tried whole, which is fast and usually
// works. A batch that fails is handed to replace, which finds the rows at fault.
func (tx *tx) Write(t *dbadapter.Table, e dbadapter.Edit) (refusals []dbadapter.Refusal, err error) {
	err = tx.onTable(t, [][]dbadapter.Key{e.Erase, e.Keys}, func(a *access) (err error) {
		refusals, err = tx.write(a, e)
		if err == nil {
			a.races = nil
			tx.advanceSequences(a, e)
		}
		return err
	})
	return refusals, err
}

func (tx *tx) write(a *access, e dbadapter.Edit) ([]dbadapter.Refusal, error) {
	if err := tx.erase(a, e.Erase); err != nil || len(e.Rows) == 0 {
		return nil, err
	}
	w := a.writer(e.Columns)
	var refusals []dbadapter.Refusal
	var troubled []item
	items := make([]item, 0, len(e.Rows))
	for i, row := range e.Rows {
		if reason := misfit(w.columns, row); reason != "" {
			refusals = append(refusals, dbadapter.Refusal{Row: i, Reason: reason})
		} else {
			items = append(items, item{i, row})
		}
	}
	for batch := range batches(items) {
		if stored, err := tx.storeWhole(w, batch, e.Fresh); err != nil {
			return nil, err
		} else if !stored {
			troubled = append(troubled, batch...)
		}
	}
	if len(troubled) > 0 {
		more, err := tx.replace(w, e, troubled)
		if err != nil {
			return nil, err
		}
		refusals = append(refusals, more...)
		slices.SortFunc(refusals, func(a, b dbadapter.Refusal) int { return cmp.Compare(a.Row, b.Row) })
	}
	if len(items) == 0 {
		return refusals, tx.run() // the refusals stand only if the table is still as described
	}
	return refusals, nil
}

// storeWhole stores all of a batch, or else none of it.
func (tx *tx) storeWhole(w *writer, batch []item, fresh bool) (stored bool, err error) {
	fresh = fresh && w.enforced
	if !fresh {
		fresh, err = tx.vacant(w.access, batch, slices.Index(w.columns, w.key[0]))
		if err != nil {
			return false, err
		}
	}
	for _, sql := range []string{w.insert, w.upsert} {
		if sql == "" || sql == w.insert && !fresh {
			continue
		}
		if err := tx.conn.try(func() error { return tx.store(w, sql, batch) }); !blamesValue(err) {
			return err == nil, err
		}
	}
	return false, nil
}

func (tx *tx) erase(a *access, keys []dbadapter.Key) error {
	items, err := tx.holdable(a, keys)
	if err != nil {
		return err
	}
	for batch := range batches(items) {
		if err := tx.run(a.planned(call{sql: a.eraseSQL(), params: tx.db.scratch.params(a.key, batch)})...); err != nil {
			return err
		}
	}
	return nil
}

func (a *access) eraseSQL() string {
	return fmt.Sprintf("DELETE FROM %s t USING %s WHERE %s", a.target, sent(a.key), a.joined(a.key))
}

// store writes a batch with w.insert or w.upsert, and makes the checks that the
// server does not. After an error, the caller must undo it.
func (tx *tx) store(w *writer, sql string, batch []item) error {
	if sql == w.insert && len(batch) >= copyRowsMin && w.rounding == "" && len(w.deferred) == 0 {
		return tx.copy(w, batch)
	}
	params := tx.db.scratch.params(w.columns, batch)
	calls := []call{{sql: sql, params: params}}
	if w.rounding != "" {
		calls = append(calls, call{sql: w.rounding, params: params, formats: binaryFormat, row: func(v [][]byte) error {
			c := w.columns[intResult(v[0])]
			return violation("22000", "", fmt.Sprintf("column %s, of type %s, cannot hold this value without rounding it", c.Name, c.Type))
		}})
	}
	for _, check := range w.deferred {
		calls = append(calls, call{sql: check.sql, params: params, row: func([][]byte) error {
			return violation(uniqueViolation, check.name, fmt.Sprintf("conflicting key value violates constraint %q", check.name))
		}})
	}
	return tx.run(w.planned(calls...)...)
}

// violation is the error that the server would have sent.
func violation(code, constraint, message string) error {
	return &pgconn.PgError{Severity: "ERROR", SeverityUnlocalized: "ERROR", Code: code, ConstraintName: constraint, Message: message}
}
