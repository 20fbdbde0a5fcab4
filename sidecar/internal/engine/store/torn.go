package store

import (
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Awaited is what the vector must yet cover before the table is whole: it has
// part of a cut, a transfer or a baseline that came in pieces.
func (t *Table) Awaited() []version.Dot {
	return append(t.state.Awaited.Beyond(t.vector), t.state.Seeds.Beyond(t.vector)...)
}

// Torn reports whether anything is Awaited.
func (t *Table) Torn() bool { return len(t.state.Awaited) > 0 || !t.vector.CoversAll(t.state.Seeds) }

func (d *draft) covers(dot version.Dot) bool {
	return d.table.vector.Covers(dot) || d.advance.Covers(dot)
}

func (d *draft) await(dots ...version.Dot) {
	for _, dot := range dots {
		if !d.covers(dot) && !d.state.Awaited.Covers(dot) {
			d.edit().Awaited = d.state.Awaited.Join(version.Vector{dot.Origin: dot.Seq})
		}
	}
}

// expect is await for what a peer says is missing.
func (d *draft) expect(dots ...version.Dot) {
	for _, dot := range dots {
		if !d.state.Abandoned.Covers(dot) {
			d.await(dot)
		}
	}
}

// sealAwaited keeps Awaited to what the vector lacks, and above every version in the table.
func (d *draft) sealAwaited() {
	for origin, l := range d.listed {
		d.await(version.Dot{Origin: origin, Seq: l.seq})
	}
	var left version.Vector
	for origin, seq := range d.state.Awaited {
		if dot := (version.Dot{Origin: origin, Seq: seq}); !d.covers(dot) {
			left.Add(dot)
		}
	}
	if len(left) < len(d.state.Awaited) {
		d.edit().Awaited = left
	}
}

// GiveUp stops waiting for the rest of a torn table, a few pages at a time. No
// vector covers the part that is here, so no peer would ever ask for it: the node
// makes it its own. next is empty at the end.
func (s *Store) GiveUp(t *Table, cursor string) (next string, err error) {
	err = s.view(func(w *work) error {
		s.stats.GivenUp++
		walk := pageWalk{table: t, have: t.vector, cursor: cursor}
		var loose []entry
		for !walk.done && len(loose) < s.opts.Limits.Piece.Rows {
			entries, err := walk.next(w)
			if err != nil {
				return err
			}
			loose = append(loose, entries...)
		}
		if !walk.done {
			next = walk.cursor
		} else {
			w.endWaiting(t)
		}
		return w.reissue(t, keysWhere(loose, func(*entry) bool { return true }))
	})
	return next, err
}

func (w *work) endWaiting(t *Table) {
	d := w.draft(t)
	d.edit().Abandoned = d.state.Abandoned.Join(nil)
	d.state.Abandoned.Add(t.Awaited()...)
	d.state.Awaited, d.state.Resume = nil, nil
	if t.vector.CoversAll(d.state.Seeds) {
		return
	}
	baseline := w.store.drawOrigin().Baseline()
	d.advance.Add(baseline)
	d.state.Seeds = d.state.Seeds.Meet(t.vector).Join(version.Vector{baseline.Origin: baseline.Seq})
	w.incomplete, w.relay.Deltas = true, []cut.Delta{{Table: t.Name(), Advance: []version.Dot{baseline}}}
}
