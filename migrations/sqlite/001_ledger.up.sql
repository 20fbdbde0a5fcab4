-- One entry for each row written. There is no constraint for the application's
-- OR IGNORE to bend, no type to alter a key, and no index to pay for.
CREATE TABLE IF NOT EXISTS _rowcast_changes (
    id INTEGER PRIMARY KEY, -- declared, so that VACUUM keeps it
    tbl,                    -- the table's number, or NULL where a long key goes on
    day,                    -- when, as a Julian day; negative for an insert
    k1, k2, k3, k4
);

CREATE TABLE IF NOT EXISTS _rowcast_ledger (
    key   BLOB PRIMARY KEY,
    value BLOB NOT NULL
) WITHOUT ROWID;
