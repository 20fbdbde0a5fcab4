package store

import (
	"context"

	"github.com/rowcast/rowcast/dbadapter"
)

// This file wraps the database so that each error names the table that it came from. The caller
// can then suspend that one table, and let the others go on.

func inTable(t *dbadapter.Table, err error) error {
	if err == nil {
		return nil
	}
	return &dbadapter.TableError{Table: t.Name, Err: err}
}

// tableErrors is a Database whose errors name their table, where they have one.
type tableErrors struct{ dbadapter.Database }

func (d tableErrors) Capture(ctx context.Context, t *dbadapter.Table) (bool, error) {
	intact, err := d.Database.Capture(ctx, t)
	return intact, inTable(t, err)
}

func (d tableErrors) Snapshot(ctx context.Context) (dbadapter.Snapshot, error) {
	snapshot, err := d.Database.Snapshot(ctx)
	if err != nil {
		return nil, err
	}
	return tableErrorsSnapshot{tableErrorsReader{snapshot}, snapshot}, nil
}

func (d tableErrors) Begin(ctx context.Context, durability dbadapter.Durability) (dbadapter.Tx, error) {
	tx, err := d.Database.Begin(ctx, durability)
	if err != nil {
		return nil, err
	}
	return tableErrorsTx{tableErrorsReader{tx}, tx}, nil
}

type tableErrorsReader struct{ dbadapter.Reader }

func (r tableErrorsReader) Fetch(t *dbadapter.Table, keys []dbadapter.Key, visit func(int, dbadapter.Row) bool) error {
	return inTable(t, r.Reader.Fetch(t, keys, visit))
}

func (r tableErrorsReader) Scan(t *dbadapter.Table, cursor []byte, limit int, visit func(dbadapter.Key, dbadapter.Row) bool) ([]byte, error) {
	next, err := r.Reader.Scan(t, cursor, limit, visit)
	return next, inTable(t, err)
}

func (r tableErrorsReader) Count(t *dbadapter.Table, what dbadapter.Tally) (int64, error) {
	count, err := r.Reader.Count(t, what)
	return count, inTable(t, err)
}

func (r tableErrorsReader) InPartitions(t *dbadapter.Table, partitions []dbadapter.Partition, keys []dbadapter.Key) ([]bool, error) {
	reader, ok := r.Reader.(dbadapter.PartitionReader)
	if !ok {
		return nil, nil
	}
	within, err := reader.InPartitions(t, partitions, keys)
	return within, inTable(t, err)
}

type tableErrorsSnapshot struct {
	tableErrorsReader
	inner dbadapter.Snapshot
}

func (s tableErrorsSnapshot) Close() { s.inner.Close() }

type tableErrorsTx struct {
	tableErrorsReader
	inner dbadapter.Tx
}

func (x tableErrorsTx) Put(entries []dbadapter.Entry) error { return x.inner.Put(entries) }
func (x tableErrorsTx) Forget(upTo dbadapter.Mark) error    { return x.inner.Forget(upTo) }
func (x tableErrorsTx) Commit() error                       { return x.inner.Commit() }
func (x tableErrorsTx) Rollback()                           { x.inner.Rollback() }

func (x tableErrorsTx) Lock(t *dbadapter.Table, keys []dbadapter.Key) error {
	return inTable(t, x.inner.Lock(t, keys))
}

func (x tableErrorsTx) Write(t *dbadapter.Table, e dbadapter.Edit) ([]dbadapter.Refusal, error) {
	refusals, err := x.inner.Write(t, e)
	return refusals, inTable(t, err)
}
