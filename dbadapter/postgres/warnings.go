package postgres

import (
	"context"
	"fmt"
	"maps"
	"slices"
)

// replicaDefaultSQL finds the settings that start the application's sessions as
// replicas. Before PostgreSQL 15, rowcast's own role needs that setting, so there
// it counts only if $1 says that the role is shared.
const replicaDefaultSQL = `
	SELECT format('sessions of %s start with session_replication_role = replica, so their foreign keys and triggers are off and their writes do not replicate; %s',
		CASE setrole WHEN 0 THEN 'every role' ELSE 'the role ' || setrole::regrole END,
		CASE WHEN own AND before_15 THEN 'give rowcast a role of its own, and ' ELSE '' END || 'as a superuser run: ' ||
		CASE WHEN own AND NOT before_15 THEN format('GRANT SET ON PARAMETER session_replication_role TO %I; ', session_user) ELSE '' END ||
		format('ALTER ROLE %s%s RESET session_replication_role;', CASE setrole WHEN 0 THEN 'ALL' ELSE setrole::regrole::text END,
			CASE setdatabase WHEN 0 THEN '' ELSE format(' IN DATABASE %I', current_database()) END))
	FROM pg_db_role_setting,
		LATERAL (SELECT pg_get_userbyid(setrole) = session_user, current_setting('server_version_num')::int < 150000) s (own, before_15)
	WHERE setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
	AND EXISTS (SELECT FROM unnest(setconfig) setting WHERE lower(setting) = 'session_replication_role=replica')
	AND ($1::text = 't' OR NOT (own AND before_15))
	AND (setrole = 0 OR own OR EXISTS (SELECT FROM ` + userTablesSQL + ` AND has_table_privilege(setrole, c.oid, 'INSERT, UPDATE, DELETE')))
	UNION ALL
	SELECT 'the server starts every session with session_replication_role = replica, so foreign keys and triggers are off and no write replicates; take that out of its configuration'
	FROM pg_settings WHERE name = 'session_replication_role' AND reset_val = 'replica' AND NOT EXISTS (
		SELECT FROM pg_db_role_setting, unnest(setconfig) setting WHERE lower(setting) = 'session_replication_role=replica'
		AND (setrole = 0 OR pg_get_userbyid(setrole) = session_user)) AND $2::text = 'f'`

const sharedRoleSQL = `SELECT EXISTS (SELECT FROM pg_stat_activity WHERE usename = session_user AND backend_type = 'client backend'
	AND application_name NOT IN (current_setting('application_name'), 'rowcast', 'rowcast queries'))`

// Warnings says what is wrong with the rights and the settings of a database that
// replicates all the same, each with its remedy.
func (db *DB) Warnings(ctx context.Context) ([]string, error) {
	warnings, err := db.databaseWarnings(ctx)
	for _, name := range slices.Sorted(maps.Keys(db.relations)) {
		r := db.relations[name]
		captured := slices.ContainsFunc(r.accesses, func(a *access) bool { return a.consulted })
		if problem := r.untrustedCode(); problem != "" && captured {
			warnings = append(warnings, fmt.Sprintf("table %s goes on replicating, but %s", name, problem))
		}
	}
	if db.privacyDue && !db.privacyBlocked.IsZero() {
		warnings = append(warnings, "a long transaction keeps rowcast from hiding its own tables from the roles that row policies bind; rowcast will keep trying")
	}
	return warnings, err
}

func (db *DB) databaseWarnings(ctx context.Context) (warnings []string, err error) {
	c := db.idleConn()
	err = c.transact(ctx, func() error {
		shared, err := c.text(ctx, sharedRoleSQL)
		if err != nil {
			return err
		}
		// The application's sessions may be short, so one sighting is remembered.
		db.roleShared = db.roleShared || shared == "t"
		inURL := db.config.RuntimeParams["session_replication_role"]+db.config.RuntimeParams["options"] != ""
		warnings, err = c.texts(ctx, replicaDefaultSQL, flagParam(db.roleShared), flagParam(inURL))
		if err != nil {
			return err
		}
		problem, _, err := db.untrustedSchema(ctx, c)
		if problem != "" {
			warnings = append(warnings, problem)
		}
		return err
	})
	return warnings, err
}

func flagParam(flag bool) []byte {
	if flag {
		return []byte("t")
	}
	return []byte("f")
}
