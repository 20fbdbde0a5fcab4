package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/triggers"
)

// reader is the open transaction of a Snapshot or a Tx.
type reader struct {
	db        *DB
	ctx       context.Context
	conn      *conn
	remaining spans              // of the log: what this transaction can see is in here
	guarded   map[*relation]bool // the tables that it has locked and checked
	ended     bool
	failed    error // why the transaction was rolled back before its end
}

// Snapshot implements dbadapter.Database.
func (db *DB) Snapshot(ctx context.Context) (dbadapter.Snapshot, error) {
	r := &reader{db: db, ctx: ctx, conn: db.reader, remaining: db.remaining}
	// The view is fixed by the first query, not by BEGIN.
	if err := r.conn.run(ctx, call{sql: "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"}, call{sql: "SELECT"}); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// Close implements dbadapter.Snapshot.
func (r *reader) Close() {
	if !r.ended {
		r.ended = true
		r.conn.rollback()
		r.db.scratch.trim()
	}
}

// guardSQL looks at the table named $1, whose partitions were $2 and whose
// capture function was $3. A rewrite hides the rows from older snapshots, and
// shows in that pg_relation_filenode, unlike pg_class, ignores the snapshot.
const guardSQL = `
	SELECT c.oid::int8, ` + layoutSQL + `,
		(SELECT bool_or(relfilenode <> coalesce(pg_relation_filenode(oid), 0)) FROM pg_class WHERE oid = ANY ($2::int8[]::oid[])),
		CASE c.relkind WHEN 'p' THEN (SELECT count(*) FROM pg_partition_tree(c.oid)) ELSE 1 END,
		$3::text = '' OR 4 = (SELECT count(*) FROM pg_trigger WHERE tgrelid = c.oid AND tgfoid = to_regproc($3) AND tgenabled IN ('O', 'A'))
	FROM pg_class c WHERE c.oid = to_regclass($1::text)`

var guardFormats = []int16{1, 0, 0, 1, 0}

// enter returns the way to t's rows. The first time in a transaction, it queues
// a check that t is as described, behind a lock that keeps it so.
func (r *reader) enter(t *dbadapter.Table) (*access, error) {
	a, err := r.db.access(t)
	if err != nil || r.guarded[a.relation] {
		return a, err
	}
	if r.guarded == nil {
		r.guarded = map[*relation]bool{}
	}
	r.guarded[a.relation] = true
	function := []byte{}
	if r.db.captured[t.Number] != nil {
		function = []byte(triggers.Postgres{Number: t.Number}.Function())
	}
	r.conn.later("LOCK " + a.target + " IN ACCESS SHARE MODE")
	r.conn.queue = append(r.conn.queue, call{
		sql:     "SELECT g.* FROM (SELECT) one LEFT JOIN (" + guardSQL + ") g ON true",
		params:  [][]byte{[]byte(qualify(a.Schema, a.Name)), a.memberOIDs(), function},
		formats: guardFormats,
		row: func(v [][]byte) error {
			switch {
			case v[0] == nil || intResult(v[0]) != a.OID:
				return fmt.Errorf("table %s was dropped or renamed: %w", t.Name, dbadapter.ErrSchemaChanged)
			case string(v[1]) != a.Layout:
				return fmt.Errorf("table %s has other columns now: %w", t.Name, dbadapter.ErrSchemaChanged)
			case intResult(v[3]) != int64(len(a.Members)):
				return fmt.Errorf("table %s has other partitions now: %w", t.Name, dbadapter.ErrSchemaChanged)
			case string(v[4]) != "t":
				return fmt.Errorf("table %s has lost rowcast's triggers: %w", t.Name, dbadapter.ErrSchemaChanged)
			case string(v[2]) != "f":
				return fmt.Errorf("table %s was just truncated or rewritten: %w", t.Name, dbadapter.ErrBusy)
			}
			return nil
		},
	})
	return a, nil
}

// run sends statements in the transaction.
func (r *reader) run(calls ...call) error {
	if r.failed != nil {
		return r.failed
	}
	err := r.conn.run(r.ctx, calls...)
	if blamesValue(err) {
		return err
	}
	return schemaError(err)
}

// holdable returns the keys that the table can hold. The others match no row.
func (r *reader) holdable(a *access, keys []dbadapter.Key) ([]item, error) {
	size := 0
	for _, key := range keys {
		size += len(key)
	}
	items, space := make([]item, 0, len(keys)), make(dbadapter.Row, 0, size)
	for i, key := range keys {
		space = append(space[len(space):], key...)
		if misfit(a.key, space) == "" {
			items = append(items, item{i, space})
		}
	}
	if len(items) == 0 && len(keys) > 0 {
		return nil, r.run() // that is so only if the table is still as described
	}
	utf8 := r.conn.pg.ParameterStatus("server_encoding") == "UTF8"
	if !slices.ContainsFunc(a.key, func(c *column) bool { return !c.checkedHere() || !utf8 && c.element == textElement }) {
		return items, nil
	}
	sql := fmt.Sprintf("SELECT %s FROM %s", list(a.key, func(i int, _ *column) string { return fmt.Sprintf("count(c%d)", i) }), sent(a.key))
	junk := map[int]bool{}
	for batch := range batches(items) {
		err := r.conn.bisect(batch, func(part []item) error {
			return r.run(call{sql: sql, params: r.db.scratch.params(a.key, part)})
		}, func(it item, _ error) { junk[it.index] = true })
		if err != nil {
			return nil, err
		}
	}
	return slices.DeleteFunc(items, func(it item) bool { return junk[it.index] }), nil
}

// errStop ends the visits of a result early.
var errStop = errors.New("stop")

func ignoreStop(err error) error {
	if errors.Is(err, errStop) {
		return nil
	}
	return err
}

// Fetch implements dbadapter.Reader.
func (r *reader) Fetch(t *dbadapter.Table, keys []dbadapter.Key, visit func(i int, row dbadapter.Row) bool) error {
	return r.onTable(t, nil, func(a *access) error { return r.fetch(a, keys, visit) })
}

func (r *reader) fetch(a *access, keys []dbadapter.Key, visit func(i int, row dbadapter.Row) bool) error {
	items, err := r.holdable(a, keys)
	if err != nil {
		return err
	}
	s := &r.db.scratch
	seen := make([]bool, len(keys)) // a key that no index enforces may have several rows
	found := func(it item, result [][]byte) error {
		if !seen[it.index] && !visit(it.index, s.decode(a.stored, result)) {
			return errStop
		}
		seen[it.index] = true
		return nil
	}
	for batch := range batches(items) {
		fetch, ok := a.fetchRun(batch, found)
		if !ok {
			fetch = call{sql: a.fetch, params: s.params(a.key, batch), formats: a.formats, row: func(v [][]byte) error {
				return found(batch[ordinal(v)], v)
			}}
		}
		if err := r.run(a.planned(fetch)...); err != nil {
			return ignoreStop(err)
		}
	}
	return nil
}

// Scan implements dbadapter.Reader. A cursor is the key's values as stored.
func (r *reader) Scan(t *dbadapter.Table, cursor []byte, limit int, visit func(dbadapter.Key, dbadapter.Row) bool) (next []byte, err error) {
	err = r.onTable(t, nil, func(a *access) (err error) {
		next, err = r.scan(a, cursor, limit, visit)
		return err
	})
	return next, err
}

func (r *reader) scan(a *access, cursor []byte, limit int, visit func(dbadapter.Key, dbadapter.Row) bool) ([]byte, error) {
	s := &r.db.scratch
	var params [][]byte
	// A cursor from before the key changed its type starts the table over.
	resume := len(cursor) > 0 && misfit(a.key, cursor) == ""
	if resume {
		params = s.params(a.key, []item{{row: cursor}})
	}
	limit = max(limit, 1)
	var last dbadapter.Row
	visits := 0
	err := r.run(call{
		sql: a.scanSQL(resume), params: append(params, int8Param(int64(limit))), formats: a.formats[:len(a.stored)],
		row: func(v [][]byte) error {
			s.values, last = s.values[:0], last[:0]
			for i, c := range a.key {
				s.values = append(s.values, c.decode(v[a.table.Key[i]]))
				last = last.Append(s.values[i])
			}
			visits++
			if !visit(a.table.KeyOf(s.values), s.decode(a.stored, v)) {
				return errStop
			}
			return nil
		},
	})
	if err == nil && visits < limit || ignoreStop(err) != nil {
		return nil, err
	}
	return last, nil
}

// Count implements dbadapter.Reader.
func (r *reader) Count(t *dbadapter.Table, what dbadapter.Tally) (count int64, err error) {
	err = r.onTable(t, nil, func(a *access) (err error) {
		count, err = r.count(a, what)
		return err
	})
	return count, err
}

func (r *reader) count(a *access, what dbadapter.Tally) (count int64, err error) {
	// Past 10,000 rows, the estimate counts those on about 200 pages.
	sql := fmt.Sprintf(`
		SELECT CASE WHEN n < 10000 THEN n ELSE greatest(n, (SELECT count(*) FROM %[1]s TABLESAMPLE SYSTEM (100 * share)) / share) END::int8
		FROM (SELECT count(*) AS n FROM (SELECT FROM %[1]s LIMIT 10000) t) t,
			(SELECT 200 / greatest(200, sum(pg_relation_size(oid)) / 8192)::float8 AS share FROM unnest('{%[2]s}'::oid[]) oid) s`,
		a.target, list(a.Members, func(_ int, m member) string { return fmt.Sprint(m.OID) }))
	if what == dbadapter.Unkeyed {
		if !slices.ContainsFunc(a.key, func(c *column) bool { return !c.NotNull }) {
			return 0, nil
		}
		sql = fmt.Sprintf("SELECT count(*) FROM %s WHERE %s", a.target,
			join(a.key, " OR ", func(_ int, c *column) string { return c.quoted() + " IS NULL" }))
	}
	err = r.run(
		call{sql: "SELECT " + setPlanner("on", true)},
		call{sql: sql, once: true, formats: binaryFormat, row: func(v [][]byte) error {
			count = intResult(v[0])
			return nil
		}},
		call{sql: "SELECT " + setPlanner("off", true)})
	return count, err
}
