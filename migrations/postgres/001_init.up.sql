-- Safe to run again: a crash may come between this file and its record.

-- One entry holds the keys of one statement, or of a slice of a large one.
CREATE TABLE IF NOT EXISTS rowcast.changes (
    xid   xid8        NOT NULL DEFAULT pg_current_xact_id(),
    -- A sequence would change the application's lastval(). 38 random bits tell a
    -- transaction's entries apart, and 24 of the clock keep them nearly in order.
    id    bigint      NOT NULL DEFAULT (
        (((date_part('epoch', clock_timestamp()) * 62500)::bigint & 16777215) << 38)
        | (uuid_hash_extended(gen_random_uuid(), 0) & 274877906943)),
    at    timestamptz NOT NULL DEFAULT clock_timestamp(),
    tbl   bigint      NOT NULL, -- the table's number; negative for an insert
    shape integer     NOT NULL, -- a hash of the key's column names
    n     integer     NOT NULL, -- how many keys
    keys  text,                 -- an array literal for each key column; NULL if they are unknown
    PRIMARY KEY (xid, id)
) WITH (
    toast_tuple_target = 8160,
    -- Truncating takes a lock that the application's writers would queue behind.
    vacuum_truncate = false,
    autovacuum_vacuum_scale_factor = 0,
    autovacuum_vacuum_threshold = 2000,
    autovacuum_vacuum_cost_delay = 0
);
-- Entries live for milliseconds: compressing them would only slow the writer.
ALTER TABLE rowcast.changes ALTER keys SET STORAGE EXTERNAL, ALTER keys SET STATISTICS 0;

CREATE TABLE IF NOT EXISTS rowcast.ledger (
    key   bytea PRIMARY KEY,
    value bytea NOT NULL
) WITH (
    -- Room on the page lets an update leave the index alone.
    fillfactor = 70,
    toast_tuple_target = 8160,
    vacuum_truncate = false,
    autovacuum_vacuum_scale_factor = 0.05
);
ALTER TABLE rowcast.ledger ALTER value SET STORAGE EXTERNAL, ALTER value SET STATISTICS 0;

-- What uninstalling puts back in the sequences that were given a stride.
CREATE TABLE IF NOT EXISTS rowcast.strides (
    sequence  regclass PRIMARY KEY,
    increment bigint NOT NULL
);
