package replica

import (
	"maps"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// holding is a link's state as the sender to a lazy node.
type holding struct {
	holds map[string]*hold
	// changedTold is what the peer believes to be held back.
	changedTold []string
}

// hold is one table that a peer has asked to be held back. The table is never
// flooded. Once the hold is due it is caught up, which folds its changes.
type hold struct {
	wire.Tolerance
	// versions counts the writes that are held, of which the first came at since.
	versions int
	since    time.Duration
	due      bool
	// untold is what the peer has not been told of. Telling would cost nearly as
	// much as sending, but it must know before it judges the rows for conflicts.
	untold version.Vector
	values peerValues
}

// holdsBack reports whether a table is left out of catching up.
func (l *Link) holdsBack(table string) bool {
	h := l.holds[table]
	return h != nil && !h.due
}

// carried lists the shared tables that are not held back.
func (l *Link) carried() []*store.Table {
	if len(l.holds) == 0 {
		return l.shared
	}
	return slices.DeleteFunc(slices.Clone(l.shared), func(t *store.Table) bool { return l.holdsBack(t.Name()) })
}

// pushes reports whether the peer should have all that this node has of a table.
func (l *Link) pushes(table string) bool { return l.Shares(table) && l.holds[table] == nil }

func (l *Link) lacks(t *store.Table) bool { return !l.sent[t.Name()].CoversAll(t.Vector()) }

// takeHold replaces what the peer asks to be held.
func (l *Link) takeHold(tables map[string]wire.Tolerance) {
	holds := make(map[string]*hold, len(tables))
	for name, tolerance := range tables {
		h := l.holds[name]
		if h == nil {
			// A transfer may have sent a part of the table already.
			h = &hold{due: l.transfer != nil}
		} else if !slices.Equal(h.Drift, tolerance.Drift) {
			h.values, h.due = peerValues{}, h.due || h.versions > 0
		}
		if t := l.byName[name]; l.holds[name] == nil && t != nil && l.lacks(t) {
			h.due = h.due || tolerance.Bounded() || l.flooding
		}
		h.Tolerance, holds[name] = tolerance, h
	}
	for name, h := range l.holds {
		if holds[name] == nil {
			l.untold.Add(name, h.untold.Dots()...)
			l.flooding = false
		}
	}
	l.holds = holds
}

// restartHolds follows a change of either catalog, after which what is held is not known.
func (l *Link) restartHolds() {
	for _, h := range l.holds {
		h.due, h.values = h.due || h.Bounded(), peerValues{}
	}
}

// noteCommitted takes note of a delta that this node has committed.
func (r *Replica) noteCommitted(l *Link, d *cut.Delta, incomplete bool) {
	h := l.holds[d.Table]
	if h == nil {
		l.untold.Add(d.Table, d.Advance...)
		return
	}
	news := false
	for _, dot := range d.Advance {
		if l.sent[d.Table].Covers(dot) {
			l.untold.Add(d.Table, dot)
		} else {
			h.untold.Add(dot)
			news = true
		}
	}
	if !news {
		return
	}
	if h.versions == 0 {
		h.since = r.now
	}
	h.versions += max(d.Writes, 1)
	uncounted := incomplete || d.Writes == 0
	h.due = h.due || h.Bounded() && uncounted || h.values.drifted(h.Drift, d)
}

// confirm tells the peer that this node has what the peer says that it has too.
// It answers only news, or two lazy nodes would answer each other for ever.
func (l *Link) confirm(have version.Frontier) {
	for name, h := range l.holds {
		for _, dot := range have[name].Beyond(l.heard[name]) {
			l.untold.Add(name, version.Dot{Origin: dot.Origin, Seq: min(dot.Seq, h.untold[dot.Origin])})
		}
	}
}

// noteSending takes note of a cut that is about to be sent.
func (l *Link) noteSending(c *cut.Cut) {
	for i := range c.Deltas {
		d := &c.Deltas[i]
		l.changedTold = without(l.changedTold, d.Table)
		if h := l.holds[d.Table]; h != nil {
			l.tellHeld(d.Table, h)
			if h.values.learn(h.Drift, d); !l.lacks(l.byName[d.Table]) {
				h.versions, h.due = 0, h.due && l.transfer != nil
			}
		}
	}
}

func (l *Link) tellHeld(table string, h *hold) {
	l.untold.Add(table, h.untold.Dots()...)
	h.untold = nil
}

// noteArriving takes note of a cut from the peer, which changes what it has.
func (l *Link) noteArriving(c *cut.Cut) {
	for i := range c.Deltas {
		d := &c.Deltas[i]
		l.changed = without(l.changed, d.Table)
		if h := l.holds[d.Table]; h != nil && len(h.Drift) > 0 {
			h.values.forget(d)
			h.due = h.due || h.versions > 0
		}
	}
}

// releaseHolds releases what a neighbour has released: its time and drift are spent.
func (r *Replica) releaseHolds(from *Link, table string) {
	if !from.isAskedToHold(table) {
		return
	}
	for _, l := range r.links {
		if h := l.holds[table]; l != from && h != nil && h.Bounded() {
			h.due = true
		}
	}
}

func without(names []string, name string) []string {
	if !slices.Contains(names, name) {
		return names
	}
	return slices.DeleteFunc(slices.Clone(names), func(other string) bool { return other == name })
}

// reviewHolds ends flooding on a link if one of its holds has come due, and tells
// the peer of those that have begun to hold something.
func (r *Replica) reviewHolds(l *Link) error {
	var changed []string
	for _, name := range slices.Sorted(maps.Keys(l.holds)) {
		h, t := l.holds[name], l.byName[name]
		if t == nil {
			continue
		}
		if err := r.reviewHold(l, t, h); err != nil {
			return err
		}
		upstream := func(other *Link) bool { return other != l && other.Met() && slices.Contains(other.changed, name) }
		if !h.due && r.eager(l) && (l.lacks(t) || slices.ContainsFunc(r.links, upstream)) {
			changed = append(changed, name)
		} else if h.due && slices.Contains(l.changedTold, name) && r.eager(l) {
			changed = append(changed, name) // the batch will take it off
		}
	}
	if !slices.Equal(changed, l.changedTold) {
		l.changedTold = changed
		l.send(&wire.Changed{Tables: changed})
	}
	return nil
}

func (r *Replica) reviewHold(l *Link, t *store.Table, h *hold) error {
	if !l.lacks(t) && l.transfer == nil {
		if h.versions > 0 {
			h.values = peerValues{} // it got them by another way
		}
		h.versions, h.due = 0, false
		if err := r.loadPeerValues(l, t, h); err != nil {
			return err
		}
	}
	if !l.lacks(t) {
		return nil
	}
	if h.due = h.due || r.exceedsTolerance(l, t.Name(), h); h.due && r.eager(l) {
		l.tellHeld(t.Name(), h)
		l.flooding = false
	}
	return nil
}

// exceedsTolerance reports whether the peer must be sent a table of which it lacks something.
func (r *Replica) exceedsTolerance(l *Link, table string, h *hold) bool {
	if !h.Bounded() {
		return false
	}
	// What this node holds is not all that the peer lacks if it is lazy itself.
	holders, feeders := 1, r.feeders(table)
	if slices.ContainsFunc(feeders, func(other *Link) bool { return other != l && other.isAskedToHold(table) }) {
		holders = len(feeders)
	}
	// The count and the values are not to be trusted where others feed the peer or it holds back writes.
	unsure := h.versions == 0 || !r.eager(l) || len(h.Drift) > 0 && slices.Contains(l.changed, table)
	if unsure || h.Versions > 0 && h.versions > h.Versions/holders {
		return true
	}
	if h.Delay > 0 {
		at := h.since + h.HoldTime()
		if r.now >= at {
			return true
		}
		l.serve.schedule(at)
	}
	return false
}
