package postgres

import (
	"context"
	"fmt"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

// lockHoldersSQL lists the other sessions that have locked one of the tables $1,
// oldest transaction first. A prepared transaction has no session.
const lockHoldersSQL = `
	WITH locks AS MATERIALIZED (SELECT * FROM pg_locks WHERE granted AND pid IS DISTINCT FROM pg_backend_pid())
	SELECT json_build_object('pid', l.pid, 'role', s.usename, 'application', s.application_name,
		'wholeTable', bool_or(l.mode ~ '^(Share|ShareRowExclusive|Exclusive|AccessExclusive)Lock$'),
		'transactions', ARRAY(SELECT transactionid::text FROM locks x
			WHERE x.virtualtransaction = l.virtualtransaction AND x.locktype = 'transactionid'))
	FROM locks l LEFT JOIN pg_stat_activity s ON s.pid = l.pid
	WHERE l.locktype = 'relation' AND l.relation = ANY ($1::int8[]::oid[]) AND l.mode <> 'AccessShareLock'
		AND l.database = (SELECT oid FROM pg_database WHERE datname = current_database())
	GROUP BY l.virtualtransaction, l.pid, s.usename, s.application_name
	ORDER BY max(age(s.backend_xid)) DESC NULLS LAST, l.pid`

// lockHolder is a session with a lock on a table. Its query is never read, as
// that may hold the application's data.
type lockHolder struct {
	PID               int
	Role, Application string
	WholeTable        bool
	Transactions      []string
}

func (h *lockHolder) String() string {
	if h.PID == 0 {
		return "a prepared transaction (see pg_prepared_xacts)"
	}
	return fmt.Sprintf("the session with pid %d (role %q, application %q)", h.PID, h.Role, h.Application)
}

// heldRow is a row that another transaction has locked.
type heldRow struct{ Key, Transaction string }

// describeLock says who holds what, after a statement has waited in vain for
// the table or for the rows under keys. It says less where it cannot find out.
func (a *access) describeLock(ctx context.Context, c *conn, keys [][]dbadapter.Key) string {
	what := "table " + a.table.Name
	var holders []*lockHolder
	var row *heldRow
	// The wait is the error to report, so a failure here only costs detail.
	_ = c.transact(ctx, func() (err error) {
		holders, err = queryJSON[lockHolder](ctx, c, lockHoldersSQL, a.memberOIDs())
		return err
	})
	if i := slices.IndexFunc(holders, func(h *lockHolder) bool { return h.WholeTable }); i >= 0 {
		return fmt.Sprintf("%s is locked by %s", what, holders[i])
	}
	if len(holders) == 0 {
		return what + " was locked"
	}
	if a.order != nil && len(keys) > 0 { // without an index, the search would read the table once for each key
		row = a.findHeldRow(ctx, c, slices.Concat(keys...))
	}
	if row == nil {
		return fmt.Sprintf("%s, or a row of it, is locked, probably by %s", what, holders[0])
	}
	what = fmt.Sprintf("the row (%.200s) of %s", row.Key, what)
	for _, h := range holders {
		if slices.Contains(h.Transactions, row.Transaction) {
			return fmt.Sprintf("%s is locked by %s", what, h)
		}
	}
	// A row that several transactions have locked names none of them.
	return fmt.Sprintf("%s is locked, probably by %s", what, holders[0])
}

// findHeldRow returns one of the rows under keys that cannot be locked now, or nil.
func (a *access) findHeldRow(ctx context.Context, c *conn, keys []dbadapter.Key) *heldRow {
	var items []item
	for i, key := range keys {
		if misfit(a.key, dbadapter.Row(key)) == "" {
			items = append(items, item{i, dbadapter.Row(key)})
		}
	}
	key := list(a.key, func(_ int, c *column) string {
		return fmt.Sprintf("concat(%s, '=', t.%s)", literal(c.Name), c.quoted())
	})
	sql := fmt.Sprintf(`SELECT json_build_object('key', t.key, 'transaction', t.locker) FROM %s
		WHERE CASE WHEN t.locker <> '0' THEN NOT EXISTS (SELECT FROM %s t WHERE %s FOR UPDATE SKIP LOCKED) END LIMIT 1`,
		a.lookup("concat_ws(', ', "+key+") AS key, t.xmax::text AS locker", ""), a.target, a.match(a.key))
	var s scratch
	for batch := range batches(items) {
		c.later("BEGIN")
		rows, err := queryJSON[heldRow](ctx, c, sql, s.params(a.key, batch)...)
		c.rollback()
		if err != nil {
			return nil
		}
		if len(rows) > 0 {
			return rows[0]
		}
	}
	return nil
}
