package postgres

import (
	"context"
	"errors"
	"fmt"

	"github.com/rowcast/rowcast/dbadapter"
)

// onTable runs work on a user's table, and looks into its failure. keys are
// those of the rows that work locks.
func (r *reader) onTable(t *dbadapter.Table, keys [][]dbadapter.Key, work func(*access) error) error {
	a, err := r.enter(t)
	if err != nil {
		return err
	}
	changedPath := r.db.useUserPath(r.conn, a.relation)
	err = work(a)
	if changedPath {
		r.conn.later(resetPathSQL)
	}
	busy := errors.Is(err, dbadapter.ErrBusy)
	if r.failed != nil || serverError(err).Code == "" || !busy && !errors.Is(err, dbadapter.ErrSchemaChanged) {
		return err
	}
	// The caller must give the transaction up anyway. Ending it now frees the
	// session to ask the server about the cause.
	r.conn.rollback()
	if busy {
		r.failed = fmt.Errorf("%s: %w", a.describeLock(r.ctx, r.conn, keys), err)
	} else {
		r.failed = r.db.confirmSchemaChange(r.ctx, r.conn, a, err)
	}
	return r.failed
}

// confirmSchemaChange takes ErrSchemaChanged off an error if the table is still
// as described. The caller would otherwise describe it and fail again for ever.
func (db *DB) confirmSchemaChange(ctx context.Context, c *conn, a *access, err error) error {
	if !errors.Is(err, dbadapter.ErrSchemaChanged) {
		return err
	}
	e := serverError(err)
	now, readErr := db.queryRelations(ctx, c, a.OID)
	if readErr == nil && len(now) == 1 && now[0].digest == a.digest && e.Routine != "RevalidateCachedQuery" {
		err = e
	}
	return fmt.Errorf("table %s: %w", a.table.Name, err)
}
