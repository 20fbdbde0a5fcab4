package store

import (
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// A large cut, a transfer and a baseline arrive in pieces, so for a time a table may show part of
// a transaction. This file tracks what must still arrive, and gives up on it when asked to.

// Missing is what the vector must yet cover before the table is whole: it has
// part of a cut, a transfer or a baseline that came in pieces.
func (t *Table) Missing() []version.Dot {
	return append(t.state.Missing.Beyond(t.vector), t.state.Baselines.Beyond(t.vector)...)
}

// Incomplete reports whether anything is Missing.
func (t *Table) Incomplete() bool {
	return len(t.state.Missing) > 0 || !t.vector.CoversAll(t.state.Baselines)
}

// covers reports whether the table's vector will cover a dot once the work has finished.
func (d *draft) covers(dot version.Dot) bool {
	return d.table.vector.Covers(dot) || d.advance.Covers(dot)
}

// addMissing makes the table incomplete until its vector covers the dots.
func (d *draft) addMissing(dots ...version.Dot) {
	for _, dot := range dots {
		if !d.covers(dot) && !d.state.Missing.Covers(dot) {
			d.edit().Missing = d.state.Missing.Join(version.Vector{dot.Origin: dot.Seq})
		}
	}
}

// addMissingUnlessGivenUp is addMissing, but skips the dots that this node has stopped waiting
// for.
func (d *draft) addMissingUnlessGivenUp(dots ...version.Dot) {
	for _, dot := range dots {
		if !d.state.GivenUp.Covers(dot) {
			d.addMissing(dot)
		}
	}
}

// sealMissing brings Missing up to date at the end of a work. It adds the versions that were
// stored beyond the vector, and removes the dots that the vector now covers.
func (d *draft) sealMissing() {
	for origin, l := range d.journal {
		d.addMissing(version.Dot{Origin: origin, Seq: l.seq})
	}
	var left version.Vector
	for origin, seq := range d.state.Missing {
		if dot := (version.Dot{Origin: origin, Seq: seq}); !d.covers(dot) {
			left.Add(dot)
		}
	}
	if len(left) < len(d.state.Missing) {
		d.edit().Missing = left
	}
}

// GiveUp stops waiting for the rest of an incomplete table, a few pages at a time. No vector
// covers the rows that did arrive, so no peer would ever ask for them. The node therefore sends
// them again as writes of its own. next is empty at the end.
func (tr Transfers) GiveUp(t *Table, cursor string) (next string, err error) {
	err = tr.store.view(func(w *work) error {
		tr.store.stats.GivenUp++
		walk := pageWalk{table: t, have: t.vector, cursor: cursor}
		var uncovered []entry
		for !walk.done && len(uncovered) < tr.store.opts.Limits.Piece.Rows {
			entries, err := walk.next(w)
			if err != nil {
				return err
			}
			uncovered = append(uncovered, entries...)
		}
		if !walk.done {
			next = walk.cursor
		} else {
			w.stopExpecting(t)
		}
		return w.reissue(t, keysWhere(uncovered, func(*entry) bool { return true }))
	})
	return next, err
}

// stopExpecting moves all that is missing to GivenUp. If only part of a baseline has arrived,
// those rows become a new baseline of this node's, so that peers ask for them.
func (w *work) stopExpecting(t *Table) {
	d := w.draft(t)
	d.edit().GivenUp = d.state.GivenUp.Join(nil)
	d.state.GivenUp.Add(t.Missing()...)
	d.state.Missing, d.state.Resume = nil, nil
	if t.vector.CoversAll(d.state.Baselines) {
		return
	}
	baseline := w.store.drawOrigin().Baseline()
	d.advance.Add(baseline)
	d.state.Baselines = d.state.Baselines.Meet(t.vector).Join(version.Vector{baseline.Origin: baseline.Seq})
	w.lacksRows = true
	w.relay.Deltas = []cut.Delta{{Table: t.Name(), Advance: []version.Dot{baseline}}}
}
