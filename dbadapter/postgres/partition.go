package postgres

import (
	"fmt"

	"github.com/rowcast/rowcast/dbadapter"
)

// partitions lists the members that hold rows.
func (r *relation) partitions() (partitions []dbadapter.Partition) {
	for _, m := range r.Members {
		if m.OID != r.OID && m.Kind != "p" {
			partitions = append(partitions, dbadapter.Partition{OID: uint32(m.OID), Bound: m.Bound})
		}
	}
	return partitions
}

// lacksPartition reports whether a row was refused because no partition takes it.
// PostgreSQL gives that the code of a CHECK, so only the place in its source tells.
func lacksPartition(err error) bool {
	e := serverError(err)
	return e.Code == "23514" && e.Routine == "ExecFindPartition"
}

// InPartitions implements dbadapter.PartitionReader.
func (r *reader) InPartitions(t *dbadapter.Table, partitions []dbadapter.Partition, keys []dbadapter.Key) (within []bool, err error) {
	err = r.onTable(t, nil, func(a *access) error {
		items, err := r.holdable(a, keys)
		if err != nil {
			return err
		}
		if err := r.run(); err != nil {
			return err
		}
		within = make([]bool, len(keys))
		for batch := range batches(items) {
			err := r.conn.try(func() error {
				return r.conn.run(r.ctx, call{
					sql: a.inPartitionsSQL(partitions), params: r.db.scratch.params(a.key, batch), formats: binaryFormat, once: true,
					row: func(v [][]byte) error {
						within[batch[ordinal(v)].index] = true
						return nil
					},
				})
			})
			if err != nil && !hasClass(err) && serverError(err).Code != "" {
				// A bound names a column that is not in the key, or something that has gone.
				within = nil
				return nil
			} else if err != nil {
				return err
			}
		}
		return nil
	})
	return within, err
}

// inPartitionsSQL selects the keys that meet a bound, under the names that their columns had then.
func (a *access) inPartitionsSQL(partitions []dbadapter.Partition) string {
	return fmt.Sprintf("SELECT u.ord FROM %s WHERE %s", sent(a.key), join(partitions, " OR ", func(_ int, p dbadapter.Partition) string {
		columns := list(p.Key, func(i int, name string) string { return fmt.Sprintf("u.c%d AS %s", i, quote(name)) })
		return fmt.Sprintf("EXISTS (SELECT FROM (SELECT %s) k WHERE %s)", columns, p.Bound)
	}))
}
