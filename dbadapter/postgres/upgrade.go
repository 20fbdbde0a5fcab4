package postgres

import (
	"context"
	"fmt"
)

// mendSQL lists the statements that close the gaps which an earlier rowcast left.
// They change no table's layout, no function's source and no trigger. So capture
// stays intact, and that earlier program can still open the database.
const mendSQL = `
	-- A row policy is its author's code, and must not run when TRUNCATE is captured.
	SELECT format('ALTER FUNCTION %s SET row_security = off', oid::regprocedure) FROM pg_proc
	WHERE pronamespace = to_regnamespace('rowcast') AND proname ~ '^capture_[0-9]+$' AND NOT coalesce('row_security=off' = ANY (proconfig), false)
	UNION ALL
	-- The tables were once created under the role's search path, where a user's
	-- function or operator could take the place of a built-in one in a default.
	SELECT DISTINCT format('ALTER TABLE rowcast.changes ALTER %I SET DEFAULT %s', attname, expression)
	FROM (VALUES ('xid', 'pg_current_xact_id()'), ('at', 'clock_timestamp()'),
		('id', '(((date_part(''epoch'', clock_timestamp()) * 62500)::bigint & 16777215) << 38) | (uuid_hash_extended(gen_random_uuid(), 0) & 274877906943)')
		) wanted (name, expression)
	JOIN pg_attribute ON attrelid = 'rowcast.changes'::regclass AND attname = name
	JOIN pg_attrdef d ON adrelid = attrelid AND adnum = attnum
	JOIN pg_depend ON classid = 'pg_attrdef'::regclass AND objid = d.oid AND refclassid <> 'pg_class'::regclass`

func (db *DB) mendEarlierInstall(ctx context.Context) error {
	statements, err := db.writer.texts(ctx, mendSQL)
	for _, sql := range statements {
		if err == nil {
			err = db.writer.exec(ctx, sql)
		}
	}
	if err != nil {
		return fmt.Errorf("upgrade what an earlier rowcast installed: %w", err)
	}
	return nil
}
