package postgres

import (
	"context"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/capturelog"
)

// entriesSQL selects up to $5 entries in spans, in order. It does not look at
// those of a transaction known to be in progress, which may be millions.
const entriesSQL = `
	SELECT c.* FROM ` + spansSQL + `, LATERAL (
		SELECT * FROM rowcast.changes c
		WHERE ` + inSpanSQL + ` AND c.xid < (SELECT pg_snapshot_xmax(pg_current_snapshot()))
		ORDER BY c.xid, c.id LIMIT $5::int8) c
	WHERE s.from_xid <> s.to_xid OR pg_visible_in_snapshot(s.from_xid, (SELECT pg_current_snapshot()))
	LIMIT $5::int8`

// changesSQL returns its own snapshot, and then entries until they hold $5 keys.
const changesSQL = `
	SELECT NULL::xid8, NULL::int8, NULL::timestamptz, NULL::int8, NULL::int4, NULL::int4, pg_current_snapshot()::text
	UNION ALL
	SELECT xid, id, at, tbl, shape, n, keys
	FROM (SELECT *, sum(n) OVER (ROWS UNBOUNDED PRECEDING) - n AS earlier FROM (` + entriesSQL + `) e) e
	WHERE earlier < $5::int8`

const forgetSQL = `
	DELETE FROM rowcast.changes WHERE ctid = ANY (ARRAY(
		SELECT c.ctid FROM ` + spansSQL + `, LATERAL (SELECT ctid FROM rowcast.changes c WHERE ` + inSpanSQL + ` OFFSET 0) c))`

// postgresEpoch is 2000-01-01 in microseconds since 1970.
const postgresEpoch = 946_684_800_000_000

// Changes implements dbadapter.Reader.
func (r *reader) Changes(after dbadapter.Mark, limit int) (log dbadapter.Log, err error) {
	if r.conn.pg.ParameterStatus("server_encoding") == "UTF8" {
		return r.changes(changesSQL, after, limit)
	}
	// In another encoding, the server fails the query over a key that has no form in UTF-8.
	err = r.conn.try(func() (err error) {
		log, err = r.changes(changesSQL, after, limit)
		return err
	})
	if blamesValue(err) {
		return r.changes(asciiChangesSQL, after, limit)
	}
	return log, err
}

// asciiChangesSQL is changesSQL with the keys that are not ASCII left unknown.
var asciiChangesSQL = strings.Replace(changesSQL, "n, keys", `n, CASE WHEN keys ~ '^[\x01-\x7f]*$' THEN keys END`, 1)

func (r *reader) changes(sql string, after dbadapter.Mark, limit int) (dbadapter.Log, error) {
	limit = min(max(limit, 1), math.MaxInt32)
	unread := unreadAfter(after).within(r.remaining)
	var (
		log    dbadapter.Log
		unseen spans
		next   position
		keys   int
	)
	err := r.run(call{
		sql:     sql,
		own:     true,
		params:  append(unread.params(), int8Param(int64(limit))),
		formats: binaryFormat,
		row: func(v [][]byte) (err error) {
			if v[0] == nil {
				unseen, err = unseenBy(v[6])
				return err
			}
			next = position{uint64(intResult(v[0])), uint64(intResult(v[1])) + 1}
			n := int(intResult(v[5]))
			keys += n
			tag := intResult(v[3])
			number := uint32(max(tag, -tag))
			if a := r.db.captured[number]; a != nil {
				change := dbadapter.Change{Table: number, Time: intResult(v[2]) + postgresEpoch, Inserted: tag < 0, Deleted: tag > capturelog.DeleteTag}
				known := int32(intResult(v[4])) == a.shape && a.appendChanges(&log, change, n, v[6], &r.db.scratch)
				if !known && !slices.Contains(log.Rescan, number) {
					log.Rescan = append(log.Rescan, number)
				}
			}
			return nil
		},
	})
	if err != nil {
		return dbadapter.Log{}, err
	}
	read := unread.without(unseen)
	log.More = keys >= limit
	if log.More {
		read = read.without(spans{{next, endOfLog}})
	}
	log.Mark = unread.without(read).mark()
	return log, nil
}

// appendChanges adds the n keys of a log entry, or reports that it cannot read them.
func (a *access) appendChanges(log *dbadapter.Log, change dbadapter.Change, n int, text []byte, s *scratch) bool {
	elements := s.elements[:0]
	for i := range a.key {
		var ok bool
		elements, text, ok = parseArray(elements, text)
		if !ok || len(elements) != (i+1)*n {
			return false
		}
	}
	s.elements = elements
	log.Changes = slices.Grow(log.Changes, n)
	for row := range n {
		s.values = s.values[:0]
		for i, c := range a.key {
			v, ok := c.parse(elements[i*n+row])
			if !ok {
				return false
			}
			s.values = append(s.values, v)
		}
		change.Key = a.table.KeyOf(s.values)
		log.Changes = append(log.Changes, change)
	}
	return true
}

// Forget implements dbadapter.Tx. It visits only what no earlier Forget did, so
// dead entries cost nothing however long vacuum has to leave them.
func (tx *tx) Forget(upTo dbadapter.Mark) error {
	unread := unreadAfter(upTo)
	if gone := tx.remaining.without(unread); len(gone) > 0 {
		tx.conn.laterOwn(forgetSQL, gone.params()...)
		tx.remaining = tx.remaining.without(gone)
	}
	return nil
}

// Backlog returns the number of changes in the log, which is an estimate if there are very many.
func (db *DB) Backlog(ctx context.Context) (int64, error) {
	const sample = 20_000
	const sql = `SELECT CASE WHEN count(*) < $5::int8 THEN coalesce(sum(n), 0)
		ELSE avg(n) * greatest(count(*), pg_stat_get_live_tuples('rowcast.changes'::regclass)) END::int8
		FROM (` + entriesSQL + `) e`
	c := db.idleConn()
	if installed, err := c.text(ctx, installedSQL); installed != "t" || err != nil {
		return 0, err
	}
	count, err := c.text(ctx, sql, append(db.remaining.params(), int8Param(sample))...)
	if err != nil {
		return 0, err
	}
	return strconv.ParseInt(count, 10, 64)
}
