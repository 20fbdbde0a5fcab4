package postgres

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

const (
	getSQL = `SELECT l.value, u.ord FROM unnest($1::bytea[]) WITH ORDINALITY u (key, ord),
		LATERAL (SELECT value FROM rowcast.ledger WHERE key = u.key LIMIT 1) l`
	rangeSQL = `SELECT key, value FROM rowcast.ledger WHERE key >= $1::bytea AND key < $2::bytea ORDER BY key LIMIT $3::int8`
	putSQL   = `INSERT INTO rowcast.ledger SELECT unnest($1::bytea[]), unnest($2::bytea[])
		ON CONFLICT (key) DO UPDATE SET value = excluded.value`
	deleteSQL = `DELETE FROM rowcast.ledger WHERE key = ANY ($1::bytea[])`
)

// Get implements dbadapter.Reader.
func (r *reader) Get(keys []string, visit func(i int, value []byte)) error {
	done := 0
	for batch := range slices.Chunk(keys, batchRowsMax) {
		a := newArray(nil, byteaElement, len(batch))
		for _, key := range batch {
			a = a.string(key)
		}
		err := r.run(call{sql: getSQL, own: true, params: [][]byte{a}, formats: binaryFormat, row: func(v [][]byte) error {
			visit(done+ordinal(v), v[0])
			return nil
		}})
		if err != nil {
			return err
		}
		done += len(batch)
	}
	return nil
}

// Range implements dbadapter.Reader.
func (r *reader) Range(from, to string, limit int, visit func(key string, value []byte) bool) error {
	params := [][]byte{[]byte(from), []byte(to), int8Param(int64(max(limit, 0)))}
	return ignoreStop(r.run(call{sql: rangeSQL, own: true, params: params, formats: binaryFormat, row: func(v [][]byte) error {
		if !visit(string(v[0]), v[1]) {
			return errStop
		}
		return nil
	}}))
}

// Put implements dbadapter.Tx. A few entries travel with the next statement or the commit.
func (tx *tx) Put(entries []dbadapter.Entry) error {
	for len(entries) > 0 {
		var n, erased, keyBytes, valueBytes int
		for ; n < len(entries) && keyBytes+valueBytes < batchBytesMax; n++ {
			keyBytes += 4 + len(entries[n].Key)
			valueBytes += 4 + len(entries[n].Value)
			if entries[n].Value == nil {
				erased++
			}
		}
		gone := newArray(nil, byteaElement, erased)
		keys := slices.Grow(newArray(nil, byteaElement, n-erased), keyBytes)
		values := slices.Grow(newArray(nil, byteaElement, n-erased), valueBytes)
		for _, e := range entries[:n] {
			if e.Value == nil {
				gone = gone.string(e.Key)
			} else {
				keys, values = keys.string(e.Key), values.bytes(e.Value)
			}
		}
		if erased > 0 {
			tx.conn.laterOwn(deleteSQL, gone)
		}
		if erased < n {
			tx.conn.laterOwn(putSQL, keys, values)
			tx.wrote = true
		}
		entries = entries[n:]
		tx.queuedBytes += keyBytes + valueBytes
		if tx.queuedBytes >= batchBytesMax {
			tx.queuedBytes = 0
			if err := tx.run(); err != nil {
				return err
			}
		}
	}
	return nil
}
