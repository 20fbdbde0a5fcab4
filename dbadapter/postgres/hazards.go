package postgres

import (
	"context"
	"fmt"
	"slices"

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
		(current_setting('server_version_num')::int < 150000 AND (SELECT reset_val = 'replica' FROM pg_settings WHERE name = 'session_replication_role'),
			format('sessions of the role %I start with foreign keys off, and their writes do not replicate; let only rowcast use it', session_user)),
		(to_regnamespace('rowcast') IS NOT NULL,
			'a dump made with pg_dump -t or -N rowcast has rowcast''s triggers without their functions; dump the whole database, or ignore those errors when you restore'),
		(EXISTS (SELECT FROM pg_publication WHERE puballtables),
			'a publication FOR ALL TABLES would publish rowcast''s own tables too; list its tables instead')
	) h (found, hazard) WHERE found`

const tableHazardsSQL = `
	SELECT format('the trigger %I also fires for rows that arrive, and what it writes then is not captured; run: ALTER TABLE %s ENABLE TRIGGER %I;',
		tgname, tgrelid::regclass, tgname)
	FROM pg_trigger WHERE tgrelid = $1::int8::oid AND tgenabled IN ('A', 'R') AND tgname !~ '^rowcast_'
	UNION ALL
	SELECT format('the constraint %I is NOT VALID, so a node that has it parks the old rows that break it; mend them, and run: ALTER TABLE %s VALIDATE CONSTRAINT %1$I;',
		conname, conrelid::regclass)
	FROM pg_constraint c WHERE conrelid = $1::int8::oid AND contype IN ('c', 'n') AND NOT convalidated AND to_jsonb(c) ->> 'conenforced' IS DISTINCT FROM 'false'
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
		var hazards []string
		for _, sql := range []string{databaseHazardsSQL, dumpHazardsSQL} {
			found, err := db.writer.texts(ctx, sql)
			if err != nil {
				return nil, err
			}
			hazards = append(hazards, found...)
		}
		warnings, err := db.databaseWarnings(ctx)
		if err != nil {
			return nil, err
		}
		hazards = append(hazards, warnings...)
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
	if params := db.userPathParams(a.relation); params != nil && err == nil {
		var strangers []string
		strangers, err = db.writer.texts(ctx, pathHazardsSQL, params...)
		hazards = append(hazards, strangers...)
	}
	if db.currency != nil && slices.ContainsFunc(a.stored, func(c *column) bool { return c.builtin == "_money" }) {
		hazards = append(hazards, "its arrays of money reach SQLite as if the currency had two decimal places; use numeric[]")
	}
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
		hazards = append(hazards, "each partition that is added, detached or dropped makes rowcast compare the whole table; create partitions ahead, in batches; "+
			"never attach a foreign table, whose writes are not captured, and which stops the table when rowcast next sees it")
	}
	if problem := a.untrustedCode(); problem != "" {
		hazards = append(hazards, problem)
	}
	for _, c := range a.stored {
		if s := c.unusableSequence; s != nil {
			hazards = append(hazards, fmt.Sprintf("rowcast may not move the sequence of column %s past the ids that arrive; run: GRANT SELECT, UPDATE ON SEQUENCE %s TO %s;", c.Name, s.Name, quote(a.Role)))
		}
		if c.Sequence != nil && c.numbering.factor == 0 {
			hazards = append(hazards, fmt.Sprintf("rowcast cannot tell how column %s is made from the sequence %s, and does not move that past the ids that arrive; see that each node makes ids of its own", c.Name, c.Sequence.Name))
		}
		if c.builtin == "oid" || c.TypeName == "lo" {
			hazards = append(hazards, fmt.Sprintf("column %s may name large objects, whose contents do not replicate; store them as bytea", c.Name))
		}
	}
	return hazards
}
