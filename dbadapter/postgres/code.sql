-- The functions that may run in a session which reads or writes the tables $1, as
-- one JSON document for each table and function. $2 names the trusted roles.
WITH RECURSIVE rel AS (
    SELECT oid, relowner FROM pg_class WHERE oid = ANY ($1::int8[]::oid[])
), table_expression (rel, chooser, tree) AS (
    -- The stored trees are searched, because pg_depend leaves out PostgreSQL's own functions.
    SELECT rel.oid, relowner, tree FROM rel, LATERAL (
        SELECT conbin::text FROM pg_constraint WHERE conrelid = rel.oid
        UNION ALL SELECT concat(indexprs, indpred) FROM pg_index WHERE indrelid = rel.oid
        UNION ALL SELECT adbin::text FROM pg_attrdef WHERE adrelid = rel.oid
        UNION ALL SELECT partexprs::text FROM pg_partitioned_table WHERE partrelid = rel.oid
        UNION ALL SELECT to_jsonb(x) ->> 'stxexprs' FROM pg_statistic_ext x WHERE stxrelid = rel.oid
        UNION ALL SELECT concat(':funcid ', tgfoid, ' ', tgqual) FROM pg_trigger
            WHERE tgrelid = rel.oid AND tgenabled IN ('A', 'R') AND tgfoid NOT IN (SELECT oid FROM pg_proc WHERE pronamespace = to_regnamespace('rowcast'))) e (tree)
    WHERE tree <> ''
), reached_type (rel, oid) AS (
    -- The users' types of the columns, those that expressions cast to, and their parts.
    SELECT attrelid, atttypid FROM pg_attribute WHERE attrelid = ANY ($1::int8[]::oid[]) AND atttypid >= 16384
    UNION SELECT rel, m[1]::oid FROM table_expression, regexp_matches(tree, ':resulttype (\d{5,})', 'g') m
    UNION
    SELECT u.rel, part FROM reached_type u JOIN pg_type t ON t.oid = u.oid, LATERAL (
        SELECT t.typbasetype UNION ALL SELECT t.typelem
        UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid
        UNION ALL SELECT rngsubtype FROM pg_range WHERE rngtypid = t.oid
        UNION ALL SELECT rngtypid FROM pg_range r WHERE t.typtype = 'm' AND to_jsonb(r) ->> 'rngmultitypid' = t.oid::text
        UNION ALL SELECT m[1]::oid FROM pg_constraint, regexp_matches(conbin::text, ':resulttype (\d{5,})', 'g') m WHERE contypid = t.oid) p (part)
    WHERE part >= 16384
), expression (rel, chooser, tree) AS (
    SELECT * FROM table_expression
    UNION ALL
    SELECT u.rel, t.typowner, tree FROM reached_type u JOIN pg_type t ON t.oid = u.oid, LATERAL (
        SELECT conbin::text FROM pg_constraint WHERE contypid = t.oid
        UNION ALL SELECT t.typdefaultbin::text
        UNION ALL SELECT ':funcid ' || rngsubdiff::oid FROM pg_range WHERE rngtypid = t.oid
        UNION ALL SELECT ':funcid ' || castfunc FROM pg_cast
            WHERE casttarget = t.oid AND castsource IN ('text'::regtype, t.oid) OR castsource = t.oid AND castcontext = 'i'
        UNION ALL SELECT ':funcid ' || oprcode::oid FROM pg_operator
            WHERE oprleft = t.oid AND oprright = t.oid AND oprnamespace = t.typnamespace AND oprname IN ('=', '>', '>=')) e (tree)
), called AS (
    SELECT DISTINCT rel, chooser, m[1]::oid AS function FROM expression, regexp_matches(tree, ':(?:op)?funcid (\d+)', 'g') m
)
SELECT json_build_object('on', rel::int8, 'what', 'the function ' || p.oid::regprocedure, 'schema', n.nspname,
    'needsPath', p.oid >= 16384 AND l.lanname NOT IN ('c', 'internal'),
    'author', pg_get_userbyid(author), 'trusted', {{trusted author}})
FROM called JOIN pg_proc p ON p.oid = function JOIN pg_namespace n ON n.oid = p.pronamespace JOIN pg_language l ON l.oid = p.prolang,
    -- Some built-in functions act with their caller's rights, or run a query that they are
    -- given. Whoever put one into the table is then the author of what it does.
    LATERAL (SELECT l.lanname IN ('c', 'internal') AND p.prorettype <> 'trigger'::regtype AND (
        p.proname ~ '_to_xml' OR p.proacl IS NOT NULL AND p.oid < 16384
        OR p.provolatile = 'v' AND p.proname !~ '^(nextval|currval|lastval|random.*|clock_timestamp|timeofday|gen_random_.*|gen_salt|uuid_generate_.*|uuidv\d)$')) a (acts),
    LATERAL (SELECT CASE WHEN acts THEN chooser ELSE p.proowner END) o (author)
WHERE acts OR p.oid >= 16384
UNION ALL
SELECT json_build_object('on', rel.oid::int8, 'what', format('the rule %I', rulename), 'author', pg_get_userbyid(author), 'trusted', {{trusted author}})
FROM rel JOIN pg_rewrite ON ev_class = rel.oid AND ev_enabled IN ('A', 'R'), LATERAL (SELECT relowner) o (author)
