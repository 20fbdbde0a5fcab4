package store

import (
	"encoding/binary"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// A capture gap is a time in which the application could write to a table without a trigger
// logging it, for example because a migration dropped the triggers. This file records the gap, and
// has the steps of the recovery that finds those writes and gives them versions.

// CaptureGap is what is known of the time in which a table's writes went unlogged. It is stored as
// JSON.
type CaptureGap struct {
	// Count grows each time that a gap opens, so that a recovery under way can tell that it must
	// start again.
	Count int     `json:"count,omitempty"`
	Kind  GapKind `json:"kind,omitempty"`
	// Before is the table's vector when the gap opened. NotBefore is the greatest stamp which that
	// covers: the unlogged writes came later.
	Before    version.Vector `json:"before,omitempty"`
	NotBefore int64          `json:"after,omitempty"`
	// LogPredatesGap says that the log may have entries from before the triggers went. Such an
	// entry may name a row that is missing only because the table was dropped or rebuilt. So
	// unless it was logged as a delete, it is kept as a possible delete and not sent: see
	// possibledeletes.go.
	LogPredatesGap bool `json:"unread,omitempty"`
	// TriggersWent says that the table had none of its triggers left, so writes are likely to have
	// gone unlogged.
	TriggersWent bool `json:"triggers_went,omitempty"`
	// UnloggedWrites counts the unlogged writes found, and UnloggedUpdates those among them that
	// changed a row with a version.
	UnloggedWrites  int `json:"written,omitempty"`
	UnloggedUpdates int `json:"rewritten,omitempty"`
	// Restoring says that so many rows have vanished that none counts as deleted.
	Restoring bool `json:"restoring,omitempty"`
}

// CaptureGap describes the table's gap. It has meaning only while InCaptureGap is true.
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
			state.InCaptureGap = true
			state.Gap.Before, state.Gap.Kind = t.vector.Join(nil), kind
		}
		state.Gap.Kind = min(state.Gap.Kind, kind)
		state.Gap.Count++
	})
}

// triggersLost opens a capture gap for a table whose triggers are missing or changed, and notes
// whether the table may have been dropped or rebuilt.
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

// setAsidePossibleDeletes moves to the ledger the changes that have no row and were not logged as
// deletes, and returns the others. See CaptureGap.LogPredatesGap.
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

// logRead is called when a drain has reached the end of the log. No entry from before a gap is
// left then.
func (dr *drainer) logRead() {
	for _, t := range dr.store.NotReady() {
		if t.state.Gap.LogPredatesGap && t.def != nil {
			dr.store.saveTable(t, func(state *tableState) { state.Gap.LogPredatesGap = false })
		}
	}
}

// DateGap raises CaptureGap.NotBefore from the stamps in a few pages. It ignores stamps that lie
// in the future. next is empty at the end of the table.
func (rp Repairs) DateGap(t *Table, cursor string) (next string, err error) {
	start, now := ledger.Prefix(ledger.Pages, t.number()), rp.store.opts.Now().UnixMicro()
	err = rp.store.read(func(w *work) error {
		entries, after, err := w.Scan(max(start, cursor), ledger.PrefixEnd(start), rp.store.opts.Limits.Piece.Rows)
		if after != ledger.PrefixEnd(start) {
			next = after
		}
		gap := &w.draft(t).edit().Gap
		for _, e := range entries {
			var p ledger.Page
			if err := p.Decode(e.Value); err != nil {
				return damaged(t, err)
			}
			for _, old := range p.Slots {
				if old.Stamp <= now && gap.Before.Covers(old.Dot()) {
					gap.NotBefore = max(gap.NotBefore, old.Stamp)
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
		versions, err := w.columnVersions(t, keysWhere(entries, func(*entry) bool { return t.policy.ColumnVersions }))
		if err != nil {
			return err
		}
		purged, err := w.purgedKeys(t)
		if err != nil {
			return err
		}
		d, written := w.draft(t), changedRows{table: t}
		for _, e := range entries {
			if t.observe(e, versions[e.key], nil).Integrity != Altered || rp.store.suspicionOf(t, e, purged) != notStale {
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

// RecordUnlogged gives new versions to rows, or to their absence, in which a table in a capture
// gap differs from a peer's. It treats each as a write that the triggers missed.
func (rp Repairs) RecordUnlogged(t *Table, requests []RepairRequest) error {
	return rp.recordRequests(t, requests, Unlogged, func(d *draft, c *RepairRequest) change {
		if !c.Own.Exists() && c.Own.PossibleDelete != 0 {
			return change{Change: dbadapter.Change{Time: max(c.Own.PossibleDelete, c.Peer.Version.Stamp+version.WriteStep)}}
		}
		return d.unloggedWrite(c.Key, c.Peer.Version.Stamp)
	})
}

// BeginRestoring sets CaptureGap.Restoring, and commits that.
func (rp Repairs) BeginRestoring(t *Table) error {
	rp.store.saveTable(t, func(state *tableState) { state.Gap.Restoring = true })
	return rp.store.Flush(dbadapter.Lazy)
}

// keepReplacedRow keeps a row that an arrival replaces, when nothing tells whether it had been
// written unlogged. EndRecovery decides whether it goes to the conflict log.
func (w *work) keepReplacedRow(t *Table, loser, winner VersionedRow) {
	w.Put(ledger.Key(ledger.ReplacedRows, t.number(), loser.Key), winner.append(loser.append(nil)))
}

// EndRecovery deletes a piece of what the ledger kept during a capture gap. When nothing is left,
// it closes the gap and reports done. The rows that keepReplacedRow kept go to the conflict log,
// unless the table kept its triggers and recovery found no unlogged write.
func (rp Repairs) EndRecovery(t *Table) (done bool, err error) {
	if rp.store.InPieces() {
		return false, dbadapter.ErrBusy
	}
	err = rp.store.read(func(w *work) error {
		var conflicts []Conflict
		var decoder rowDecoder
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
					conflicts = append(conflicts, unloggedConflict(Unlogged, decoder.read(r), decoder.read(r)))
					if err := r.Close(); err != nil {
						return damaged(t, err)
					}
				}
			}
		}
		if done {
			state := w.draft(t).edit()
			state.InCaptureGap = false
			state.Gap = CaptureGap{Count: state.Gap.Count}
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
