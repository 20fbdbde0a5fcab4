package store

import (
	"encoding/binary"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Loss is what is known of the time in which a Suspect table's writes went
// unlogged. It is stored as JSON.
type Loss struct {
	// Count grows with each loss, so that a recovery can tell that it must start again.
	Count int      `json:"count,omitempty"`
	Kind  LossKind `json:"kind,omitempty"`
	// Before is the table's vector at the first loss. After is the greatest stamp
	// which that covers: the unlogged writes came later.
	Before version.Vector `json:"before,omitempty"`
	After  int64          `json:"after,omitempty"`
	// Unread says that the log may have entries from before the triggers went. One
	// that finds no row and was no delete is withheld, since the row may have gone with its table.
	Unread bool `json:"unread,omitempty"`
	// TriggersWent says that the table was without any, so writes are likely to have gone unlogged.
	TriggersWent bool `json:"triggers_went,omitempty"`
	// Written counts the unlogged writes found, and Rewritten those among them that
	// changed a row with a version.
	Written   int `json:"written,omitempty"`
	Rewritten int `json:"rewritten,omitempty"`
	// Restoring says that so many rows have vanished that none counts as deleted.
	Restoring bool `json:"restoring,omitempty"`
}

// Loss describes a Suspect table.
func (t *Table) Loss() Loss { return t.state.Loss }

// Widened reports whether the table's last change of columns added one.
func (t *Table) Widened() bool {
	n := len(t.state.Shapes)
	return n > 1 && slices.ContainsFunc(t.state.Shapes[n-1], func(now field) bool {
		return !slices.ContainsFunc(t.state.Shapes[n-2], func(then field) bool { return then.Name == now.Name })
	})
}

// suspect records that a table's writes may have gone unlogged.
func (s *Store) suspect(t *Table, kind LossKind) {
	s.saveTable(t, func(state *tableState) {
		if !state.Suspect {
			state.Suspect, state.Loss.Before, state.Loss.Kind = true, t.vector.Join(nil), kind
		}
		state.Loss.Kind = min(state.Loss.Kind, kind)
		state.Loss.Count++
	})
}

// triggersLost is suspect for a table that may have been dropped or rebuilt.
func (s *Store) triggersLost(t *Table, def *dbadapter.Table) {
	kind := s.lossKind(t, def)
	if kind != InPlace {
		t.replacedBeforeLoss = s.replaced.recent(s.opts.Now())
	}
	s.suspect(t, kind)
	s.saveTable(t, func(state *tableState) {
		state.Loss.Unread = state.Loss.Unread || kind != InPlace
		state.Loss.TriggersWent = state.Loss.TriggersWent || def.Number != t.number()
	})
}

// withhold takes the keys that have no row out of a drain: see Loss.Unread.
func (w *work) withhold(f foundRows) foundRows {
	if !f.table.state.Loss.Unread {
		return f
	}
	kept := foundRows{table: f.table}
	for i, c := range f.changes {
		if f.rows[i] == nil && !c.Deleted {
			w.put(ledgerKey(keyWithheld, f.table.number(), c.Key), append(binary.AppendVarint(nil, c.Time), c.Key...))
		} else {
			kept.changes, kept.rows = append(kept.changes, c), append(kept.rows, f.rows[i])
		}
	}
	return kept
}

// logRead is told that a drain has reached the end of the log.
func (s *Store) logRead() {
	for _, t := range s.Unsettled() {
		if t.state.Loss.Unread && t.def != nil {
			s.saveTable(t, func(state *tableState) { state.Loss.Unread = false })
		}
	}
}

// DateLoss looks at a few pages for Loss.After. next is empty at the end of the table.
func (s *Store) DateLoss(t *Table, cursor string) (next string, err error) {
	start, now := prefix(keyPage, t.number()), s.opts.Now().UnixMicro()
	err = s.read(func(w *work) error {
		entries, after, err := w.scan(max(start, cursor), prefixEnd(start), s.opts.Limits.Piece.Rows)
		if after != prefixEnd(start) {
			next = after
		}
		loss := &w.draft(t).edit().Loss
		for _, e := range entries {
			var p page
			if err := p.decode(e.Value); err != nil {
				return damaged(t, err)
			}
			for _, old := range p.slots {
				if old.Stamp <= now && loss.Before.Covers(old.Dot()) {
					loss.After = max(loss.After, old.Stamp)
				}
			}
		}
		return err
	})
	return next, err
}

// unloggedWrite dates a write as early as it can have been, so that it beats no later one.
func (d *draft) unloggedWrite(key dbadapter.Key, notBefore int64) change {
	d.edit().Loss.Written++
	return change{Change: dbadapter.Change{Key: key, Time: max(d.state.Loss.After, notBefore) + version.WriteStep}}
}

// RecordAltered makes writes of the rows in one piece of a table that are not what
// their versions say. next is nil at the end.
func (s *Store) RecordAltered(t *Table, cursor []byte) (next []byte, err error) {
	err = s.view(func(w *work) (err error) {
		var entries []entry
		if entries, next, err = w.scanRows(t, cursor); err != nil {
			return err
		}
		cells, err := w.cells(t, keysWhere(entries, func(*entry) bool { return t.byCell }))
		if err != nil {
			return err
		}
		purged, err := w.purgedKeys(t)
		if err != nil {
			return err
		}
		d, written := w.draft(t), foundRows{table: t}
		for _, e := range entries {
			if t.sight(e, cells[e.key], nil).Trace != Altered || s.suspicionOf(t, e, purged) != notStale {
				continue
			}
			written.changes, written.rows = append(written.changes, d.unloggedWrite(e.key, 0)), append(written.rows, e.row)
			if !e.IsBaseline() && !e.Erased {
				d.state.Loss.Rewritten++
			}
		}
		return w.record(written)
	})
	return next, err
}

// RecordClaims makes writes of what a Suspect table has, or lacks, and a peer does not.
func (s *Store) RecordClaims(t *Table, claims []Claim) error {
	return s.claim(t, claims, Unlogged, func(d *draft, c *Claim) change {
		if !c.Own.Exists() && c.Own.Withheld != 0 {
			return change{Change: dbadapter.Change{Time: max(c.Own.Withheld, c.Other.Version.Stamp+version.WriteStep)}}
		}
		return d.unloggedWrite(c.Key, c.Other.Version.Stamp)
	})
}

// BeginRestoring sets Loss.Restoring.
func (s *Store) BeginRestoring(t *Table) error {
	s.saveTable(t, func(state *tableState) { state.Loss.Restoring = true })
	return s.Flush(dbadapter.Lazy)
}

// doubt sets aside a row that an arrival replaces, where nothing tells whether it
// had been written unlogged.
func (w *work) doubt(t *Table, loser, winner Side) {
	w.put(ledgerKey(keyDoubted, t.number(), loser.Key), winner.append(loser.append(nil)))
}

// EndRecovery clears away a piece of what a table kept while it was Suspect, and
// is done once it no longer is. Rows that were set aside go to the conflict log,
// unless the table kept its triggers and has proved to be otherwise unchanged.
func (s *Store) EndRecovery(t *Table) (done bool, err error) {
	if s.InPieces() {
		return false, dbadapter.ErrBusy
	}
	err = s.read(func(w *work) error {
		var conflicts []Conflict
		var sides sideReader
		done = true
		for _, kind := range []byte{keyDoubted, keyWithheld, keyLeftOut} {
			start := prefix(kind, t.number())
			entries, next, err := w.scan(start, prefixEnd(start), s.opts.Limits.Piece.Rows)
			if err != nil {
				return err
			}
			done = done && next == prefixEnd(start)
			for _, e := range entries {
				if w.put(e.Key, nil); kind == keyDoubted && (t.state.Loss.Written > 0 || t.state.Loss.TriggersWent) {
					r := pack.NewReader(e.Value)
					conflicts = append(conflicts, unloggedConflict(Unlogged, sides.read(r), sides.read(r)))
					if err := r.Close(); err != nil {
						return damaged(t, err)
					}
				}
			}
		}
		if done {
			state := w.draft(t).edit()
			state.Suspect, state.Loss = false, Loss{Count: state.Loss.Count}
		}
		return w.logConflicts(t, conflicts)
	})
	if err == nil && done {
		t.replacedBeforeLoss = nil
	}
	if err != nil || done {
		return done, err
	}
	return false, s.Flush(dbadapter.Lazy)
}
