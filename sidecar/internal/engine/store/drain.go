package store

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// This file drains the log. It reads the keys that the triggers logged, and the rows that those
// keys have now, and hands them to record.go, which gives them versions.

// drainer turns the entries of the changes table into cuts.
type drainer struct {
	store *Store

	// mark is how far the log has been drained. logHasDrained says that the log
	// still has entries which mark covers, for the next flush to delete.
	mark          dbadapter.Mark
	logHasDrained bool
	// backlog is nil unless a drain was too large for one cut, and is going in pieces.
	backlog *backlog
	// tablesInPieces has the tables whose vector ends in one of those pieces.
	tablesInPieces []*Table
	// resuming has the tables that were suspended, until the changes from that time are drained.
	resuming []*Table
}

// change is the writes to one row that a drain has folded into one.
type change struct {
	dbadapter.Change
	// repeats counts the writes after the first. Each of them raises the stamp by one step, so
	// that the stamp is the same whether the writes are drained together or one by one.
	//
	// Suppose that three writes are drained and sent one by one, and that the sidecar crashes
	// before it flushes. It then drains all three together. If that gave a lower stamp than the
	// one it had sent, the row's next write could lose on the peers to the write that it replaced.
	repeats int64
	// stamp, if not zero, is used as the new version's stamp, whatever the stamp of the version
	// that it replaces.
	stamp int64
	order uint64 // see roughOrder
	// suspendedAs is the key of the ledger entry that kept the change while its table was
	// suspended, or empty.
	suspendedAs string
}

// backlog is a stretch of the log that has been read but not yet made into cuts.
type backlog struct {
	changes []change // by table, and each key once
	mark    dbadapter.Mark
}

// Drain makes a cut of the application's writes, if there are any. Where they
// are too many it makes one piece, and InPieces reports that more must follow.
func (s *Store) Drain() error {
	snapshot, err := s.db.Snapshot(s.ctx)
	if err != nil {
		return err
	}
	defer snapshot.Close()
	return s.drainer.drain(snapshot)
}

// InPieces reports whether the last drain left some of the log.
func (s *Store) InPieces() bool { return s.drainer.backlog != nil }

// drain makes one cut or piece from a snapshot. It takes what is left of the backlog first, then
// the changes of tables that have resumed, and then the log.
func (dr *drainer) drain(snapshot dbadapter.Snapshot) error {
	limits := dr.store.opts.Limits
	// A cut is whole only if one snapshot shows both the end of the log and its rows.
	whole := false
	todo := dr.backlog
	logged := true
	if len(dr.resuming) > 0 && (todo == nil || len(todo.changes) == 0) {
		suspended, err := dr.nextSuspendedChanges(snapshot)
		if err != nil {
			return err
		}
		todo = &backlog{changes: suspended, mark: dr.mark}
	}
	if todo == nil || len(todo.changes) == 0 {
		log, err := snapshot.Changes(dr.mark, limits.Whole.Rows+1)
		if err != nil {
			return err
		}
		logged = len(log.Changes)+len(log.Rescan) > 0 || log.More || log.Void
		todo = &backlog{changes: dr.fold(log), mark: log.Mark}
		whole = !log.More
	}
	limit := limits.Piece
	if whole {
		limit = limits.Whole
	}
	var rest []change
	err := dr.store.stage(snapshot, func(w *work) (err error) {
		var found []changedRows
		found, rest, err = w.findChanged(todo.changes, limit, whole)
		if err != nil {
			return err
		}
		whole = whole && len(rest) == 0
		return w.recordFound(found, whole)
	})
	if err != nil {
		return err
	}
	dr.backlog = &backlog{changes: rest, mark: todo.mark}
	if whole {
		dr.backlog, dr.tablesInPieces = nil, nil
		dr.logRead()
	}
	if len(rest) == 0 {
		dr.mark = todo.mark
		dr.logHasDrained = dr.logHasDrained || logged
	}
	return nil
}

// fold orders a log by table and leaves each key once, with its latest time.
func (dr *drainer) fold(log dbadapter.Log) []change {
	for _, number := range log.Rescan {
		if t := dr.store.known[number]; t != nil {
			dr.store.openCaptureGap(t, InPlace)
		}
	}
	byTable := func(a, b dbadapter.Change) int { return int(a.Table) - int(b.Table) }
	if !slices.IsSortedFunc(log.Changes, byTable) {
		slices.SortStableFunc(log.Changes, byTable)
	}
	folded := make([]change, 0, len(log.Changes))
	seen := make(map[dbadapter.Key]int, min(len(log.Changes), dr.store.opts.Limits.Chunk))
	var t *Table
	for _, c := range log.Changes {
		if t == nil || t.number() != c.Table {
			t = dr.store.known[c.Table]
			clear(seen)
		}
		if t == nil || t.def == nil && !t.suspended {
			continue
		}
		if t.state.Retyped && !t.suspended {
			c.Key = t.respellKey(c.Key)
		}
		c.Time = max(c.Time, 1) // zero would mean a reissue
		if c.Key == "" {
			t.recount = true
		} else if i, repeated := seen[c.Key]; repeated {
			folded[i].Time = version.Stamp(c.Time, folded[i].Time, 0)
			folded[i].repeats++
			folded[i].Deleted = folded[i].Deleted || c.Deleted
		} else {
			seen[c.Key] = len(folded)
			folded = append(folded, change{Change: c, order: roughOrder(c.Key)})
		}
	}
	// With the keys in about the order of the table's index, this node reads each page of the
	// index once, and its peers write each once.
	byKey := func(a, b change) int { return cmp.Or(cmp.Compare(a.Table, b.Table), cmp.Compare(a.order, b.order)) }
	if !slices.IsSortedFunc(folded, byKey) {
		slices.SortFunc(folded, byKey)
	}
	return folded
}

