package postgres

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
)

// rowcast's tables hold keys and values of the users' tables. This file keeps a
// role from reading there what it cannot read in those, and keeps pg_dump working.

// ownerReadsAllSQL says whether datdba could dump the database without rowcast.
const ownerReadsAllSQL = `NOT EXISTS (
	SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace, pg_roles o
	WHERE o.oid = datdba AND relkind IN ('r', 'p') AND nspname !~ '^(pg_.*|information_schema|rowcast)$'
	AND (NOT has_table_privilege(datdba, c.oid, 'SELECT')
		OR relrowsecurity AND NOT (o.rolsuper OR o.rolbypassrls) AND (relforcerowsecurity OR NOT pg_has_role(datdba, relowner, 'USAGE'))))`

// dumpGrantsSQL lets the database's owner read rowcast's tables for as long as it can read all the others.
const dumpGrantsSQL = `
	SELECT format(CASE WHEN reads_all THEN 'GRANT %s rowcast TO %s' ELSE 'REVOKE %s rowcast FROM %s' END, what, datdba::regrole)
	FROM pg_database, pg_class ledger, LATERAL (SELECT ` + ownerReadsAllSQL + `) r (reads_all),
		unnest(ARRAY['SELECT ON ALL TABLES IN SCHEMA', 'USAGE ON SCHEMA']) what
	WHERE datname = current_database() AND ledger.oid = 'rowcast.ledger'::regclass AND NOT pg_has_role(datdba, ledger.relowner, 'USAGE')
	AND CASE WHEN reads_all THEN NOT has_table_privilege(datdba, ledger.oid, 'SELECT')
		ELSE datdba IN (SELECT grantee FROM aclexplode(ledger.relacl)) END`

// exposedSQL lists those of rowcast's tables that need row-level security and lack it.
// With no policy, that hides every row even from pg_read_all_data. It also stops
// pg_dump, so an owner who can dump keeps that until some role would see too much.
const exposedSQL = `
	WITH protected AS MATERIALIZED (
		SELECT relowner, relforcerowsecurity FROM pg_class WHERE relrowsecurity AND relnamespace <> to_regnamespace('rowcast'))
	SELECT own.oid::regclass FROM pg_class own, pg_database
	WHERE own.relnamespace = to_regnamespace('rowcast') AND own.relname IN ('ledger', 'changes') AND NOT own.relrowsecurity
	AND datname = current_database() AND EXISTS (SELECT FROM protected) AND (
		NOT ` + ownerReadsAllSQL + `
		OR (SELECT rolsuper OR rolbypassrls OR pg_has_role(datdba, own.relowner, 'USAGE') FROM pg_roles WHERE oid = datdba)
			AND NOT EXISTS (SELECT FROM pg_roles r WHERE ` + dumpsAsTableOwnerSQL + `)
		OR EXISTS (SELECT FROM pg_roles r WHERE ` + readsOwnTablesSQL + ` AND ` + boundByPolicySQL + `))
	ORDER BY own.relname DESC`

const (
	readsOwnTablesSQL = `r.rolname !~ '^pg_' AND NOT r.rolsuper AND NOT r.rolbypassrls
		AND has_table_privilege(r.oid, own.oid, 'SELECT') AND NOT pg_has_role(r.oid, own.relowner, 'USAGE')`
	boundByPolicySQL     = `EXISTS (SELECT FROM protected p WHERE p.relforcerowsecurity OR NOT pg_has_role(r.oid, p.relowner, 'USAGE'))`
	dumpsAsTableOwnerSQL = readsOwnTablesSQL + ` AND NOT ` + boundByPolicySQL
)

// privacyRetry spaces the attempts on a table that the application's transactions keep locked.
const privacyRetry = 2 * time.Second

// keepPrivate brings the rights on rowcast's tables in line with those on the
// users', if they may have changed. What a lock prevents is left for a later call.
func (db *DB) keepPrivate(ctx context.Context) error {
	if !db.privacyDue || time.Since(db.privacyBlocked) < privacyRetry {
		return nil
	}
	c := db.writer
	var statements, exposed []string
	err := c.transact(ctx, func() (err error) {
		statements, err = c.texts(ctx, dumpGrantsSQL)
		if err != nil {
			return err
		}
		exposed, err = c.texts(ctx, exposedSQL)
		return err
	})
	for _, table := range exposed {
		statements = append(statements, "ALTER TABLE "+table+" ENABLE ROW LEVEL SECURITY")
	}
	for _, sql := range statements {
		if err == nil {
			err = c.exec(ctx, sql)
		}
	}
	if errors.Is(err, dbadapter.ErrBusy) {
		db.privacyBlocked = time.Now()
		return nil
	}
	if err != nil {
		return fmt.Errorf("set the rights on rowcast's tables: %w", callError(err, call{own: true}, false))
	}
	db.privacyDue = false
	return nil
}

// dumpHazardsSQL names the roles for which rowcast's tables stop pg_dump.
const dumpHazardsSQL = `
	WITH protected AS MATERIALIZED (
		SELECT relowner, relforcerowsecurity FROM pg_class WHERE relrowsecurity AND relnamespace IS DISTINCT FROM to_regnamespace('rowcast')),
	tables AS MATERIALIZED (
		SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
		WHERE relkind IN ('r', 'p') AND nspname !~ '^(pg_.*|information_schema|rowcast)$')
	SELECT CASE WHEN own.relrowsecurity AND NOT r.rolbypassrls THEN format(
			'pg_dump run as %1$I fails on rowcast''s tables, which have row-level security so that no role reads there what a policy hides; '
			'dump as a superuser, or run: ALTER ROLE %1$I BYPASSRLS;', r.rolname)
		ELSE format('pg_dump run as %1$I cannot read rowcast''s tables; dump as a superuser, or once rowcast has started run: '
			'GRANT USAGE ON SCHEMA rowcast TO %1$I; GRANT SELECT ON ALL TABLES IN SCHEMA rowcast TO %1$I;', r.rolname) END
	FROM pg_roles r LEFT JOIN pg_class own ON own.relnamespace = to_regnamespace('rowcast') AND own.relname = 'ledger'
	WHERE r.rolcanlogin AND NOT r.rolsuper AND NOT pg_has_role(r.oid, coalesce(pg_get_userbyid(own.relowner), current_user), 'USAGE')
	AND EXISTS (SELECT FROM tables) AND NOT EXISTS (SELECT FROM tables t WHERE NOT has_table_privilege(r.oid, t.oid, 'SELECT'))
	AND (r.rolbypassrls OR NOT ` + boundByPolicySQL + `)
	AND CASE WHEN own.oid IS NOT NULL THEN own.relrowsecurity AND NOT r.rolbypassrls OR NOT has_table_privilege(r.oid, own.oid, 'SELECT')
		ELSE r.oid <> (SELECT datdba FROM pg_database WHERE datname = current_database()) AND NOT has_table_privilege(r.oid, 'pg_authid', 'SELECT') END
	ORDER BY r.rolname`
