package replica

import (
	"maps"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// This file is the receiver's side of lazy tables: it decides what the node asks its neighbours to
// hold back. hold.go is the neighbours' side.
//
// A table's feeders are the eager links that share it. The node divides its tolerance among them. A
// node with several feeders also relays changes between them, so it may ask one to hold back only as
// much as all the others tolerate too.
//
// To get the changes that are held back, a node stops asking for the hold. By the rule above its
// feeders then stop asking theirs, and so the request reaches every node that has changes.

// Laziness keeps the node's tolerance for each lazy table, and the exceptions that readers need for
// the moment: wants, which fetch changes early, and pins, which delay them.
type Laziness struct {
	replica *Replica

	tolerated map[string]wire.Tolerance
	wanted    map[string]want
	pins      []*Pin
}

// want suspends the holds on a table until the node has vector, or until the time has passed.
type want struct {
	vector version.Vector
	until  time.Duration
}

// asking is a link's state as a lazy receiver.
type asking struct {
	// asked is what the last Hold message asked of the peer. changed lists the tables in which the peer
	// says that it is holding changes back.
	asked   map[string]wire.Tolerance
	changed []string
}

// Tolerate sets the tables whose changes may be held back from this node, by their names in the
// cluster. Changes to all other tables are pushed at once. The caller must not change the map
// afterwards.
func (lz *Laziness) Tolerate(tables map[string]wire.Tolerance) {
	r := lz.replica
	lz.tolerated = tables
	r.tree.rank.Lazy = len(tables) > 0
	r.wake(r.now)
}

// wantPatience is how long a Want lasts if it is neither met nor repeated.
const wantPatience = 2 * time.Second

// Want reports whether the table's vector covers v. If it does not, the neighbours are asked to hold
// nothing of the table back until it does. A want expires, so a caller that is still waiting repeats
// the call after each step.
func (lz *Laziness) Want(t *store.Table, v version.Vector) (covered bool) {
	r := lz.replica
	if t.Vector().CoversAll(v) {
		return true
	}
	before, known := lz.wanted[t.Name()]
	if lz.wanted == nil {
		lz.wanted = map[string]want{}
	}
	lz.wanted[t.Name()] = want{before.vector.Join(v), r.now + wantPatience}
	if !known {
		r.wake(r.now)
	}
	return false
}

// forgetWants drops the wants that are met or have expired.
func (lz *Laziness) forgetWants() {
	r := lz.replica
	maps.DeleteFunc(lz.wanted, func(name string, w want) bool {
		t := r.store.Table(name)
		return t == nil || t.Vector().CoversAll(w.vector) || r.now >= w.until
	})
	for _, w := range lz.wanted {
		r.wake(w.until)
	}
}

// feeders lists the links over which changes to a table arrive without being asked for.
func (lz *Laziness) feeders(table string) (feeders []*Link) {
	for _, l := range lz.replica.links {
		if l.Met() && l.Shares(table) && l.eager() {
			feeders = append(feeders, l)
		}
	}
	return feeders
}

// askToHold tells each neighbour what it may hold back, if that has changed.
func (lz *Laziness) askToHold() {
	r := lz.replica
	for _, l := range r.links {
		if l.greeting == nil || len(lz.tolerated)+len(l.asked) == 0 {
			continue
		}
		tables := map[string]wire.Tolerance{}
		for name := range lz.tolerated {
			if tolerance, ok := lz.toleranceOf(l, name); ok {
				tables[name] = tolerance
			}
		}
		if !maps.EqualFunc(tables, l.asked, wire.Tolerance.Equal) {
			l.asked = tables
			l.send(&wire.Hold{Tables: tables})
			r.serveSoon()
			r.wake(r.now)
		}
	}
}

// toleranceOf returns what one neighbour may hold back of a table. It returns false if the neighbour
// may hold nothing back.
func (lz *Laziness) toleranceOf(l *Link, table string) (wire.Tolerance, bool) {
	t := lz.replica.store.Table(table)
	if _, wanted := lz.wanted[table]; wanted || t == nil || !l.visible[table] || !t.FitToRead() && !t.Partial() {
		return wire.Tolerance{}, false
	}
	own, feeders := lz.tolerated[table], lz.feeders(table)
	if len(feeders) > 0 && !slices.Contains(feeders, l) {
		// This neighbour is outside the tree, and only reports what it has. It may save itself those reports
		// as long as some feeder is holding the table back too.
		return own, slices.ContainsFunc(feeders, func(feeder *Link) bool {
			_, holds := lz.toleranceOf(feeder, table)
			return holds
		})
	}
	tolerance, ok := own.Share(len(feeders))
	for _, other := range feeders {
		if other == l {
			continue
		}
		h := other.holds.byTable[table]
		if h == nil {
			return wire.Tolerance{}, false
		}
		// The other neighbour's tolerance is divided among this node and its remaining feeders, since each of
		// them may hold back changes that are on their way to that neighbour.
		share, some := h.Share(len(feeders))
		tolerance, ok = tolerance.Meet(share), ok && some
	}
	return tolerance, ok
}

func (l *Link) isAskedToHold(table string) bool {
	_, asked := l.asked[table]
	return asked
}

// overdue is what the peer has and this node lacks, leaving out the tables that the peer has been
// asked to hold back.
func (rc *receiver) overdue() version.Frontier {
	ahead := rc.stillAhead()
	if len(rc.link.asked) > 0 && len(ahead) > 0 {
		ahead = maps.Clone(ahead)
		maps.DeleteFunc(ahead, func(table string, _ version.Vector) bool { return rc.link.isAskedToHold(table) })
	}
	return ahead
}

// Staleness is how a node's copy of a table stands, as far as its neighbours have said.
type Staleness struct {
	// Changed says that a newer version exists.
	Changed bool
	// Due is what the feeders have released, and this node has yet to apply.
	Due version.Vector
}

// Staleness says how the copy of a table stands.
func (lz *Laziness) Staleness(t *store.Table) (s Staleness) {
	for _, l := range lz.replica.links {
		if !l.Met() || !l.Shares(t.Name()) {
			continue
		}
		ahead := l.receiver.stillAhead()[t.Name()]
		s.Changed = s.Changed || len(ahead) > 0 || slices.Contains(l.changed, t.Name())
		if l.eager() {
			s.Due.Add(ahead.Dots()...)
		}
	}
	return s
}
