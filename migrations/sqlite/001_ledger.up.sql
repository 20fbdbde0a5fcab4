-- One entry for each row written. The table has no constraint, type or index:
-- nothing for the application's OR IGNORE to bend, and little for it to pay.
CREATE TABLE IF NOT EXISTS _rowcast_changes (
    tbl, -- the table's number; entries for the further columns of a key follow
    day, -- when, as a Julian day
    k1, k2, k3, k4
);

CREATE TABLE IF NOT EXISTS _rowcast_ledger (
    key   BLOB PRIMARY KEY,
    value BLOB NOT NULL
) WITHOUT ROWID;
