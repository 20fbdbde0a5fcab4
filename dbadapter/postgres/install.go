package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/migrations"
)

const installedSQL = `SELECT EXISTS (SELECT FROM pg_class WHERE relname = 'changes' AND relnamespace = to_regnamespace('rowcast'))`

// lackingSQL returns the statements that would give the session's role what Install needs.
const lackingSQL = `
	SELECT CASE WHEN current_setting('server_version_num')::int >= 150000
		THEN format('GRANT SET ON PARAMETER session_replication_role TO %I;', current_user)
		ELSE format('ALTER ROLE %I SET session_replication_role = replica;', current_user) END
	WHERE current_setting('session_replication_role') <> 'replica'
	UNION ALL
	SELECT format('GRANT CREATE ON DATABASE %I TO %I;', current_database(), current_user)
	WHERE to_regnamespace('rowcast') IS NULL AND NOT has_database_privilege(current_database(), 'CREATE')
	UNION ALL
	SELECT format('GRANT USAGE, CREATE ON SCHEMA rowcast TO %I;', current_user) FROM pg_namespace
	WHERE nspname = 'rowcast' AND NOT (has_schema_privilege(oid, 'USAGE') AND has_schema_privilege(oid, 'CREATE'))
	UNION ALL
	SELECT DISTINCT format('GRANT %s TO %I;', relowner::regrole, current_user) FROM pg_class
	WHERE relnamespace = to_regnamespace('rowcast') AND NOT pg_has_role(relowner, 'USAGE')`

// managedSQL finds the role that a managed service gives its customers in place of a superuser.
const managedSQL = `SELECT rolname FROM pg_roles WHERE rolname IN ('rds_superuser', 'cloudsqlsuperuser', 'azure_pg_admin', 'neon_superuser')`

// reviveSQL finds the entries that a restored dump has left in this server's
// future, where no snapshot would cover them, and moves them to the past.
const reviveSQL = `UPDATE rowcast.changes SET xid = '0'
	WHERE xid >= pg_snapshot_xmin(pg_current_snapshot()) AND NOT pg_visible_in_snapshot(xid, pg_current_snapshot())`

// lackingRights says what to run before Install can succeed, or returns "".
func (db *DB) lackingRights(ctx context.Context) (string, error) {
	c := db.writer
	if db.readOnly { // Open has not tried
		if err := c.exec(ctx, "SET session_replication_role = replica"); err != nil && serverError(err).Code != "42501" {
			return "", err
		}
	}
	grants, err := c.texts(ctx, lackingSQL)
	if len(grants) == 0 {
		return "", err
	}
	advice := "as a superuser"
	if managed, _ := c.text(ctx, managedSQL); managed != "" { // a failure only costs detail
		advice = "as a member of " + managed + ", if the service allows it"
	}
	return "rowcast's role lacks rights; " + advice + ", run: " + strings.Join(grants, " "), err
}

// Install implements dbadapter.Database. It checks its rights before it creates anything.
func (db *DB) Install(ctx context.Context) error {
	if db.readOnly {
		return errors.New("cannot install in a database that was opened read-only")
	}
	if lacking, err := db.lackingRights(ctx); err != nil {
		return err
	} else if lacking != "" {
		return errors.New(lacking)
	}
	// The schema is made before its owner is checked, so that no other role can make it in between.
	if exists, err := db.writer.text(ctx, "SELECT to_regnamespace('rowcast')"); err != nil {
		return err
	} else if exists == "" {
		db.writer.later("CREATE SCHEMA IF NOT EXISTS rowcast")
	}
	if err := db.checkSchemaOwners(ctx); err != nil {
		return err
	}
	pinPath := stdlib.OptionAfterConnect(func(ctx context.Context, c *pgx.Conn) error {
		return c.PgConn().Exec(ctx, "SET search_path = "+ownPath).Close()
	})
	if err := migrations.Postgres(stdlib.OpenDB(*db.config, pinPath)); err != nil {
		// The migrations have a session of their own. The writer's tells whether the server has gone.
		return errors.Join(err, db.writer.exec(ctx, "SELECT"))
	}
	if err := db.writer.exec(ctx, reviveSQL); err != nil {
		return fmt.Errorf("read the changes table: %w", err)
	}
	if err := db.mendEarlierInstall(ctx); err != nil {
		return err
	}
	db.privacyDue = true
	if err := db.keepPrivate(ctx); err != nil {
		return err
	}
	db.installed, db.remaining = true, wholeLog()
	return nil
}

// InstallSQL returns the scripts that Install runs on a database without rowcast.
func (db *DB) InstallSQL() []string {
	return slices.Concat([]string{"SET search_path = " + ownPath, "CREATE SCHEMA rowcast"}, migrations.Scripts("postgres"), []string{"RESET search_path"})
}

// Installed reports whether rowcast's own tables exist.
func (db *DB) Installed(ctx context.Context) (bool, error) {
	installed, err := db.idleConn().text(ctx, installedSQL)
	return installed == "t", err
}

// removalSQL lists the statements that remove the triggers. Nothing else is
// dropped by cascade, so whatever a user has built on rowcast's tables stays.
const removalSQL = `
	SELECT format('DROP FUNCTION %s CASCADE', oid::regprocedure) FROM pg_proc
	WHERE pronamespace = to_regnamespace('rowcast') AND proname ~ '^capture_[0-9]+$'`

// Uninstall removes all that rowcast has added, and leaves the data. It goes
// table by table, so that it holds up no writer for long, and can be run again.
func (db *DB) Uninstall(ctx context.Context) error {
	if err := db.checkSchemaOwners(ctx); err != nil {
		return err
	}
	c := db.writer
	statements, err := c.texts(ctx, removalSQL)
	if err != nil {
		return err
	}
	strides, err := c.texts(ctx, `SELECT format('ALTER SEQUENCE %s INCREMENT BY %s', sequence, increment)
		FROM rowcast.strides JOIN pg_sequence ON seqrelid = sequence`)
	if code := serverError(err).Code; err != nil && code != "42P01" && code != "3F000" {
		return fmt.Errorf("uninstall: %w", err)
	}
	statements = append(append(statements, strides...),
		"DROP TABLE IF EXISTS rowcast.changes, rowcast.ledger, rowcast.strides, rowcast.migrations",
		"DROP SCHEMA IF EXISTS rowcast")
	for _, sql := range statements {
		err := c.exec(ctx, sql)
		for deadline := time.Now().Add(30 * time.Second); errors.Is(err, dbadapter.ErrBusy) && time.Now().Before(deadline); {
			time.Sleep(100 * time.Millisecond)
			err = c.exec(ctx, sql)
		}
		if err != nil {
			return fmt.Errorf("%s: %w; remove the cause and uninstall again", sql, err)
		}
	}
	clear(db.captured)
	db.installed, db.relations = false, nil
	return nil
}
