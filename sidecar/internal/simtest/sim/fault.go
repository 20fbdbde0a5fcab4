package sim

import (
	"slices"
	"time"

	"github.com/rowcast/rowcast/internal/memdb"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// This file has the faults that a run injects, and the background jobs that a real node would run.

type fault int

const (
	partition fault = iota
	hangUp
	crash
	powerFailure
	restore
	clone
	join
	leave
	clockJump
	purge
	longAbsence
	faultKinds
)

const (
	nodesMax = 7
	horizon  = 30 * 24 * time.Hour
)

type backup struct {
	disk *memdb.Store
	view view
}

func (d dice) skew() time.Duration {
	return pick[time.Duration](d, -1, 1) * d.pause(pick(d, time.Second, time.Hour))
}

func (s *sim) members() []*node {
	return slices.DeleteFunc(slices.Clone(s.nodes), func(n *node) bool { return n.gone })
}

// act is one step of a run: a write, or a fault.
func (s *sim) act() {
	n := pick(s.dice, s.members()...)
	if len(s.plan.faults) == 0 || !s.dice.oneIn(3) {
		s.history.transact(n)
		return
	}
	switch pick(s.dice, s.plan.faults...) {
	case partition:
		s.partition(n)
	case hangUp:
		if len(n.ends) > 0 {
			s.note("hang-up", n)
			pick(s.dice, n.ends...).hangUp()
		}
	case crash:
		n.fuse = 1 + s.dice.IntN(30)
	case powerFailure:
		s.note("power failure", n)
		n.restart()
		n.disk.LoseLazyCommits()
		s.history.rewind(n, nil)
	case restore:
		s.restore(n)
	case clone:
		s.clone(n)
	case join:
		s.join(n)
	case leave:
		s.leave(n)
	case clockJump:
		s.note("clock jump", n)
		n.skew = s.dice.skew()
	case purge:
		s.purge(n)
	case longAbsence:
		s.longAbsence(n)
	}
}

// partition cuts one of a node's edges or all, one way or both, for a while.
func (s *sim) partition(n *node) {
	ways, all := pick(s.dice, [2]bool{true, true}, [2]bool{true, false}, [2]bool{false, true}), s.dice.oneIn(2)
	if ways[0] == ways[1] {
		s.note("partition", n)
	} else {
		s.note("one-way partition", n)
	}
	for _, e := range s.edges {
		if slices.Contains(e.nodes[:], n) && (all || s.dice.oneIn(2)) {
			e.cut = ways
			s.at(s.now+s.dice.pause(40*s.plan.pace), e.mend)
		}
	}
}

func (e *edge) mend() {
	e.cut = [2]bool{}
	e.redial()
}

// restore takes a backup, or goes back to the one that was taken.
func (s *sim) restore(n *node) {
	if n.backup == nil {
		if n.captured {
			s.tracef("%v is backed up", n)
			n.backup = &backup{n.disk.Clone(), slices.Clone(n.view)}
			s.history.noteCopy(n)
		}
		return
	}
	s.note("restore", n)
	n.restart()
	n.mount(n.backup.disk.Clone())
	s.history.rewind(n, n.backup.view)
}

func (s *sim) clone(of *node) {
	if len(s.nodes) == nodesMax || !of.captured {
		return
	}
	n := s.addNode(of.groups)
	s.note("clone", n)
	s.tracef("%v is a copy of %v", n, of)
	n.engine, n.captured, n.view = of.engine, true, slices.Clone(of.view)
	n.mount(of.disk.Clone())
	s.history.noteCopy(of)
	s.introduce(n, of)
}

func (s *sim) join(beside *node) {
	if len(s.nodes) < nodesMax {
		n := s.addNode(beside.groups)
		s.note("join", n)
		s.furnish(n)
		s.introduce(n, beside)
	}
}

func (s *sim) introduce(n, to *node) {
	s.connect(n, to)
	if other := pick(s.dice, s.members()...); other != n && other != to && slices.Equal(other.groups, n.groups) {
		s.connect(other, n)
	}
	n.start()
}

// leave takes a node away for good, and links its neighbours to one of them.
func (s *sim) leave(n *node) {
	if n.index == 0 || len(s.members()) <= 2 || s.plan.topology == borders {
		return
	}
	s.note("leave", n)
	var neighbours []*node
	for _, e := range s.edges {
		if side := slices.Index(e.nodes[:], n); side >= 0 && !e.gone() {
			neighbours = append(neighbours, e.nodes[1-side])
		}
	}
	n.stop()
	n.gone = true
	s.history.rewind(n, nil)
	for _, other := range neighbours[1:] {
		linked := func(e *edge) bool {
			return slices.Contains(e.nodes[:], other) && slices.Contains(e.nodes[:], neighbours[0])
		}
		if !slices.ContainsFunc(s.edges, linked) {
			s.connect(neighbours[0], other)
		}
	}
}

// longAbsence moves all clocks past the time for which tombstones are kept, whether or not the nodes
// are in touch, and then has some of them purge.
func (s *sim) longAbsence(n *node) {
	s.note("a month passes", n)
	s.leap += horizon + 24*time.Hour
	for _, other := range s.members() {
		if other == n || s.dice.oneIn(2) {
			s.purge(other)
		}
	}
}

// purge is a node's purge job.
func (s *sim) purge(n *node) {
	if n.replica == nil || !n.replica.Usable() {
		return
	}
	r := n.replica
	defer n.wake(s.now)
	for _, name := range s.plan.tables {
		t := r.Store().Table(string(name))
		if t == nil {
			continue
		}
		stable, _ := s.stable(n, name)
		before := r.Store().Stats().Purged
		var err error
		for cursor, more := "", true; more && err == nil; more = cursor != "" {
			cursor, err = r.Store().Purges().Purge(t, stable, n.clock().Add(-horizon).UnixMicro(), cursor)
		}
		r.Purged(t)
		if r.Store().Stats().Purged > before {
			s.tracef("%v FAULT purges %s: %+v", n, name, t.SyncState())
			s.history.notePurge(name, t)
		}
		if err != nil && !r.Recover(err) && n.crashed(err) {
			return
		}
	}
}

// endInitialCopies does the part of a node's purge job that ends an initial copy whose source has
// left: the copy is complete once the node has all that the remaining members have.
func (s *sim) endInitialCopies(n *node) {
	if n.replica == nil || !n.replica.Usable() {
		return
	}
	for _, name := range s.plan.tables {
		if _, ok := s.stable(n, name); ok && n.replica.Store().Table(string(name)) != nil {
			n.replica.Store().InitialCopy().End(n.replica.Store().Table(string(name)))
			n.wake(s.now)
		}
	}
}

// stable returns what every member has of a table. ok is false if a member is down, or has something
// that n lacks.
func (s *sim) stable(n *node, t table) (stable version.Vector, ok bool) {
	mine := n.replica.Store().Frontier()[string(t)]
	stable = mine
	for _, member := range s.members() {
		if !member.wants(t) {
			continue
		}
		if member.replica == nil {
			return nil, false
		}
		theirs := member.replica.Store().Frontier()[string(t)]
		if !mine.CoversAll(theirs) {
			return nil, false
		}
		stable = stable.Meet(theirs)
	}
	return stable, true
}

func (s *sim) heal() {
	s.tracef("heal")
	s.faulty = false
	for _, e := range s.edges {
		e.mend()
	}
	for _, n := range s.nodes {
		n.start()
	}
}
