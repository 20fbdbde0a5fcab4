package postgres

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
)

// tx is a write transaction, in READ COMMITTED.
type tx struct {
	reader
	durability  dbadapter.Durability
	wrote       bool // for certain
	queuedBytes int
}

// Begin implements dbadapter.Database. BEGIN is sent with the first statement.
func (db *DB) Begin(ctx context.Context, d dbadapter.Durability) (dbadapter.Tx, error) {
	if !db.installed {
		return nil, errors.New("rowcast may not write before Install has succeeded")
	}
	if err := db.keepPrivate(ctx); err != nil {
		return nil, err
	}
	db.writing = true
	db.writer.later("BEGIN")
	return &tx{reader: reader{db: db, ctx: ctx, conn: db.writer, remaining: db.remaining}, durability: d}, nil
}

// Commit implements dbadapter.Tx.
func (tx *tx) Commit() error {
	if tx.ended {
		return errors.New("the transaction has already ended")
	}
	defer tx.Rollback()
	if tx.failed != nil {
		return tx.failed
	}
	if tx.conn.aborted() {
		return errors.New("the transaction has failed, and cannot commit") // COMMIT would roll back in silence
	}
	if tx.durability == dbadapter.Lazy {
		tx.conn.later("SET LOCAL synchronous_commit = off")
	} else if !tx.wrote {
		// Only a commit that has written waits for the disk, and so for earlier ones.
		tx.conn.laterOwn("SELECT FROM rowcast.migrations FOR UPDATE")
	}
	if err := tx.run(call{sql: "COMMIT"}); err != nil {
		return err
	}
	tx.db.remaining = tx.remaining
	return nil
}

// Rollback implements dbadapter.Tx.
func (tx *tx) Rollback() {
	if !tx.ended {
		tx.db.writing = false
		tx.Close()
	}
}

// lockRounds bounds the attempts to get past rows that the application keeps writing.
const lockRounds = 24

// Lock implements dbadapter.Tx.
//
// Waiting for one row while holding others deadlocks, again and again, with an
// application that keeps writing several of them. So Lock waits for just one
// contested row, holding no other, and takes the rest only if they are free.
// Once that row is the first that the application takes, they are.
func (tx *tx) Lock(t *dbadapter.Table, keys []dbadapter.Key) error {
	return tx.onTable(t, [][]dbadapter.Key{keys}, func(a *access) error { return tx.lock(a, keys) })
}

func (tx *tx) lock(a *access, keys []dbadapter.Key) error {
	items, err := tx.holdable(a, keys)
	if err != nil {
		return err
	}
	if len(items) <= 1 || a.order == nil {
		return tx.lockWaiting(a, items)
	}
	if vacant, err := tx.vacant(a, items, 0); vacant || err != nil {
		return err
	}
	errContested := errors.New("contested")
	var first, contested []item
	for range lockRounds {
		err := tx.conn.try(func() error {
			if err := tx.lockWaiting(a, first); err != nil {
				return err
			}
			for _, group := range [][]item{contested, items} {
				held, err := tx.lockFree(a, group)
				if err != nil {
					return err
				}
				if len(held) > 0 {
					first = held[len(held)/2:][:1]
					if len(group) == len(items) {
						contested = append(contested, held...)
					}
					return errContested
				}
			}
			return nil
		})
		if err != errContested {
			return err
		}
	}
	return fmt.Errorf("the application keeps locking rows of table %s: %w", a.table.Name, dbadapter.ErrBusy)
}

func (tx *tx) lockWaiting(a *access, items []item) error {
	for batch := range batches(items) {
		sql := "SELECT count(*) FROM " + a.lookup("", "FOR NO KEY UPDATE OF t")
		if err := tx.run(a.planned(call{sql: sql, params: tx.db.scratch.params(a.key, batch)})...); err != nil {
			return err
		}
	}
	return nil
}

// lockFree locks the rows that are free now or in a moment, and returns the others.
func (tx *tx) lockFree(a *access, items []item) ([]item, error) {
	row := fmt.Sprintf("SELECT true FROM %s t WHERE %s LIMIT 1", a.target, a.match(a.key))
	sql := fmt.Sprintf("SELECT ord FROM %s WHERE CASE WHEN (%s FOR NO KEY UPDATE SKIP LOCKED) THEN false ELSE (%[2]s) END", sent(a.key), row)
	for attempt := 0; attempt < 3 && len(items) > 0; attempt++ {
		time.Sleep(time.Duration(attempt) * time.Millisecond)
		var held []item
		for batch := range batches(items) {
			err := tx.run(call{sql: sql, params: tx.db.scratch.params(a.key, batch), formats: binaryFormat, row: func(v [][]byte) error {
				held = append(held, batch[ordinal(v)])
				return nil
			}})
			if err != nil {
				return nil, err
			}
		}
		items = held
	}
	return items, nil
}
