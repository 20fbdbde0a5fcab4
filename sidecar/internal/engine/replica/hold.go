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

// holds is a link's state as the sender to a lazy node.
type holds struct {
	replica *Replica
	link    *Link

	byTable map[string]*hold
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
func (hs *holds) holdsBack(table string) bool {
	h := hs.byTable[table]
	return h != nil && !h.due
}

// carried lists the shared tables that are not held back.
func (hs *holds) carried() []*store.Table {
	if len(hs.byTable) == 0 {
		return hs.link.shared
	}
	return slices.DeleteFunc(slices.Clone(hs.link.shared), func(t *store.Table) bool { return hs.holdsBack(t.Name()) })
}

// pushes reports whether the peer should have all that this node has of a table.
func (hs *holds) pushes(table string) bool { return hs.link.Shares(table) && hs.byTable[table] == nil }

func (sd *sender) lacks(t *store.Table) bool { return !sd.sent[t.Name()].CoversAll(t.Vector()) }

// take replaces what the peer asks to be held.
func (hs *holds) take(tables map[string]wire.Tolerance) {
	holds := make(map[string]*hold, len(tables))
	for name, tolerance := range tables {
		h := hs.byTable[name]
		if h == nil {
			// A transfer may have sent a part of the table already.
			h = &hold{due: hs.link.sender.inTransfer()}
		} else if !slices.Equal(h.Drift, tolerance.Drift) {
			h.values, h.due = peerValues{}, h.due || h.versions > 0
		}
		if t := hs.link.byName[name]; hs.byTable[name] == nil && t != nil && hs.link.sender.lacks(t) {
			h.due = h.due || tolerance.Bounded() || hs.link.sender.state == flooding
		}
		h.Tolerance, holds[name] = tolerance, h
	}
	for name, h := range hs.byTable {
		if holds[name] == nil {
			hs.link.untold.Add(name, h.untold.Dots()...)
			hs.link.sender.stopFlooding()
		}
	}
	hs.byTable = holds
}

// restart follows a change of either catalog, after which what is held is not known.
func (hs *holds) restart() {
	for _, h := range hs.byTable {
		h.due, h.values = h.due || h.Bounded(), peerValues{}
	}
}

// noteCommitted takes note of a delta that this node has committed.
func (hs *holds) noteCommitted(d *cut.Delta, incomplete bool) {
	h := hs.byTable[d.Table]
	if h == nil {
		hs.link.untold.Add(d.Table, d.Advance...)
		return
	}
	news := false
	for _, dot := range d.Advance {
		if hs.link.sender.sent[d.Table].Covers(dot) {
			hs.link.untold.Add(d.Table, dot)
		} else {
			h.untold.Add(dot)
			news = true
		}
	}
	if !news {
		return
	}
	if h.versions == 0 {
		h.since = hs.replica.now
	}
	h.versions += max(d.Writes, 1)
	uncounted := incomplete || d.Writes == 0
	h.due = h.due || h.Bounded() && uncounted || h.values.drifted(h.Drift, d)
}

// confirm tells the peer that this node has what the peer says that it has too.
// It answers only news, or two lazy nodes would answer each other for ever.
func (hs *holds) confirm(have version.Frontier) {
	for name, h := range hs.byTable {
		for _, dot := range have[name].Beyond(hs.link.heard[name]) {
			hs.link.untold.Add(name, version.Dot{Origin: dot.Origin, Seq: min(dot.Seq, h.untold[dot.Origin])})
		}
	}
}

// noteSending takes note of a cut that is about to be sent.
func (hs *holds) noteSending(c *cut.Cut) {
	for i := range c.Deltas {
		d := &c.Deltas[i]
		hs.changedTold = without(hs.changedTold, d.Table)
		if h := hs.byTable[d.Table]; h != nil {
			hs.tellHeld(d.Table, h)
			h.values.learn(h.Drift, d)
			if !hs.link.sender.lacks(hs.link.byName[d.Table]) {
				h.versions, h.due = 0, h.due && hs.link.sender.inTransfer()
			}
		}
	}
}

func (hs *holds) tellHeld(table string, h *hold) {
	hs.link.untold.Add(table, h.untold.Dots()...)
	h.untold = nil
}

// noteArriving takes note of a cut from the peer, which changes what it has.
func (hs *holds) noteArriving(c *cut.Cut) {
	for i := range c.Deltas {
		d := &c.Deltas[i]
		hs.link.changed = without(hs.link.changed, d.Table)
		if h := hs.byTable[d.Table]; h != nil && len(h.Drift) > 0 {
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
		if h := l.holds.byTable[table]; l != from && h != nil && h.Bounded() {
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

// review ends flooding on a link if one of its holds has come due, and tells
// the peer of those that have begun to hold something.
func (hs *holds) review() error {
	var changed []string
	for _, name := range slices.Sorted(maps.Keys(hs.byTable)) {
		h, t := hs.byTable[name], hs.link.byName[name]
		if t == nil {
			continue
		}
		if err := hs.reviewHold(t, h); err != nil {
			return err
		}
		upstream := func(other *Link) bool { return other != hs.link && other.Met() && slices.Contains(other.changed, name) }
		if !h.due && hs.link.eager() && (hs.link.sender.lacks(t) || slices.ContainsFunc(hs.replica.links, upstream)) {
			changed = append(changed, name)
		} else if h.due && slices.Contains(hs.changedTold, name) && hs.link.eager() {
			changed = append(changed, name) // the batch will take it off
		}
	}
	if !slices.Equal(changed, hs.changedTold) {
		hs.changedTold = changed
		hs.link.send(&wire.Changed{Tables: changed})
	}
	return nil
}

func (hs *holds) reviewHold(t *store.Table, h *hold) error {
	if !hs.link.sender.lacks(t) && !hs.link.sender.inTransfer() {
		if h.versions > 0 {
			h.values = peerValues{} // it got them by another way
		}
		h.versions, h.due = 0, false
		if err := hs.loadPeerValues(t, h); err != nil {
			return err
		}
	}
	if !hs.link.sender.lacks(t) {
		return nil
	}
	h.due = h.due || hs.exceedsTolerance(t.Name(), h)
	if h.due && hs.link.eager() {
		hs.tellHeld(t.Name(), h)
		hs.link.sender.stopFlooding()
	}
	return nil
}

// exceedsTolerance reports whether the peer must be sent a table of which it lacks something.
func (hs *holds) exceedsTolerance(table string, h *hold) bool {
	if !h.Bounded() {
		return false
	}
	// What this node holds is not all that the peer lacks if it is lazy itself.
	holders, feeders := 1, hs.replica.laziness.feeders(table)
	if slices.ContainsFunc(feeders, func(other *Link) bool { return other != hs.link && other.isAskedToHold(table) }) {
		holders = len(feeders)
	}
	// The count and the values are not to be trusted where others feed the peer or it holds back writes.
	unsure := h.versions == 0 || !hs.link.eager() || len(h.Drift) > 0 && slices.Contains(hs.link.changed, table)
	if unsure || h.Versions > 0 && h.versions > h.Versions/holders {
		return true
	}
	if h.Delay > 0 {
		at := h.since + h.HoldTime()
		if hs.replica.now >= at {
			return true
		}
		hs.link.serve.schedule(at)
	}
	return false
}
