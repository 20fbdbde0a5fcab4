package doctor

import "github.com/rowcast/rowcast/dbadapter"

// notes tells of what an application can do wrong and its database does not show.
func notes(engine dbadapter.Engine) []string {
	if engine != dbadapter.SQLite {
		return nil
	}
	return []string{
		"sqlite3_blob_write fires no trigger, so what it writes is not sent, and an audit may undo it; UPDATE the row in the same transaction",
		"PRAGMA journal_mode cannot leave WAL while the sidecar runs; let the application set WAL or nothing, or set keep_journal_mode",
		"PRAGMA locking_mode = EXCLUSIVE makes the application and the sidecar lock each other out; leave it at NORMAL",
		"SQLite before 3.51.3 has the WAL-reset bug, which in rare cases corrupts a file that two processes write; upgrade the application's SQLite, or use no WAL and set keep_journal_mode",
	}
}
