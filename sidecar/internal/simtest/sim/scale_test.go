package sim

import (
	"flag"
	"slices"
	"testing"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/memdb"
)

var (
	tableRows   = flag.Int("rows", 100_000, "the size of the tables that meet")
	clusterSize = flag.Int("nodes", 30, "the size of the large cluster")
)

// measure runs a faultless cluster of nodes that each have the table plain.
func measure(t *testing.T, nodes int, run func(s *sim)) {
	t.Helper()
	s := newSim(1, flagged())
	s.plan = plan{latency: time.Millisecond, tables: []table{plain}}
	if err := s.guard(func() {
		for range nodes {
			n := s.addNode([]string{east})
			s.must(n.disk.CreateTable(plain.describe(n.engine, false)))
		}
		run(s)
	}); err != nil {
		t.Fatal(err)
	}
}

func (n *node) put(row, value int) {
	n.sim.must(n.disk.Transact(plain.put(row, dbadapter.IntValue(int64(value)), dbadapter.Value{})))
	n.wake(n.sim.now)
}

func (s *sim) startAll() {
	for _, n := range s.nodes {
		n.start()
	}
	s.settle()
}

func (s *sim) requireEqual(rows int) {
	want := s.nodes[0].disk.Rows(string(plain))
	for _, n := range s.members() {
		if got := n.disk.Rows(string(plain)); len(got) != rows || !slices.EqualFunc(got, want, slices.Equal) {
			s.failf("%v has %d rows; want the same %d everywhere", n, len(got), rows)
		}
	}
}

func TestLargeTablesMeetCheaply(t *testing.T) {
	for _, differing := range []int{10, 0} {
		bytesMax := int64(100_000 * max(differing, 1))
		measure(t, 2, func(s *sim) {
			writes := make([]memdb.Write, *tableRows)
			for row := range writes {
				writes[row] = plain.put(row, dbadapter.IntValue(int64(row)), dbadapter.IntValue(int64(s.dice.Uint64())))
			}
			a, b := s.nodes[0], s.nodes[1]
			s.must(a.disk.Transact(writes...))
			b.engine = a.engine
			b.mount(a.disk.Clone())
			for i := range differing {
				s.nodes[i%2].put(i**tableRows/differing, -1)
			}
			s.connect(a, b)
			s.startAll()
			s.requireEqual(*tableRows)
			t.Logf("%d rows, %d differing: %d bytes", *tableRows, differing, s.counts["bytes"])
			if logged := len(a.conflictLog(plain)); s.counts["bytes"] > bytesMax || logged != differing {
				s.failf("%d differing rows cost %d bytes (limit %d) and logged %d conflicts", differing, s.counts["bytes"], bytesMax, logged)
			}
		})
	}
}

func TestManyRestartsKeepMessagesSmall(t *testing.T) {
	const restarts, visitors = 10_000, 20
	measure(t, 2, func(s *sim) {
		a, b := s.nodes[0], s.nodes[1]
		costOfWrite := func(value int) int64 {
			before := s.counts["bytes"]
			a.put(0, value)
			s.runFor(time.Second)
			s.requireEqual(1)
			return s.counts["bytes"] - before
		}
		s.connect(a, b)
		s.startAll()
		young := costOfWrite(-1)
		// Each start reads the node's whole vector, which grows with every restart. So it is quicker to divide
		// the restarts among several visiting nodes.
		for range visitors {
			visitor := s.addNode(a.groups)
			s.must(visitor.disk.CreateTable(plain.describe(visitor.engine, false)))
			for range restarts / visitors {
				visitor.stop()
				visitor.start()
				s.runFor(time.Millisecond)
				visitor.put(0, 0)
				s.runFor(100 * time.Millisecond)
			}
			s.connect(visitor, a)
			s.settle()
			visitor.stop()
			visitor.gone = true
		}
		s.settle()
		origins := len(b.replica.Store().Frontier()[string(plain)])
		old := costOfWrite(-2)
		t.Logf("a write costs %d bytes with one origin, and %d with %d", young, old, origins)
		if origins <= restarts || old > young+200 {
			s.failf("a write costs %d bytes at first, and %d with %d origins", young, old, origins)
		}
	})
}

func TestLargeCluster(t *testing.T) {
	const changes = 100
	nodes := *clusterSize
	measure(t, nodes, func(s *sim) {
		for i, n := range s.nodes {
			s.connect(n, s.nodes[(i+1)%nodes])
			if other := (i + 2 + s.dice.IntN(nodes-3)) % nodes; i%2 == 0 {
				s.connect(n, s.nodes[other])
			}
		}
		s.startAll()
		batches, messages, rounds := s.counts["batch"], s.counts["message"], 0
		for change := range changes {
			pick(s.dice, s.nodes...).put(change, change)
			start := s.now
			for waiting := slices.Clone(s.nodes); len(waiting) > 0; s.runFor(s.plan.latency) {
				waiting = slices.DeleteFunc(waiting, func(n *node) bool {
					return n.replica.Store().Stats().Applied+n.replica.Store().Stats().Drained > int64(change)
				})
				rounds = max(rounds, int((s.now-start)/(s.plan.latency+stepTime)))
			}
			s.runFor(300 * time.Millisecond)
		}
		s.settle()
		s.requireEqual(changes)
		perNode := float64(s.counts["batch"]-batches) / changes / float64(nodes-1)
		vector := s.nodes[0].replica.Store().Frontier()[string(plain)]
		t.Logf("%d nodes, %d links: at most %d rounds; per change %.3f cuts for each other node and %d messages in all; %d vector entries",
			nodes, len(s.edges), rounds, perNode, (s.counts["message"]-messages)/changes, len(vector))
		if perNode > 1.05 || len(vector) > changes {
			s.failf("a cut crosses %.2f links per node, and the vector has %d entries", perNode, len(vector))
		}
	})
}
