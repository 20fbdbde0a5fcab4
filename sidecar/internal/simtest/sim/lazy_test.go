package sim

import (
	"math"
	"testing"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

func (n *node) tolerate(t wire.Tolerance) {
	n.replica.Laziness().Tolerate(map[string]wire.Tolerance{string(plain): t})
	n.wake(n.sim.now)
}

// numbers has column a of each row of the table plain, by id.
func (n *node) numbers() map[int64]int64 {
	numbers := map[int64]int64{}
	for _, row := range n.disk.Rows(string(plain)) {
		values := row.Values(nil)
		numbers[values[0].Int] = values[1].Int
	}
	return numbers
}

// bounds is a cluster with lazy nodes, in which each node writes a row of its own.
type bounds struct {
	*sim
	tolerances map[*node]wire.Tolerance
	// written has, for each node, the values of its row and when it wrote them.
	written map[*node][]stamped
	held    int
}

type stamped struct {
	value int64
	at    time.Duration
}

// transit is ample time for a released change to cross the cluster.
const transit = 30 * time.Millisecond

func (b *bounds) retolerate(n *node) {
	t := wire.Tolerance{Versions: pick(b.dice, 0, 1, 4, 25), Delay: pick(b.dice, 0, 0, 500*time.Millisecond)}
	if !t.Bounded() || b.dice.oneIn(4) {
		t.Drift = []wire.Drift{{Column: "a", Amount: pick(b.dice, 5.0, 20), Percent: b.dice.oneIn(2)}}
	}
	b.tolerances[n] = t
	n.tolerate(t)
}

func (b *bounds) write(n *node) {
	value := int64(100 + len(b.written[n])) // it only grows, so a value tells which write it is
	b.written[n] = append(b.written[n], stamped{value, b.now})
	n.put(n.index, int(value))
}

// check judges each node by its table alone.
func (b *bounds) check() {
	for _, reader := range b.nodes {
		tolerance, lazy := b.tolerances[reader]
		numbers, behind := reader.numbers(), 0
		for _, writer := range b.nodes {
			writes := b.written[writer]
			has, last := numbers[plain.id(writer.index).Int], writes[len(writes)-1].value
			if has == last {
				continue
			}
			if !lazy || has == 0 && tolerance.Drift != nil {
				b.failf("%v has %d of %v's row, which is at %d", reader, has, writer, last)
			}
			has = max(has, 99) // the insert may be held too
			behind += int(last - has)
			if age := b.now - writes[has+1-100].at; tolerance.Delay > 0 && age > tolerance.Delay {
				b.failf("%v lacks a write that is %v old, and tolerates %v", reader, age, tolerance.Delay)
			}
			for _, drift := range tolerance.Drift {
				limit := drift.Amount
				if drift.Percent {
					limit *= float64(last) / 100
				}
				if math.Abs(float64(last-has)) > limit {
					b.failf("%v has %d for %d, and tolerates %+v", reader, has, last, drift)
				}
			}
		}
		b.held += behind
		if tolerance.Versions > 0 && behind > tolerance.Versions {
			b.failf("%v is %d versions behind, and tolerates %d", reader, behind, tolerance.Versions)
		}
	}
}

func (b *bounds) run() {
	b.plan.topology, b.plan.nodes = pick(b.dice, line, star, ring, mesh, random), len(b.nodes)
	for j, second := range b.nodes {
		for i, first := range b.nodes[:j] {
			if b.plan.linked(b.dice, i, j) {
				b.connect(first, second)
			}
		}
	}
	b.startAll()
	for i, n := range b.nodes {
		b.write(n)
		if i == 0 || b.dice.oneIn(2) {
			b.retolerate(n)
		}
	}
	b.runFor(3 * time.Second)
	for range 100 {
		n := pick(b.dice, b.nodes...)
		switch _, lazy := b.tolerances[n]; {
		case lazy && b.dice.oneIn(15):
			b.retolerate(n)
		case b.dice.oneIn(20):
			b.runFor(time.Second)
		default:
			for range 1 + b.dice.IntN(3) {
				b.write(n)
			}
		}
		b.runFor(transit)
		b.check()
	}
	b.settle()
	for _, n := range b.nodes {
		for _, e := range n.ends {
			if link, _ := n.replica.Neighbour(b.now, e.link); link.Ahead || link.Behind {
				b.failf("the link from %v to %v is still syncing: %+v", n, e.peer.node(), link)
			}
		}
		n.replica.Laziness().Tolerate(nil)
		n.wake(b.now)
	}
	b.settle()
	b.requireEqual(len(b.nodes))
}

func TestLazyNodesStayWithinBounds(t *testing.T) {
	held := 0
	for seed := range uint64(150) {
		measure(t, 2+int(seed%4), func(s *sim) {
			s.dice = newSim(seed, s.opts).dice
			b := &bounds{sim: s, tolerances: map[*node]wire.Tolerance{}, written: map[*node][]stamped{}}
			if err := s.guard(b.run); err != nil {
				s.failf("seed %d, %s: %w", seed, s.plan.topology, err)
			}
			held += b.held
		})
	}
	if held < 10_000 {
		t.Errorf("only %d versions were seen held back", held)
	}
}

func TestHotRowCostsALazyNodeLittle(t *testing.T) {
	cost := func(lazy bool) (bytes int64) {
		measure(t, 2, func(s *sim) {
			s.connect(s.nodes[0], s.nodes[1])
			s.startAll()
			if lazy {
				s.nodes[1].tolerate(wire.Tolerance{Versions: 100})
			}
			s.runFor(time.Second)
			before := s.counts["bytes"]
			for value := range 1010 {
				s.nodes[0].put(0, value)
				s.runFor(10 * time.Millisecond)
			}
			s.requireEqual(1)
			bytes = s.counts["bytes"] - before
		})
		return bytes
	}
	pushed, lazy := cost(false), cost(true)
	t.Logf("pushed: %d bytes; versions: 100: %d bytes", pushed, lazy)
	if pushed < 20*lazy {
		t.Error("want a twentieth of the bytes or less")
	}
}

func TestLazyNodeIsALeafAndIsNotPulled(t *testing.T) {
	measure(t, 3, func(s *sim) {
		lazy, a, b := s.nodes[0], s.nodes[1], s.nodes[2]
		s.connect(lazy, a)
		s.connect(lazy, b)
		s.connect(a, b)
		lazy.start() // the longest running would be the root
		s.runFor(time.Second)
		s.startAll()
		lazy.tolerate(wire.Tolerance{})
		s.settle()
		a.put(1, 1)
		b.put(2, 2)
		lazy.put(1, 3)
		s.settle()
		staleness := lazy.replica.Laziness().Staleness(lazy.replica.Store().Table(string(plain)))
		if len(lazy.numbers()) != 1 || len(a.numbers()) != 2 || !staleness.Changed || len(a.conflictLog(plain)) != 1 {
			s.failf("the lazy node has %v and knows %+v; another has %v and %d conflicts", lazy.numbers(), staleness, a.numbers(), len(a.conflictLog(plain)))
		}
		lazy.replica.Laziness().Want(lazy.replica.Store().Table(string(plain)), b.replica.Store().Table(string(plain)).Vector())
		lazy.wake(s.now)
		s.runFor(transit)
		s.requireEqual(2)
	})
}

func TestDriftIsAgainstTheReceiversValue(t *testing.T) {
	measure(t, 2, func(s *sim) {
		writer, lazy := s.nodes[0], s.nodes[1]
		s.connect(writer, lazy)
		writer.put(0, 1000)
		s.startAll()
		lazy.tolerate(wire.Tolerance{Drift: []wire.Drift{{Column: "a", Amount: 2, Percent: true}}})
		s.settle()
		for _, step := range [][2]int{{1010, 1000}, {1019, 1000}, {1021, 1021}, {1005, 1021}, {990, 990}} {
			writer.put(0, step[0])
			s.runFor(transit)
			if lazy.numbers()[plain.id(0).Int] != int64(step[1]) {
				s.failf("after a write of %d the lazy node has %v, want %d", step[0], lazy.numbers(), step[1])
			}
		}
		s.must(writer.disk.Transact(plain.put(1, dbadapter.IntValue(990), dbadapter.Value{})))
		writer.wake(s.now)
		s.runFor(transit)
		s.requireEqual(2)
	})
}
