package sqlite

import (
	"context"
	"encoding/binary"
	"math"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/triggers"
)

// SQLite has one writer at a time, so the log's ids commit in order and a Mark
// is an id. SQLite would use the greatest id again if its entry were deleted,
// so Forget only blanks that one, to table number 0.

const (
	// continuationsMax bounds the entries that follow the first of one key.
	continuationsMax = 2000 / triggers.SQLiteKeySlots
	unixEpochDay     = 2440587.5
	millisPerDay     = 86_400_000
)

func markID(m dbadapter.Mark) int64 {
	id, _ := binary.Varint(m)
	return id
}

// logDecoder turns entries into a Log.
type logDecoder struct {
	dbadapter.Log
	captured map[uint32]*dbadapter.Table
	table    *dbadapter.Table // of the change being read, or nil to pass over it
	time     int64
	inserted bool
	slots    dbadapter.Row // its key so far, padded with NULLs
	values   []dbadapter.Value
}

func (r *reader) Changes(after dbadapter.Mark, limit int) (dbadapter.Log, error) {
	limit = min(max(limit, 1), math.MaxInt32)
	last := markID(after)
	l := logDecoder{captured: r.db.captured}
	const query = `SELECT id, tbl, day, k1, k2, k3, k4 FROM _rowcast_changes WHERE id > ? ORDER BY id LIMIT ?`
	args := dbadapter.NewRow(dbadapter.IntValue(last), dbadapter.IntValue(int64(limit)+continuationsMax+2))
	read := 0
	_, err := r.conn.Batch(query, args, 1, func(_ int, entry dbadapter.Row) bool {
		id, entry, _ := entry.Next()
		number, entry, _ := entry.Next()
		day, slots, _ := entry.Next()
		if number.Kind != dbadapter.Null {
			if l.More = read >= limit; l.More {
				return false
			}
			l.finish()
			l.start(uint32(number.Int), day.Float)
		}
		l.slots = append(l.slots, slots...)
		last = id.Int
		if number.Kind == dbadapter.Null || number.Int != 0 {
			read++
		}
		return true
	})
	if err != nil {
		return dbadapter.Log{}, err
	}
	l.finish()
	l.Mark = binary.AppendVarint(nil, last)
	return l.Log, nil
}

func (l *logDecoder) start(number uint32, day float64) {
	l.table = l.captured[number]
	l.inserted = day < 0
	l.time = int64(math.Round((math.Abs(day)-unixEpochDay)*millisPerDay)) * 1000
	l.slots = l.slots[:0]
}

func (l *logDecoder) finish() {
	t := l.table
	if t == nil {
		return
	}
	l.values = l.slots.Values(l.values[:0])
	n := len(t.Key)
	if len(l.values) >= n && !slices.ContainsFunc(l.values[n:], func(v dbadapter.Value) bool { return v.Kind != dbadapter.Null }) {
		l.Changes = append(l.Changes, dbadapter.Change{Table: t.Number, Key: t.KeyOf(l.values[:n]), Time: l.time, Inserted: l.inserted})
	} else if !slices.Contains(l.Rescan, t.Number) { // it was logged by an earlier key
		l.Rescan = append(l.Rescan, t.Number)
	}
}

func (tx *tx) Forget(upTo dbadapter.Mark) error {
	id := dbadapter.IntValue(markID(upTo))
	if err := tx.conn.Exec(`DELETE FROM _rowcast_changes WHERE id <= min(?, (SELECT max(id) - 1 FROM _rowcast_changes))`, id); err != nil {
		return err
	}
	return tx.conn.Exec(`UPDATE _rowcast_changes SET tbl = 0, k1 = NULL, k2 = NULL, k3 = NULL, k4 = NULL WHERE id <= ? AND tbl IS NOT 0`, id)
}

// Backlog counts the entries of the log, without reading them. A key of more
// than four columns takes more than one.
func (d *DB) Backlog(ctx context.Context) (int64, error) {
	n, err := d.writer.Int(`SELECT (SELECT max(id) FROM _rowcast_changes) - id + (tbl IS NOT 0) FROM _rowcast_changes ORDER BY id LIMIT 1`)
	if err != nil {
		if installed, unknown := d.Installed(ctx); unknown == nil && !installed {
			return 0, nil
		}
	}
	return n, err
}
