// Package keyalias lets a row keep one key throughout the cluster, although each database may spell
// that key in its own way.
//
// A cluster key is spelled as the row's first writer stored it. For example, SQLite may have the UUID
// 'A0EE…' where PostgreSQL has 'a0ee…'. Where the local key differs, an alias in the ledger leads back
// to the cluster key. The alias outlives its row, so that the delete is sent under the right key. It
// lasts until a row with another cluster key is stored under that local key.
package keyalias

import (
	"context"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

// Keep wraps db so that its callers see only cluster keys. The result owns the ledger entries that
// start with 'a'. A table with no aliases costs just one read of the ledger.
//
// Read the log to its end before a Write. Otherwise, if the Write gives a local key to another cluster
// key, an unread change to the earlier row is reported under the new cluster key.
func Keep(db dbadapter.Database) *Database {
	return &Database{Database: db, aliased: map[uint32]bool{}}
}

// Database is a dbadapter.Database whose keys are cluster keys.
type Database struct {
	dbadapter.Database
	aliased map[uint32]bool // whether a table may have aliases, once that is known
}

// ClusterKey is the key of the row that t has, or last had, under a local key.
func (d *Database) ClusterKey(ctx context.Context, t *dbadapter.Table, local dbadapter.Key) (dbadapter.Key, error) {
	if aliased, known := d.aliased[t.Number]; known && !aliased {
		return local, nil
	}
	inner, err := d.Database.Snapshot(ctx)
	if err != nil {
		return "", err
	}
	defer inner.Close()
	owners, err := reader{inner, d.aliased}.owners(t, []dbadapter.Key{local})
	return owners[0], err
}

// Snapshot implements dbadapter.Database.
func (d *Database) Snapshot(ctx context.Context) (dbadapter.Snapshot, error) {
	inner, err := d.Database.Snapshot(ctx)
	if err != nil {
		return nil, err
	}
	return &snapshot{reader{inner, d.aliased}, inner}, nil
}

// Begin implements dbadapter.Database.
func (d *Database) Begin(ctx context.Context, durability dbadapter.Durability) (dbadapter.Tx, error) {
	inner, err := d.Database.Begin(ctx, durability)
	if err != nil {
		return nil, err
	}
	return &tx{reader{inner, d.aliased}, inner}, nil
}

// reader translates the keys that are read, for both snapshots and transactions.
type reader struct {
	dbadapter.Reader
	aliased map[uint32]bool
}

type snapshot struct {
	reader
	inner dbadapter.Snapshot
}

func (s *snapshot) Close() { s.inner.Close() }

func (r reader) Changes(after dbadapter.Mark, limit int) (dbadapter.Log, error) {
	log, err := r.Reader.Changes(after, limit)
	if err != nil {
		return log, err
	}
	var names []string
	var changes []int
	for i, c := range log.Changes {
		aliased, err := r.hasAliases(c.Table)
		if err != nil {
			return dbadapter.Log{}, err
		}
		if aliased {
			names, changes = append(names, entryName(c.Table, toCluster, c.Key)), append(changes, i)
		}
	}
	if len(names) > 0 {
		err = r.Get(names, func(i int, key []byte) { log.Changes[changes[i]].Key = dbadapter.Key(key) })
	}
	return log, err
}

func (r reader) Fetch(t *dbadapter.Table, keys []dbadapter.Key, visit func(int, dbadapter.Row) bool) error {
	locals, indexes, err := r.own(t, keys)
	if err != nil {
		return err
	}
	if indexes == nil {
		return r.Reader.Fetch(t, locals, visit)
	}
	return r.Reader.Fetch(t, locals, func(i int, row dbadapter.Row) bool { return visit(indexes[i], row) })
}

// InPartitions needs no aliases, since every spelling of a key lies in the same partition.
func (r reader) InPartitions(t *dbadapter.Table, partitions []dbadapter.Partition, keys []dbadapter.Key) ([]bool, error) {
	if inner, ok := r.Reader.(dbadapter.PartitionReader); ok {
		return inner.InPartitions(t, partitions, keys)
	}
	return nil, nil
}

// Scan reads each page twice if the table has aliases. The first reading collects the keys, so that
// their aliases can be looked up before the second. One reading would not do: a callback may not read
// the ledger, and a page of rows may be too large to keep in memory.
func (r reader) Scan(t *dbadapter.Table, cursor []byte, limit int, visit func(dbadapter.Key, dbadapter.Row) bool) ([]byte, error) {
	aliased, err := r.hasAliases(t.Number)
	if err != nil {
		return nil, err
	}
	if !aliased {
		return r.Reader.Scan(t, cursor, limit, visit)
	}
	var locals []dbadapter.Key
	if _, err := r.Reader.Scan(t, cursor, limit, func(key dbadapter.Key, _ dbadapter.Row) bool {
		locals = append(locals, key)
		return true
	}); err != nil {
		return nil, err
	}
	slices.Sort(locals)
	owners, err := r.owners(t, locals)
	if err != nil {
		return nil, err
	}
	known := true
	next, err := r.Reader.Scan(t, cursor, limit, func(key dbadapter.Key, row dbadapter.Row) bool {
		var i int
		i, known = slices.BinarySearch(locals, key)
		return known && visit(owners[i], row)
	})
	if err == nil && !known {
		return nil, dbadapter.ErrBusy // in a Tx, the application wrote between the two readings
	}
	return next, err
}
