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

// This file is the sender's side of lazy tables: it holds changes back from a neighbour that has asked
// for that, and decides when they must be sent after all. laziness.go is the other side.

// holds is a link's state as the sender to a lazy node.
type holds struct {
	replica *Replica
	link    *Link

	byTable map[string]*hold
	// changedTold is the last list of tables in which the peer was told that changes are held back.
	changedTold []string
}

// hold is the state of one table whose changes the peer has asked to have held back. Such a table is
// never flooded. When the hold becomes due, the peer is caught up from the database, so it gets only
// the latest version of each row.
type hold struct {
	wire.Tolerance
	// versions counts the writes that are held back, and since is when the first of them came.
	versions int
	since    time.Duration
	// due says that the changes must now be sent.
	due bool
	// untold is what this node has gained in the table and has not yet reported to the peer. Reporting
	// each gain would cost nearly as much as sending it. But the peer must be told before the rows arrive,
	// because it tells conflicts by what their sender had seen.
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

// pushes reports whether the peer is sent every change to a table: it is shared, and has no hold.
func (hs *holds) pushes(table string) bool { return hs.link.Shares(table) && hs.byTable[table] == nil }

// lacks reports whether this node has something of a table that the peer neither has nor has been
// sent.
func (sd *sender) lacks(t *store.Table) bool { return !sd.sent[t.Name()].CoversAll(t.Vector()) }

// take replaces the holds with those that the peer now asks for. Ending a hold also ends flooding,
// because the changes that were held back must first be read from the database.
func (hs *holds) take(tables map[string]wire.Tolerance) {
	link := hs.link
	holds := make(map[string]*hold, len(tables))
	for name, tolerance := range tables {
		h := hs.byTable[name]
		if h == nil {
			// A transfer may have sent a part of the table already, so the rest must not be held back.
			h = &hold{due: link.sender.inTransfer()}
		} else if !slices.Equal(h.Drift, tolerance.Drift) {
			h.values = peerValues{}
			h.due = h.due || h.versions > 0
		}
		if t := link.byName[name]; hs.byTable[name] == nil && t != nil && link.sender.lacks(t) {
			h.due = h.due || tolerance.Bounded() || link.sender.state == flooding
		}
		h.Tolerance = tolerance
		holds[name] = h
	}
	for name, h := range hs.byTable {
		if holds[name] == nil {
			link.untold.Add(name, h.untold.Dots()...)
			link.sender.stopFlooding()
		}
	}
	hs.byTable = holds
}

// restart follows a change of either node's catalog. The peer may then have dropped batches, so the
// count of writes and the remembered values cannot be trusted. Every bounded hold becomes due.
func (hs *holds) restart() {
	for _, h := range hs.byTable {
		h.due = h.due || h.Bounded()
		h.values = peerValues{}
	}
}

// noteCommitted counts a delta that this node has committed against the table's hold, if it has one.
// incomplete says that the commit lacks rows which came earlier, in pieces.
func (hs *holds) noteCommitted(d *cut.Delta, incomplete bool) {
	link := hs.link
	h := hs.byTable[d.Table]
	if h == nil {
		link.untold.Add(d.Table, d.Advance...)
		return
	}
	news := false
	for _, dot := range d.Advance {
		if link.sender.sent[d.Table].Covers(dot) {
			link.untold.Add(d.Table, dot)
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
	// If the number of writes is unknown, a bound may have been passed already.
	uncounted := incomplete || d.Writes == 0
	h.due = h.due || h.Bounded() && uncounted || h.values.drifted(h.Drift, d)
}

// confirm answers a peer that reports gains in a table with a hold, by telling it how much of those
// gains this node has too. It answers only what is new to it. Otherwise two lazy nodes would answer
// each other's answers for ever.
func (hs *holds) confirm(have version.Frontier) {
	for name, h := range hs.byTable {
		for _, dot := range have[name].Beyond(hs.link.heard[name]) {
			hs.link.untold.Add(name, version.Dot{Origin: dot.Origin, Seq: min(dot.Seq, h.untold[dot.Origin])})
		}
	}
}

// noteSending takes note of a cut that is about to be sent.
func (hs *holds) noteSending(c *cut.Cut) {
	link := hs.link
	for i := range c.Deltas {
		d := &c.Deltas[i]
		hs.changedTold = without(hs.changedTold, d.Table)
		if h := hs.byTable[d.Table]; h != nil {
			hs.tellHeld(d.Table, h)
			h.values.learn(h.Drift, d)
			if !link.sender.lacks(link.byName[d.Table]) {
				h.versions = 0
				h.due = h.due && link.sender.inTransfer()
			}
		}
	}
}

// tellHeld has the next message tell the peer of the gains that a hold kept from it.
func (hs *holds) tellHeld(table string, h *hold) {
	hs.link.untold.Add(table, h.untold.Dots()...)
	h.untold = nil
}

// noteArriving takes note of a cut from the peer. The peer's values in those rows are no longer the
// remembered ones, so any changes that were held back for their small drift become due.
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

// releaseHolds follows a cut for a table that this node had asked a neighbour to hold back. That
// neighbour may have used up all the delay or drift that is tolerated, so this node passes the changes
// on to its own lazy neighbours at once.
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

// without returns names less one name. It copies, since the slice may belong to a sent message.
func without(names []string, name string) []string {
	if !slices.Contains(names, name) {
		return names
	}
	return slices.DeleteFunc(slices.Clone(names), func(other string) bool { return other == name })
}

// review checks each hold of the link against its tolerance. It also tells the peer in which tables
// changes are being held back, here or further upstream, whenever that list changes.
func (hs *holds) review() error {
	link := hs.link
	var changed []string
	for _, name := range slices.Sorted(maps.Keys(hs.byTable)) {
		h, t := hs.byTable[name], link.byName[name]
		if t == nil {
			continue
		}
		if err := hs.reviewHold(t, h); err != nil {
			return err
		}
		upstream := func(other *Link) bool { return other != link && other.Met() && slices.Contains(other.changed, name) }
		if !h.due && link.eager() && (link.sender.lacks(t) || slices.ContainsFunc(hs.replica.links, upstream)) {
			changed = append(changed, name)
		} else if h.due && slices.Contains(hs.changedTold, name) && link.eager() {
			// The batch that is about to be sent takes the table off the peer's list,
			// so no message is needed for that.
			changed = append(changed, name)
		}
	}
	if !slices.Equal(changed, hs.changedTold) {
		hs.changedTold = changed
		link.send(&wire.Changed{Tables: changed})
	}
	return nil
}

// reviewHold resets a hold if the peer lacks nothing, and releases it if it has become due.
func (hs *holds) reviewHold(t *store.Table, h *hold) error {
	link := hs.link
	if !link.sender.lacks(t) && !link.sender.inTransfer() {
		if h.versions > 0 {
			// The peer got the changes from another node, so the remembered values are out of date.
			h.values = peerValues{}
		}
		h.versions, h.due = 0, false
		if err := hs.loadPeerValues(t, h); err != nil {
			return err
		}
	}
	if !link.sender.lacks(t) {
		return nil
	}
	h.due = h.due || hs.exceedsTolerance(t.Name(), h)
	if h.due && link.eager() {
		hs.tellHeld(t.Name(), h)
		link.sender.stopFlooding()
	}
	return nil
}

// exceedsTolerance reports whether the peer must be sent a table of which it lacks something.
func (hs *holds) exceedsTolerance(table string, h *hold) bool {
	link := hs.link
	if !h.Bounded() {
		return false
	}
	// If this node is lazy itself, its other feeders hold back changes that the peer also lacks. This node
	// may then use only its share of the tolerated number of writes.
	holders, feeders := 1, hs.replica.laziness.feeders(table)
	if slices.ContainsFunc(feeders, func(other *Link) bool { return other != link && other.isAskedToHold(table) }) {
		holders = len(feeders)
	}
	// The tolerance cannot be checked if the peer lacks writes that were not counted, if it is fed
	// over another link, or if it holds back changes of its own that may have moved its values.
	unsure := h.versions == 0 || !link.eager() || len(h.Drift) > 0 && slices.Contains(link.changed, table)
	tooManyWrites := h.Versions > 0 && h.versions > h.Versions/holders
	if unsure || tooManyWrites {
		return true
	}
	if h.Delay > 0 {
		at := h.since + h.HoldTime()
		if hs.replica.now >= at {
			return true
		}
		link.serve.schedule(at)
	}
	return false
}
