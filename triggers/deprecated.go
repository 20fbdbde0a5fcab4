package triggers

import "github.com/rowcast/rowcast/internal/capturelog"

// SQLiteKeySlots is how many key columns fit in one entry of SQLite's changes table.
//
// Deprecated: The layout of the log is private to rowcast, and this was exported by
// accident. Read the log through the Changes method of a dbadapter.Snapshot.
const SQLiteKeySlots = capturelog.SQLiteKeySlots

// PostgresSettings returns the settings under which PostgreSQL prints the keys in the log.
//
// Deprecated: This was exported by accident. [Postgres.CreateFunction] and the
// PostgreSQL adapter apply these settings themselves, so a caller has no need to.
func PostgresSettings() [][2]string { return capturelog.PostgresSettings() }
