package sqlite

import (
	"context"
	"encoding/binary"
	"maps"
	"math"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/capturelog"
)

// SQLite has one writer at a time, so log entries commit in the order of their ids, and a Mark
// is simply the last id that was read. If the entry with the greatest id were deleted, SQLite
// would give that id to the next entry, and a reader would skip it as already read. So Forget
// keeps that one entry and blanks it, by setting its table number to 0.

const (
	// continuationsMax bounds the entries that follow the first of one key.
	continuationsMax = 2000 / capturelog.SQLiteKeySlots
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
	captured   map[uint32]*dbadapter.Table
	candidates []candidate

	// The rest is about the change that is being read.
	table       *dbadapter.Table // nil to pass over it
	id          int64
	time        int64
	inserted    bool
	deleted     bool
	isCandidate bool
	slots       dbadapter.Row // its key so far, padded with NULLs
	values      []dbadapter.Value
}

func (r *reader) Changes(after dbadapter.Mark, limit int) (dbadapter.Log, error) {
	l, err := r.readLog(markID(after), min(max(limit, 1), math.MaxInt32))
	if err != nil {
		return dbadapter.Log{}, err
	}
	return l.Log, nil
}

func (r *reader) readLog(after int64, limit int) (*logDecoder, error) {
	l := &logDecoder{captured: r.db.captured}
	const query = `SELECT id, tbl, day, k1, k2, k3, k4 FROM _rowcast_changes WHERE id > ? ORDER BY id LIMIT ?`
	args := dbadapter.NewRow(dbadapter.IntValue(after), dbadapter.IntValue(int64(limit)+continuationsMax+2))
	last, read := after, 0
	_, err := r.conn.Batch(query, args, 1, func(_ int, entry dbadapter.Row) bool {
		id, entry, _ := entry.Next()
		number, entry, _ := entry.Next()
		day, slots, _ := entry.Next()
		if number.Kind != dbadapter.Null {
			if read >= limit {
				l.More = true
				return false
			}
			l.finish()
			l.start(id.Int, number, day)
		}
		l.slots = append(l.slots, slots...)
		// A blank at the start is the entry that Forget had to leave.
		blank := number.Kind == dbadapter.Int && number.Int == 0
		if !blank || last != after {
			read++
			l.Void = l.Void || blank
		}
		last = id.Int
		return true
	})
	if err != nil {
		return nil, inOwnTables(err)
	}
	l.finish()
	l.Mark = binary.AppendVarint(nil, last)
	return l, r.judgeCandidates(l)
}

func (l *logDecoder) start(id int64, number, day dbadapter.Value) {
	l.table, l.slots = nil, l.slots[:0]
	if number.Kind != dbadapter.Int || number.Int > capturelog.DeleteTag+math.MaxUint32 || number.Int < -math.MaxUint32 {
		// The entry could be any table's.
		for _, number := range slices.Sorted(maps.Keys(l.captured)) {
			l.rescan(number)
		}
		return
	}
	t := l.captured[uint32(max(number.Int, -number.Int))]
	if t != nil && day.Kind != dbadapter.Float {
		l.rescan(t.Number)
		return
	}
	l.table, l.id, l.isCandidate = t, id, number.Int < 0
	l.inserted, l.deleted = day.Float < 0, l.isCandidate || number.Int > capturelog.DeleteTag
	l.time = int64(math.Round((math.Abs(day.Float)-unixEpochDay)*millisPerDay)) * 1000
}

func (l *logDecoder) finish() {
	t := l.table
	if t == nil {
		return
	}
	l.table = nil
	l.values = l.slots.Values(l.values[:0])
	n := len(t.Key)
	if len(l.values) < n || slices.ContainsFunc(l.values[n:], func(v dbadapter.Value) bool { return v.Kind != dbadapter.Null }) {
		l.rescan(t.Number) // It was logged by an earlier key.
		return
	}
	if l.isCandidate {
		l.candidates = append(l.candidates, candidate{id: l.id, change: len(l.Changes)})
	}
	l.Changes = append(l.Changes, dbadapter.Change{Table: t.Number, Key: t.KeyOf(l.values[:n]), Time: l.time, Inserted: l.inserted, Deleted: l.deleted})
}

func (l *logDecoder) rescan(number uint32) {
	if !slices.Contains(l.Rescan, number) {
		l.Rescan = append(l.Rescan, number)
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
