-- One JSON document for each user table, or only for the one whose OID is $1.
WITH RECURSIVE domain_base (oid, base, typmod) AS (
    SELECT oid, typbasetype, typtypmod FROM pg_type WHERE typtype = 'd'
    UNION ALL
    SELECT d.oid, t.typbasetype, greatest(d.typmod, t.typtypmod)
    FROM domain_base d JOIN pg_type t ON t.oid = d.base AND t.typtype = 'd'
), domain AS MATERIALIZED (
    SELECT d.* FROM domain_base d JOIN pg_type t ON t.oid = d.base AND t.typtype <> 'd'
), tree (root, oid) AS (
    SELECT c.oid, c.oid FROM {{tables}} AND $1::int8 IN (0, c.oid::int8)
    UNION ALL
    SELECT tree.root, c.oid FROM tree
    JOIN pg_inherits i ON i.inhparent = tree.oid JOIN pg_class c ON c.oid = i.inhrelid AND c.relispartition
    -- Queries no longer see a partition whose DETACH CONCURRENTLY has begun. PostgreSQL 13 lacks the column.
    WHERE to_jsonb(i) ->> 'inhdetachpending' IS DISTINCT FROM 'true'
), capture AS MATERIALIZED (
    SELECT p.oid, substr(p.proname, 9)::int8 AS number, encode(sha256(convert_to(p.prosrc, 'UTF8')), 'hex') AS source,
           (SELECT description FROM pg_description WHERE objoid = p.oid AND classoid = 'pg_proc'::regclass) AS seal,
           {{state}} AS state,
           json_agg(json_build_object('on', g.tgrelid::int8, 'enabled', g.tgenabled IN ('O', 'A'), 'byRow', g.tgtype & 1 = 1)) AS triggers,
           min(g.tgrelid::int8) FILTER (WHERE g.tgnargs = 0) AS root
    FROM pg_proc p JOIN pg_trigger g ON g.tgfoid = p.oid
    WHERE p.pronamespace = to_regnamespace('rowcast') AND p.proname ~ '^capture_[0-9]+$'
    GROUP BY p.oid, p.proname, p.prosrc
)
SELECT json_build_object(
    'oid', c.oid::int8, 'schema', n.nspname, 'name', c.relname, 'role', current_user,
    'partitioned', c.relkind = 'p', 'unlogged', c.relpersistence = 'u',
    'inherits', c.relkind = 'r' AND (EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid)
        OR c.relhassubclass AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid)),
    'hidden', row_security_active(c.oid),
    'layout', {{layout}},
    'captures', captures.list,
    'triggerSources', (
        SELECT json_agg(prosrc ORDER BY tgname) FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
        WHERE tgrelid = c.oid AND tgtype & 7 = 7 AND prosrc ~* 'nextval'),
    'checks', (SELECT json_agg(conname ORDER BY conname) FROM pg_constraint WHERE conrelid = c.oid AND contype = 'c'),
    'members', (
        SELECT json_agg(json_build_object(
            'oid', m.oid::int8, 'schema', mn.nspname, 'name', m.relname, 'kind', m.relkind,
            'bound', CASE WHEN m.relispartition THEN coalesce(pg_get_partition_constraintdef(m.oid), 'true') END,
            'usable', has_schema_privilege(mn.oid, 'USAGE'),
            'lacks', ARRAY(
                SELECT p FROM unnest('{SELECT,INSERT,UPDATE,DELETE,TRIGGER}'::text[]) p
                WHERE (m.oid = c.oid OR p IN ('SELECT', 'TRIGGER')) AND NOT has_table_privilege(m.oid, p))
        ) ORDER BY m.oid <> c.oid, m.oid)
        FROM pg_class m JOIN pg_namespace mn ON mn.oid = m.relnamespace WHERE m.oid = ANY (family.oids)),
    'columns', (
        SELECT json_agg(json_build_object(
            'number', a.attnum, 'name', a.attname,
            -- From PostgreSQL 18, a NOT NULL that is NOT VALID sets attnotnull while old rows hold NULL.
            'notNull', a.attnotnull AND NOT EXISTS (
                SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype = 'n' AND NOT convalidated AND conkey[1] = a.attnum),
            'declared', format_type(a.atttypid, a.atttypmod),
            'base', format_type(t.oid, coalesce(d.typmod, a.atttypmod)), 'typmod', coalesce(d.typmod, a.atttypmod),
            'typeSchema', t.typnamespace::regnamespace, 'typeName', t.typname,
            'enum', t.typtype = 'e', 'nested', t.typcategory = 'A' OR t.typdelim <> ',',
            'ownOperators', t.oid >= 16384 AND EXISTS (
                SELECT FROM pg_operator WHERE oprname = '=' AND oprleft = t.oid AND oprright = t.oid AND oprnamespace = t.typnamespace),
            'labels', CASE WHEN t.oid >= 16384 THEN (
                SELECT json_agg(enumlabel ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid IN (t.oid, t.typelem)) END,
            'asciiCase', t.typname = 'citext' AND ascii(lower(chr(CASE getdatabaseencoding() WHEN 'UTF8' THEN 201 ELSE 65 END))) <> 233,
            'alwaysNumbered', a.attidentity = 'a', 'generated', a.attgenerated <> '',
            'expression', pg_get_expr(e.adbin, e.adrelid),
            'sequence', CASE WHEN a.attidentity <> '' OR e.oid IS NOT NULL THEN (
                SELECT {{sequence}}
                FROM pg_sequence s WHERE s.seqrelid = ANY (ARRAY(
                    SELECT refobjid FROM pg_depend WHERE classid = 'pg_attrdef'::regclass AND objid = e.oid
                    UNION ALL
                    SELECT objid FROM pg_depend WHERE refclassid = 'pg_class'::regclass AND refobjid = c.oid
                        AND refobjsubid = a.attnum AND deptype = 'i'))
                LIMIT 1) END,
            'ownedSequence', CASE WHEN e.oid IS NULL THEN (
                SELECT {{sequence}} FROM pg_depend JOIN pg_sequence s ON s.seqrelid = objid
                WHERE classid = 'pg_class'::regclass AND refclassid = classid AND refobjid = c.oid AND refobjsubid = a.attnum AND deptype = 'a'
                LIMIT 1) END,
            'inheritedDefault', coalesce(
                CASE WHEN d.oid IS NOT NULL THEN (SELECT pg_get_expr(typdefaultbin, 0) FROM pg_type WHERE oid = a.atttypid) END,
                CASE WHEN c.relkind = 'p' AND e.oid IS NULL THEN (
                    SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef JOIN pg_attribute ON attrelid = adrelid AND attnum = adnum
                    WHERE adrelid = ANY (family.oids) AND attname = a.attname ORDER BY adrelid LIMIT 1) END),
            'defaultSource', CASE WHEN e.oid IS NOT NULL AND pg_get_expr(e.adbin, e.adrelid) ~ '^[^()]+\(\)$' THEN (
                SELECT pg_get_functiondef(p.oid) FROM pg_depend JOIN pg_proc p ON p.oid = refobjid
                WHERE classid = 'pg_attrdef'::regclass AND objid = e.oid AND refclassid = 'pg_proc'::regclass LIMIT 1) END
        ) ORDER BY a.attnum)
        FROM pg_attribute a
        LEFT JOIN LATERAL (SELECT * FROM domain WHERE oid = a.atttypid LIMIT 1) d ON true
        JOIN LATERAL (SELECT * FROM pg_type WHERE oid = coalesce(d.base, a.atttypid) LIMIT 1) t ON true
        LEFT JOIN LATERAL (SELECT * FROM pg_attrdef WHERE adrelid = a.attrelid AND adnum = a.attnum LIMIT 1) e ON true
        WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped),
    'indexes', (
        SELECT json_agg(json_build_object(
            'name', ic.relname, 'on', i.indrelid::int8, 'primary', i.indisprimary, 'unique', i.indisunique, 'valid', i.indisvalid,
            'exclusion', i.indisexclusion, 'deferrable', NOT i.indimmediate, 'btree', ic.relam = 403,
            'nullsEqual', coalesce((to_jsonb(i) ->> 'indnullsnotdistinct')::bool, false),
            'predicate', pg_get_expr(i.indpred, i.indrelid),
            'terms', (
                SELECT json_agg(json_build_object(
                    'column', (SELECT attname FROM pg_attribute WHERE attrelid = i.indrelid AND attnum = i.indkey[k]),
                    'expression', CASE i.indkey[k] WHEN 0 THEN pg_get_indexdef(i.indexrelid, k + 1, false) END,
                    'collation', nullif(i.indcollation[k], 0)::regcollation,
                    'operator', (
                        SELECT format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) FROM pg_operator
                        WHERE oid = CASE WHEN i.indisexclusion
                            THEN (SELECT conexclop[k + 1] FROM pg_constraint
                                  WHERE conrelid = i.indrelid AND conindid = i.indexrelid AND contype <> 'f')
                            ELSE (SELECT amopopr FROM pg_opclass o JOIN pg_amop ON amopfamily = opcfamily AND amopstrategy = 3
                                      AND amoplefttype = opcintype AND amoprighttype = opcintype
                                  WHERE o.oid = i.indclass[k]) END)
                ) ORDER BY k)
                FROM generate_series(0, i.indnkeyatts - 1) k)
        ) ORDER BY ic.relname)
        FROM pg_index i JOIN LATERAL (SELECT * FROM pg_class WHERE oid = i.indexrelid LIMIT 1) ic ON true
        WHERE i.indrelid = ANY (family.oids) AND i.indisready AND NOT ic.relispartition),
    'references', (
        SELECT json_agg(json_build_object(
            'name', f.conname, 'schema', pn.nspname, 'table', p.relname,
            'onDelete', f.confdeltype, 'onUpdate', f.confupdtype, 'deferred', f.condeferred,
            'unenforced', coalesce(to_jsonb(f) ->> 'conenforced' = 'false', false), 'period', coalesce(to_jsonb(f) ->> 'conperiod' = 'true', false),
            'columns', ARRAY(SELECT (SELECT attname FROM pg_attribute WHERE attrelid = f.conrelid AND attnum = k) FROM unnest(f.conkey) k),
            'parentColumns', ARRAY(SELECT (SELECT attname FROM pg_attribute WHERE attrelid = f.confrelid AND attnum = k) FROM unnest(f.confkey) k)
        ) ORDER BY f.conname)
        FROM pg_constraint f JOIN pg_class p ON p.oid = f.confrelid JOIN pg_namespace pn ON pn.oid = p.relnamespace
        WHERE f.conrelid = c.oid AND f.contype = 'f' AND f.conparentid = 0)
)
FROM (SELECT root, array_agg(oid) AS oids FROM tree GROUP BY root) family
JOIN pg_class c ON c.oid = family.root
JOIN pg_namespace n ON n.oid = c.relnamespace
LEFT JOIN (SELECT root, json_agg(capture ORDER BY number DESC) AS list FROM capture GROUP BY root) captures ON captures.root = c.oid::int8
