package replica

import (
	"maps"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// This file is a lazy node as a receiver: what it asks its neighbours to hold
// back. hold.go is the neighbours' side.
//
// A table's feeders are the eager links that share it. They divide the node's
// tolerance between them. Each is also asked to keep the tolerances of the other
// feeders, since this node is their only way to it. To get what is held, a node
// stops asking for it to be held, and the same rule passes that on.

// Laziness is what a node tolerates, and what it needs just now all the same.
type Laziness struct {
	replica *Replica

	tolerated map[string]wire.Tolerance
	wanted    map[string]want
	pins      []*Pin
}

type want struct {
	vector version.Vector
	until  time.Duration
}

// asking is a link's state as a lazy receiver.
type asking struct {
	// asked is the last Hold that the peer was sent, and changed what it says that it holds.
	asked   map[string]wire.Tolerance
	changed []string
}

// Tolerate has changes to some tables held back from this node, by their names in
// the cluster. All others are pushed. It keeps the map.
func (lz *Laziness) Tolerate(tables map[string]wire.Tolerance) {
	lz.tolerated, lz.replica.tree.rank.Lazy = tables, len(tables) > 0
	lz.replica.wake(lz.replica.now)
}

// wantPatience is how long a Want lasts if it is neither met nor repeated.
const wantPatience = 2 * time.Second

// Want has nothing of a table held back from this node until it has so much of
// it, and reports whether it has. A caller that waits repeats it after each step.
func (lz *Laziness) Want(t *store.Table, v version.Vector) (covered bool) {
	if t.Vector().CoversAll(v) {
		return true
	}
	before, known := lz.wanted[t.Name()]
	if lz.wanted == nil {
		lz.wanted = map[string]want{}
	}
	lz.wanted[t.Name()] = want{before.vector.Join(v), lz.replica.now + wantPatience}
	if !known {
		lz.replica.wake(lz.replica.now)
	}
	return false
}

func (lz *Laziness) forgetWants() {
	maps.DeleteFunc(lz.wanted, func(name string, w want) bool {
		t := lz.replica.store.Table(name)
		return t == nil || t.Vector().CoversAll(w.vector) || lz.replica.now >= w.until
	})
	for _, w := range lz.wanted {
		lz.replica.wake(w.until)
	}
}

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
	for _, l := range lz.replica.links {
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
			lz.replica.serveSoon()
			lz.replica.wake(lz.replica.now)
		}
	}
}

// toleranceOf is what one neighbour may hold back of a table, if anything.
func (lz *Laziness) toleranceOf(l *Link, table string) (wire.Tolerance, bool) {
	t := lz.replica.store.Table(table)
	if _, wanted := lz.wanted[table]; wanted || t == nil || !l.visible[table] || !t.FitToRead() && !t.Partial() {
		return wire.Tolerance{}, false
	}
	own, feeders := lz.tolerated[table], lz.feeders(table)
	if len(feeders) > 0 && !slices.Contains(feeders, l) {
		// It stands by, and need tell of nothing unless the feeders push.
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
		// The other feeders have a share each, and this node keeps one.
		share, some := h.Share(len(feeders))
		tolerance, ok = tolerance.Meet(share), ok && some
	}
	return tolerance, ok
}

func (l *Link) isAskedToHold(table string) bool {
	_, asked := l.asked[table]
	return asked
}

// overdue is what the peer has and this node lacks, but for tables that it is asked to hold.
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
	// Due is what the feeders have and no longer hold back, and has yet to be applied.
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
