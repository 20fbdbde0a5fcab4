package postgres

import (
	"context"
	"fmt"

	"github.com/rowcast/rowcast/dbadapter"
)

const databaseHazardsSQL = `
	SELECT hazard FROM (VALUES
		(pg_is_in_recovery(), 'the server is a standby; point rowcast at the primary'),
		(current_setting('fsync') = 'off', 'fsync is off, so a power failure can corrupt the database; turn it on'),
		(current_setting('autovacuum') = 'off', 'autovacuum is off, so rowcast''s tables will grow without bound; turn it on'),
		(current_setting('server_encoding') <> 'UTF8', format(
			'the encoding is %s, so text that is not valid in both it and UTF-8 cannot replicate; use a UTF8 database',
			current_setting('server_encoding'))),
		(EXISTS (SELECT FROM pg_publication WHERE puballtables),
			'a publication FOR ALL TABLES would publish rowcast''s own tables too; list its tables instead')
	) h (found, hazard) WHERE found
	UNION ALL
	SELECT format('pg_dump run as %s, who owns the database, cannot read rowcast''s tables; dump as a superuser, or once rowcast has started run: '
		'GRANT USAGE ON SCHEMA rowcast TO %1$s; GRANT SELECT ON ALL TABLES IN SCHEMA rowcast TO %1$s;',
		datdba::regrole)
	FROM pg_database WHERE datname = current_database() AND NOT coalesce(
		has_schema_privilege(datdba, to_regnamespace('rowcast')::oid, 'USAGE'), pg_has_role(datdba, current_user, 'USAGE') OR ` + ownerReadsAllSQL + `)`

const tableHazardsSQL = `
	SELECT format('the trigger %I also fires for rows that arrive, and what it writes then is not captured; run: ALTER TABLE %s ENABLE TRIGGER %I;',
		tgname, tgrelid::regclass, tgname)
	FROM pg_trigger WHERE tgrelid = $1::int8::oid AND tgenabled IN ('A', 'R') AND tgname !~ '^rowcast_'
	UNION ALL
	SELECT 'a subscription writes to it, which is not captured; exclude the table, or let the audit find those rows'
	WHERE EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = $1::int8::oid)
	UNION ALL
	SELECT format('the key column %I has a nondeterministic collation, so two spellings of one key count as two rows; use citext, or a deterministic collation', attname)
	FROM pg_attribute JOIN pg_collation c ON c.oid = attcollation
	WHERE attrelid = $1::int8::oid AND attnum = ANY ($2::int8[]) AND NOT collisdeterministic
	UNION ALL
	SELECT format('the sequence %s caches %s values in each session, which may collide with ids that arrive; run: ALTER SEQUENCE %1$s CACHE 1; or set ids: stride',
		seqrelid::regclass, seqcache)
	FROM pg_sequence WHERE seqrelid = ANY ($3::int8[]::oid[]) AND seqcache > 1`

// Hazards returns warnings about t, or about the database if t is nil, each with its remedy.
func (db *DB) Hazards(ctx context.Context, t *dbadapter.Table) ([]string, error) {
	if t == nil {
		hazards, err := db.writer.texts(ctx, databaseHazardsSQL)
		if err != nil {
			return nil, err
		}
		lacking, err := db.lackingRights(ctx)
		if lacking != "" {
			hazards = append(hazards, lacking)
		}
		return hazards, err
	}
	a, err := db.access(t)
	if err != nil {
		return nil, err
	}
	key, sequences := newArray(nil, int8Element, len(a.key)), newArray(nil, int8Element, len(a.stored))
	for _, c := range a.key {
		key = key.uint64(uint64(c.Number))
	}
	for _, c := range a.stored {
		if c.Sequence == nil {
			sequences = sequences.null()
		} else {
			sequences = sequences.uint64(uint64(c.Sequence.OID))
		}
	}
	hazards, err := db.writer.texts(ctx, tableHazardsSQL, int8Param(a.OID), key, sequences)
	return append(hazards, a.hazards()...), err
}

func (a *access) hazards() (hazards []string) {
	if len(a.key) > 0 && !a.enforced {
		harm := "no immediate unique index is on its key, so two nodes that insert one key at once may leave two rows"
		if a.order == nil {
			harm = "no index is on its key, so each change reads the whole table, and rows that share a key replicate as one"
		}
		hazards = append(hazards, fmt.Sprintf("%s; run: CREATE UNIQUE INDEX ON %s (%s);", harm, qualify(a.Schema, a.Name), names("", a.key)))
	}
	for _, x := range a.Indexes {
		if x.On == a.OID && (x.Unique || x.Exclusion) && a.indexed(x) == nil {
			hazards = append(hazards, fmt.Sprintf("second unique index %s: if rows from two nodes clash in it, the earlier is deleted everywhere and kept in the conflict log; write such values on one node", x.Name))
		}
	}
	if a.Partitioned {
		hazards = append(hazards, "each partition that is added, detached or dropped makes rowcast compare the whole table; create partitions ahead, in batches")
	}
	for _, c := range a.stored {
		if c.builtin == "oid" || c.TypeName == "lo" {
			hazards = append(hazards, fmt.Sprintf("column %s may name large objects, whose contents do not replicate; store them as bytea", c.Name))
		}
	}
	return hazards
}
