package store

import (
	"encoding/binary"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// CaptureGap is what is known of the time in which a InCaptureGap table's writes went
// unlogged. It is stored as JSON.
type CaptureGap struct {
	// Count grows with each loss, so that a recovery can tell that it must start again.
	Count int     `json:"count,omitempty"`
	Kind  GapKind `json:"kind,omitempty"`
	// Before is the table's vector at the first loss. NotBefore is the greatest stamp
	// which that covers: the unlogged writes came later.
	Before    version.Vector `json:"before,omitempty"`
	NotBefore int64          `json:"after,omitempty"`
	// LogPredatesGap says that the log may have entries from before the triggers went. One
	// that finds no row and was no delete is withheld, since the row may have gone with its table.
	LogPredatesGap bool `json:"unread,omitempty"`
	// TriggersWent says that the table was without any, so writes are likely to have gone unlogged.
	TriggersWent bool `json:"triggers_went,omitempty"`
	// UnloggedWrites counts the unlogged writes found, and UnloggedUpdates those among them that
	// changed a row with a version.
	UnloggedWrites  int `json:"written,omitempty"`
	UnloggedUpdates int `json:"rewritten,omitempty"`
	// Restoring says that so many rows have vanished that none counts as deleted.
	Restoring bool `json:"restoring,omitempty"`
}

// CaptureGap describes a InCaptureGap table.
func (t *Table) CaptureGap() CaptureGap { return t.state.Gap }

// GainedColumn reports whether the table's last change of columns added one.
func (t *Table) GainedColumn() bool {
	n := len(t.state.Shapes)
	return n > 1 && slices.ContainsFunc(t.state.Shapes[n-1], func(now field) bool {
		return !slices.ContainsFunc(t.state.Shapes[n-2], func(then field) bool { return then.Name == now.Name })
	})
}

// openCaptureGap records that a table's writes may have gone unlogged.
func (s *Store) openCaptureGap(t *Table, kind GapKind) {
	s.saveTable(t, func(state *tableState) {
		if !state.InCaptureGap {
			state.InCaptureGap, state.Gap.Before, state.Gap.Kind = true, t.vector.Join(nil), kind
		}
		state.Gap.Kind = min(state.Gap.Kind, kind)
		state.Gap.Count++
	})
}

// triggersLost is suspect for a table that may have been dropped or rebuilt.
func (sc *Schema) triggersLost(t *Table, def *dbadapter.Table) {
	kind := sc.gapKind(t, def)
	if kind != InPlace {
		t.replacedBeforeGap = sc.store.replaced.recent(sc.store.opts.Now())
	}
	sc.store.openCaptureGap(t, kind)
	sc.store.saveTable(t, func(state *tableState) {
		state.Gap.LogPredatesGap = state.Gap.LogPredatesGap || kind != InPlace
		state.Gap.TriggersWent = state.Gap.TriggersWent || def.Number != t.number()
	})
}

// setAsidePossibleDeletes takes the keys that have no row out of a drain: see Loss.LogPredatesGap.
func (w *work) setAsidePossibleDeletes(f changedRows) changedRows {
	if !f.table.state.Gap.LogPredatesGap {
		return f
	}
	kept := changedRows{table: f.table}
	for i, c := range f.changes {
		if f.rows[i] == nil && !c.Deleted {
			w.Put(ledger.Key(ledger.PossibleDeletes, f.table.number(), c.Key), append(binary.AppendVarint(nil, c.Time), c.Key...))
		} else {
			kept.changes, kept.rows = append(kept.changes, c), append(kept.rows, f.rows[i])
		}
	}
	return kept
}

// logRead is told that a drain has reached the end of the log.
func (dr *drainer) logRead() {
	for _, t := range dr.store.NotReady() {
		if t.state.Gap.LogPredatesGap && t.def != nil {
			dr.store.saveTable(t, func(state *tableState) { state.Gap.LogPredatesGap = false })
		}
	}
}

// DateGap looks at a few pages for Loss.NotBefore. next is empty at the end of the table.
func (rp Repairs) DateGap(t *Table, cursor string) (next string, err error) {
	start, now := ledger.Prefix(ledger.Pages, t.number()), rp.store.opts.Now().UnixMicro()
	err = rp.store.read(func(w *work) error {
		entries, after, err := w.Scan(max(start, cursor), ledger.PrefixEnd(start), rp.store.opts.Limits.Piece.Rows)
		if after != ledger.PrefixEnd(start) {
			next = after
		}
		loss := &w.draft(t).edit().Gap
		for _, e := range entries {
			var p ledger.Page
			if err := p.Decode(e.Value); err != nil {
				return damaged(t, err)
			}
			for _, old := range p.Slots {
				if old.Stamp <= now && loss.Before.Covers(old.Dot()) {
					loss.NotBefore = max(loss.NotBefore, old.Stamp)
				}
			}
		}
		return err
	})
	return next, err
}

// unloggedWrite dates a write as early as it can have been, so that it beats no later one.
func (d *draft) unloggedWrite(key dbadapter.Key, notBefore int64) change {
	d.edit().Gap.UnloggedWrites++
	return change{Change: dbadapter.Change{Key: key, Time: max(d.state.Gap.NotBefore, notBefore) + version.WriteStep}}
}

// RecordAltered makes writes of the rows in one piece of a table that are not what
// their versions say. next is nil at the end.
func (rp Repairs) RecordAltered(t *Table, cursor []byte) (next []byte, err error) {
	err = rp.store.view(func(w *work) (err error) {
		var entries []entry
		entries, next, err = w.scanRows(t, cursor)
		if err != nil {
			return err
		}
		cells, err := w.columnVersions(t, keysWhere(entries, func(*entry) bool { return t.policy.ColumnVersions }))
		if err != nil {
			return err
		}
		purged, err := w.purgedKeys(t)
		if err != nil {
			return err
		}
		d, written := w.draft(t), changedRows{table: t}
		for _, e := range entries {
			if t.observe(e, cells[e.key], nil).Integrity != Altered || rp.store.suspicionOf(t, e, purged) != notStale {
				continue
			}
			written.changes, written.rows = append(written.changes, d.unloggedWrite(e.key, 0)), append(written.rows, e.row)
			if !e.IsBaseline() && !e.Erased {
				d.state.Gap.UnloggedUpdates++
			}
		}
		return w.record(written)
	})
	return next, err
}

// RecordUnlogged makes writes of what a InCaptureGap table has, or lacks, and a peer does not.
func (rp Repairs) RecordUnlogged(t *Table, claims []RepairRequest) error {
	return rp.recordRequests(t, claims, Unlogged, func(d *draft, c *RepairRequest) change {
		if !c.Own.Exists() && c.Own.PossibleDelete != 0 {
			return change{Change: dbadapter.Change{Time: max(c.Own.PossibleDelete, c.Peer.Version.Stamp+version.WriteStep)}}
		}
		return d.unloggedWrite(c.Key, c.Peer.Version.Stamp)
	})
}

// BeginRestoring sets Loss.Restoring.
func (rp Repairs) BeginRestoring(t *Table) error {
	rp.store.saveTable(t, func(state *tableState) { state.Gap.Restoring = true })
	return rp.store.Flush(dbadapter.Lazy)
}

// keepReplacedRow sets aside a row that an arrival replaces, where nothing tells whether it
// had been written unlogged.
func (w *work) keepReplacedRow(t *Table, loser, winner VersionedRow) {
	w.Put(ledger.Key(ledger.ReplacedRows, t.number(), loser.Key), winner.append(loser.append(nil)))
}

// EndRecovery clears away a piece of what a table kept while it was InCaptureGap, and
// is done once it no longer is. Rows that were set aside go to the conflict log,
// unless the table kept its triggers and has proved to be otherwise unchanged.
func (rp Repairs) EndRecovery(t *Table) (done bool, err error) {
	if rp.store.InPieces() {
		return false, dbadapter.ErrBusy
	}
	err = rp.store.read(func(w *work) error {
		var conflicts []Conflict
		var sides rowDecoder
		done = true
		for _, kind := range []byte{ledger.ReplacedRows, ledger.PossibleDeletes, ledger.LeftOut} {
			start := ledger.Prefix(kind, t.number())
			entries, next, err := w.Scan(start, ledger.PrefixEnd(start), rp.store.opts.Limits.Piece.Rows)
			if err != nil {
				return err
			}
			done = done && next == ledger.PrefixEnd(start)
			for _, e := range entries {
				w.Put(e.Key, nil)
				if kind == ledger.ReplacedRows && (t.state.Gap.UnloggedWrites > 0 || t.state.Gap.TriggersWent) {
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
			state.InCaptureGap, state.Gap = false, CaptureGap{Count: state.Gap.Count}
		}
		return w.logConflicts(t, conflicts)
	})
	if err == nil && done {
		t.replacedBeforeGap = nil
	}
	if err != nil || done {
		return done, err
	}
	return false, rp.store.Flush(dbadapter.Lazy)
}
