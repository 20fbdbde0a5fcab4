package store

import (
	"fmt"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Sweep sends a table's baseline rows, or the versions that a peer lacks, piece by piece. It keeps
// no snapshot open between pieces: a row that is written meanwhile gets a version beyond the
// target, and follows later.
type Sweep struct {
	store *Store
	at    cut.Resume
	walk  pageWalk
	// rest is rows of pages that have been walked, which the last piece had no room for.
	rest []dbadapter.Key
}

// StartOfSweep returns the position of a sweep that begins now. stage is StageRows for the
// baseline rows, or StageVersions. A sweep of baseline rows starts with the parked ones, if there
// are any.
func (tr Transfers) StartOfSweep(t *Table, stage cut.Stage) cut.Resume {
	at := cut.Resume{Source: tr.source(t), Stage: stage, Target: t.vector.Baselines()}
	if stage == cut.StageVersions {
		at.Target = t.vector.Join(nil)
	} else if t.state.Parked > 0 {
		at.Stage = cut.StageParked
	}
	return at
}

// source identifies this database's copy of a table. A sweep's cursor has no meaning in any other
// copy.
func (tr Transfers) source(t *Table) string {
	return fmt.Sprintf("%016x/%d", tr.store.node.ID, t.number())
}

// CanResume reports whether this node can continue an interrupted sweep from a position.
func (tr Transfers) CanResume(t *Table, at *cut.Resume) bool {
	if at == nil || at.Source != tr.source(t) {
		return false
	}
	knownStage := cut.StageParked <= at.Stage && at.Stage <= cut.StageVersions
	return knownStage && t.vector.CoversAll(at.Target) && t.vector.CoversAll(at.Had)
}

// Sweep returns a sweep that goes on from a position, for a peer whose vector is have.
func (tr Transfers) Sweep(t *Table, have version.Vector, at cut.Resume) *Sweep {
	return &Sweep{store: tr.store, at: at, walk: pageWalk{table: t, have: have.Join(nil), cursor: string(at.Cursor)}}
}

// Table is the table that is swept.
func (sw *Sweep) Table() *Table { return sw.walk.table }

// Target is what the peer has once it has every piece.
func (sw *Sweep) Target() version.Vector { return sw.at.Target }

// AtRows reports whether the table's baseline rows are next.
func (sw *Sweep) AtRows() bool { return sw.at.Stage == cut.StageRows }

// SkipRows leaves the baseline rows out. The caller sends them in another way, and then the last
// piece.
func (sw *Sweep) SkipRows() { sw.at.Stage = cut.StageBaseline }

// Done reports whether the last piece has been made.
func (sw *Sweep) Done() bool {
	return sw.at.Stage == cut.StageBaseline || sw.walk.done && sw.rest == nil
}

// Next makes the next piece, which may have no rows.
func (sw *Sweep) Next() (cut.Delta, error) {
	t, next := sw.walk.table, *sw
	delta := cut.Delta{Table: t.Name(), SyncState: &cut.SyncState{}}
	step := next.versions
	switch sw.at.Stage {
	case cut.StageParked:
		step, delta.SyncState.Baselines = next.parked, t.state.Baselines
	case cut.StageRows:
		step, delta.SyncState.Baselines = next.rows, t.state.Baselines
	case cut.StageBaseline:
		step, delta.SyncState.Baselines = func(*work) ([]entry, error) { return nil, nil }, t.state.Baselines
	}
	err := sw.store.view(func(w *work) error {
		entries, err := step(w)
		if err != nil {
			return err
		}
		return w.export(t, entries, &delta)
	})
	if err != nil {
		return cut.Delta{}, err
	}
	*sw = next
	at := next.at
	at.Had = t.vector.Join(t.state.Missing)
	delta.SyncState.Resume = &at
	return delta, nil
}

// rows reads the next piece of the table, and returns its baseline rows.
func (sw *Sweep) rows(w *work) (entries []entry, err error) {
	entries, sw.at.Cursor, err = w.scanRows(sw.walk.table, sw.at.Cursor)
	if sw.at.Cursor == nil {
		sw.at.Stage = cut.StageBaseline
	}
	return slices.DeleteFunc(entries, func(e entry) bool { return !e.IsBaseline() }), err
}

// parked reads the next piece of the parked rows, and returns the baseline rows among them.
func (sw *Sweep) parked(w *work) (entries []entry, err error) {
	parked, next, err := w.keptRowsFrom(ledger.Parked, sw.walk.table, string(sw.at.Cursor))
	sw.at.Cursor = []byte(next)
	if next == "" {
		sw.at.Stage, sw.at.Cursor = cut.StageRows, nil
	}
	for _, kept := range parked {
		if kept.Version.IsBaseline() {
			entries = append(entries, entry{key: kept.Key, Slot: ledger.Slot{Marks: ledger.Marks{Parked: true}}})
		}
	}
	return entries, err
}

// versions reads the next piece of the rows whose versions the peer lacks.
func (sw *Sweep) versions(w *work) ([]entry, error) {
	t, limit := sw.walk.table, w.store.opts.Limits.Piece
	entries, err := w.entries(t, sw.rest)
	// Pages with nothing to send count too, so that a piece takes bounded time.
	for steps := 0; err == nil && sw.rest == nil && !sw.walk.done && len(entries) < limit.Rows && steps < 64; steps++ {
		var more []entry
		more, err = sw.walk.next(w)
		entries = append(entries, more...)
	}
	if err != nil {
		return nil, err
	}
	filled, rest, err := w.readRows(t, entries, &cut.Size{}, limit)
	sw.rest = keysWhere(rest, func(*entry) bool { return true })
	if sw.rest == nil {
		sw.at.Cursor = []byte(sw.walk.cursor)
	}
	return filled, err
}