// roughOrder orders keys about as a database does, by the start of their first value.
func roughOrder(key dbadapter.Key) uint64 {
	var space [64]byte
	first, _, _ := dbadapter.Row(append(space[:0], key...)).Next()
	if first.Kind == dbadapter.Int {
		return uint64(first.Int) ^ 1<<63
	}
	var start [8]byte
	copy(start[:], first.Bytes)
	return binary.BigEndian.Uint64(start[:])
}

// changedRows are changes to one table, with the row that each key has now.
type changedRows struct {
	table   *Table
	changes []change
	rows    []dbadapter.Row
}

// findChanged reads the rows of changes up to a limit, and returns the changes that it did not
// reach. If all is set, only the limit on bytes applies.
func (w *work) findChanged(changes []change, limit cut.Size, all bool) (found []changedRows, rest []change, err error) {
	if all {
		limit.Rows = len(changes) + 1
	}
	var size cut.Size
	for len(changes) > 0 && !size.Reaches(limit) {
		t, n := w.store.known[changes[0].Table], 1
		for n < min(len(changes), w.store.opts.Limits.Chunk, limit.Rows-size.Rows) && changes[n].Table == changes[0].Table {
			n++
		}
		chunk := changes[:n]
		changes = changes[n:]
		if t != nil && t.suspended {
			w.keepSuspendedChanges(t, chunk)
		}
		if t == nil || t.def == nil {
			continue
		}
		rows, complete, err := w.rowsUpTo(t, keysOf(chunk), &size, limit)
		if err != nil {
			return nil, nil, err
		}
		if complete {
			found = append(found, changedRows{t, chunk, rows})
			continue
		}
		part := changedRows{table: t}
		for i, c := range chunk {
			if rows[i] == nil {
				rest = append(rest, c)
			} else {
				part.changes, part.rows = append(part.changes, c), append(part.rows, rows[i])
			}
		}
		return append(found, part), append(rest, changes...), nil
	}
	return found, changes, nil
}

// rowsUpTo reads the rows under keys, adds their size to size, and stops at limit.Bytes. If it
// stopped early, complete is false and a nil row may be one that was not read.
func (w *work) rowsUpTo(t *Table, keys []dbadapter.Key, size *cut.Size, limit cut.Size) (rows []dbadapter.Row, complete bool, err error) {
	rows, complete = make([]dbadapter.Row, len(keys)), true
	var kept arena
	size.Rows += len(keys)
	err = w.fetch(t, keys, func(i int, row dbadapter.Row) bool {
		complete = size.Bytes < limit.Bytes
		if complete {
			rows[i], size.Bytes = kept.keep(row), size.Bytes+len(row)
		}
		return complete
	})
	return rows, complete, err
}

func keysOf(changes []change) []dbadapter.Key {
	keys := make([]dbadapter.Key, len(changes))
	for i, c := range changes {
		keys[i] = c.Key
	}
	return keys
}

// recordFound gives versions to the rows that a drain has read. whole is false if they are only a
// piece, and more must follow.
func (w *work) recordFound(found []changedRows, whole bool) error {
	s := w.store
	if whole {
		// The last piece advances every table that an earlier piece touched, even one that has no
		// row in it. Otherwise that table would stay incomplete on the peers.
		for _, t := range s.drainer.tablesInPieces {
			if t.def != nil {
				w.ownDot(t, false)
			}
		}
	}
	for _, f := range found {
		w.ownDot(f.table, !whole)
		w.forgetSuspendedChanges(f.changes)
		kept, err := w.skipDropped(w.setAsidePossibleDeletes(f))
		if err != nil {
			return err
		}
		if err := w.logVersionsWrittenOver(kept); err != nil {
			return err
		}
		if err := w.record(kept); err != nil {
			return err
		}
		w.stats.Drained += int64(len(f.changes))
	}
	for _, d := range w.drafts {
		if !whole && !d.table.suspended && !slices.Contains(s.drainer.tablesInPieces, d.table) {
			s.drainer.tablesInPieces = append(s.drainer.tablesInPieces, d.table)
		}
	}
	return nil
}
