package sqlite

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/sqlite/internal/sqlitec"
)

// reader is the dbadapter.Reader of a connection's open transaction.
type reader struct {
	db   *DB
	conn *sqlitec.Conn // nil once the transaction has ended
	args dbadapter.Row // reused from one call to the next
}

func (d *DB) newReader(c *sqlitec.Conn) reader {
	r := reader{db: d, conn: c, args: d.spareArgs}
	d.spareArgs = nil
	return r
}

func (r *reader) end() {
	if r.args != nil && cap(r.args) <= 4*batchBytesMax {
		r.db.spareArgs = r.args
	}
	r.conn, r.args = nil, nil
}

type snapshot struct{ reader }

// Snapshot implements dbadapter.Database.
func (d *DB) Snapshot(ctx context.Context) (dbadapter.Snapshot, error) {
	if err := errors.Join(ctx.Err(), d.file.check()); err != nil {
		return nil, err
	}
	if err := d.reader.Exec("BEGIN"); err != nil {
		return nil, err
	}
	if err := d.admit(d.reader); err != nil {
		d.reader.Rollback()
		return nil, err
	}
	return &snapshot{d.newReader(d.reader)}, nil
}

// admit checks that a transaction sees the database and the schema that the
// node knows. Its first read fixes the transaction's view.
func (d *DB) admit(c *sqlitec.Conn) error {
	if err := d.seal.check(c); err != nil {
		return err
	}
	if err := d.refresh(c); err != nil {
		return err
	}
	if d.outdated {
		return dbadapter.ErrSchemaChanged
	}
	return nil
}

func (s *snapshot) Close() {
	s.conn.Rollback()
	s.end()
}

// keyArgs encodes keys as the parameters of p.fetch or p.erase.
func (r *reader) keyArgs(p *plan, keys []dbadapter.Key) dbadapter.Row {
	r.args = r.args[:0]
	for _, key := range keys {
		r.args = p.appendKey(r.args, key)
	}
	return r.args
}

func (r *reader) Fetch(t *dbadapter.Table, keys []dbadapter.Key, visit func(int, dbadapter.Row) bool) error {
	p, err := r.db.planFor(r.conn, t)
	if err == nil {
		_, err = r.conn.Batch(p.fetch, r.keyArgs(p, keys), len(keys), visit)
	}
	return inTable("read", t, err)
}

func inTable(step string, t *dbadapter.Table, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s table %q: %w", step, t.Name, err)
}

// Scan goes in the order of the key, as VACUUM may renumber rowids. A cursor is
// a byte that keeps it from being empty, then the last key visited, if any.
func (r *reader) Scan(t *dbadapter.Table, cursor []byte, limit int, visit func(dbadapter.Key, dbadapter.Row) bool) ([]byte, error) {
	p, err := r.db.planFor(r.conn, t)
	if err != nil {
		return nil, inTable("scan", t, err)
	}
	last := append(dbadapter.Row(nil), cursor[min(1, len(cursor)):]...)
	sql := p.scanFirst
	if len(last) > 0 {
		sql = p.scanNext
		if !last.Holds(len(p.order)) {
			return nil, inTable("scan", t, errors.New("the cursor is from a table with another key"))
		}
	}
	// One row more than is wanted tells whether the table goes on.
	limit = min(max(limit, 0), math.MaxInt32)
	r.args = append(r.args[:0], last...).Append(dbadapter.IntValue(int64(limit) + 1))
	var values, key []dbadapter.Value
	more := false
	_, err = r.conn.Batch(sql, r.args, 1, func(_ int, row dbadapter.Row) bool {
		more = limit == 0
		if more {
			return false
		}
		limit--
		values, last = row.Values(values[:0]), last[:0]
		for _, c := range p.order {
			last = last.Append(values[c])
		}
		key = pick(key[:0], values, p.key)
		more = !visit(t.KeyOf(key), row)
		return !more
	})
	if err != nil || !more {
		return nil, inTable("scan", t, err)
	}
	return append([]byte{1}, last...), nil
}

// countedMax is how many rows AboutAll counts before it estimates.
const countedMax = 10_000

func (r *reader) Count(t *dbadapter.Table, what dbadapter.Tally) (int64, error) {
	name := "main." + quote(t.Name)
	if what == dbadapter.Unkeyed {
		p, err := r.db.planFor(r.conn, t)
		if err != nil {
			return 0, inTable("count", t, err)
		}
		n, err := r.conn.Int("SELECT count(*) FROM " + name + " WHERE " +
			join(p.key, " OR ", func(_, c int) string { return p.columns[c] + " IS NULL" }))
		return n, inTable("count", t, err)
	}
	n, err := r.conn.Int(fmt.Sprintf("SELECT count(*) FROM (SELECT 1 FROM %s LIMIT %d)", name, countedMax))
	if err != nil || n < countedMax {
		return n, inTable("count", t, err)
	}
	// Rowids are a good guide where the first ones lie close together. If they
	// do not, count(*) at least decodes no row.
	if rowid := rowidName(t); rowid != "" {
		n, err = r.conn.Int(fmt.Sprintf(`SELECT CAST(%[3]d.0 * (high - low + 1) / (sample - low + 1) AS INTEGER) FROM (SELECT
			(SELECT min(%[1]s) FROM %[2]s) AS low, (SELECT max(%[1]s) FROM %[2]s) AS high,
			(SELECT %[1]s FROM %[2]s ORDER BY 1 LIMIT 1 OFFSET %[3]d - 1) AS sample)
			WHERE sample - low < 2 * %[3]d AND high - low < 1e9`, rowid, name, countedMax))
		if err != nil || n > 0 {
			return n, inTable("count", t, err)
		}
	}
	n, err = r.conn.Int("SELECT count(*) FROM " + name)
	return n, inTable("count", t, err)
}

// rowidName is a name of the table's rowid that no column hides, or "".
func rowidName(t *dbadapter.Table) string {
	for _, name := range []string{"_rowid_", "rowid", "oid"} {
		if !t.WithoutRowid && columnNamed(t, name) < 0 {
			return name
		}
	}
	return ""
}

func appendBlob(args dbadapter.Row, s string) dbadapter.Row {
	return args.Append(dbadapter.BlobValue([]byte(s)))
}

func (r *reader) Get(keys []string, visit func(int, []byte)) error {
	r.args = r.args[:0]
	for _, key := range keys {
		r.args = appendBlob(r.args, key)
	}
	_, err := r.conn.Batch(`SELECT value FROM _rowcast_ledger WHERE key = ?`, r.args, len(keys), func(i int, row dbadapter.Row) bool {
		value, _, _ := row.Next()
		visit(i, value.Bytes)
		return true
	})
	return inOwnTables(err)
}

func (r *reader) Range(from, to string, limit int, visit func(string, []byte) bool) error {
	r.args = appendBlob(appendBlob(r.args[:0], from), to).Append(dbadapter.IntValue(int64(max(limit, 0))))
	const query = `SELECT key, value FROM _rowcast_ledger WHERE key >= ? AND key < ? ORDER BY key LIMIT ?`
	_, err := r.conn.Batch(query, r.args, 1, func(_ int, row dbadapter.Row) bool {
		key, rest, _ := row.Next()
		value, _, _ := rest.Next()
		return visit(text(key), value.Bytes)
	})
	return inOwnTables(err)
}
