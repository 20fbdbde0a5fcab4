package sqlite

import (
	"fmt"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/capturelog"
)

// REPLACE deletes the rows in its way without firing a trigger. So before each
// write, a trigger logs the rows that are in the way, under the negative of the
// table's number. Such an entry is a delete if its row is gone. If the row is
// still there, the write was ignored or became an update, and the entry is void.

// settlePage is how many entries settleCandidates reads at once.
const settlePage = 10_000

// candidate is an entry for a row that a write may have displaced.
type candidate struct {
	id     int64 // of the entry
	change int   // index into Log.Changes
	void   bool
	// unknown says that the table could not be read, and is to be rescanned.
	unknown bool
}

// judgeCandidates looks up the rows of the candidates, and takes the void ones
// out of the log.
func (r *reader) judgeCandidates(l *logDecoder) error {
	byTable := map[uint32][]*candidate{}
	for i := range l.candidates {
		c := &l.candidates[i]
		change := l.Changes[c.change]
		// A row with NULL in its key never replicated.
		c.void = change.Key == ""
		if !c.void {
			byTable[change.Table] = append(byTable[change.Table], c)
		}
	}
	for number, candidates := range byTable {
		keys := make([]dbadapter.Key, len(candidates))
		for i, c := range candidates {
			keys[i] = l.Changes[c.change].Key
		}
		err := r.Fetch(l.captured[number], keys, func(i int, _ dbadapter.Row) bool {
			candidates[i].void = true
			return true
		})
		if concernsDatabase(err) {
			return err
		}
		if err != nil { // One table that cannot be read must not hold up the log.
			l.rescan(number)
			for _, c := range candidates {
				c.unknown = true
			}
		}
	}
	for _, c := range l.candidates {
		if c.void || c.unknown {
			l.Changes[c.change].Table, l.Void = 0, true
		}
	}
	if l.Void {
		l.Changes = slices.DeleteFunc(l.Changes, func(c dbadapter.Change) bool { return c.Table == 0 })
	}
	return nil
}

// settleCandidates turns each candidate in the log into a delete or a blank. It
// runs before rowcast's own writes, since a row that those erase or evict would
// otherwise look as if the application had displaced it.
func (tx *tx) settleCandidates() error {
	if tx.settledUpTo >= 0 {
		return nil
	}
	rows, err := tx.conn.Rows(`SELECT min(id), max(id), (SELECT max(id) FROM _rowcast_changes)
		FROM _rowcast_changes WHERE id > ? AND tbl < 0`, dbadapter.IntValue(tx.db.settledUpTo))
	if err != nil {
		return inOwnTables(err)
	}
	first, last, end := rows[0][0].Int, rows[0][1].Int, rows[0][2].Int
	for after := max(first-1, 0); after < last; {
		l, err := tx.readLog(after, settlePage)
		if err != nil {
			return err
		}
		for _, c := range l.candidates {
			if c.unknown {
				continue
			}
			statement := fmt.Sprintf(`UPDATE _rowcast_changes SET tbl = %d - tbl WHERE id = ?`, int64(capturelog.DeleteTag))
			if c.void {
				statement = `UPDATE _rowcast_changes SET tbl = 0 WHERE id = ?`
			}
			if err := tx.conn.Exec(statement, dbadapter.IntValue(c.id)); err != nil {
				return inOwnTables(err)
			}
		}
		after = markID(l.Mark)
	}
	tx.settledUpTo = end
	return nil
}
