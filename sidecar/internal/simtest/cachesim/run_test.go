package cachesim

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rowcast/rowcast/internal/memdb"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

const (
	rounds = 2
	// quietTime outlasts every timeout and back-off that a fault can start.
	quietTime = 35 * time.Second
)

// sabotage breaks a rule from outside, to show that the checker notices.
type sabotage struct {
	settings func(*config.Table)
	mesh     func(*rpc.Mesh)
	step     func(*sim)
}

type sim struct {
	dice     *rand.Rand
	sabotage sabotage
	// story has what the run did, and the sidecars' logs.
	story   *testkit.Log
	nodes   []*node
	edges   []*edge
	ctx     context.Context
	workers sync.WaitGroup

	mu      sync.Mutex
	history history
	faulty  bool
	// One call of a database in busy fails, and toLose names the next answer that does not arrive.
	busy   int
	toLose string
	// reading counts the reads that are on their way, by key.
	reading map[int]int
	counts  map[string]int
	failure error
}

func pick[T any](dice *rand.Rand, choices ...T) T { return choices[dice.IntN(len(choices))] }

func (s *sim) tracef(format string, args ...any) {
	if *trace {
		fmt.Fprintln(s.story, time.Now().UTC().Format("04:05.000"), fmt.Sprintf(format, args...))
	}
}

func (s *sim) must(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil && s.failure == nil {
		s.tracef("FAILURE: %v", err)
		s.failure = err
	}
}

func (s *sim) failf(format string, args ...any) { s.must(fmt.Errorf(format, args...)) }

func (s *sim) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *sim) count(event string) { s.locked(func() { s.counts[event]++ }) }

func (s *sim) failed() (failed bool) {
	s.locked(func() { failed = s.failure != nil })
	return failed
}

// run plays one seed, and adds what happened to counts.
func run(t *testing.T, seed uint64, broken sabotage, counts map[string]int) error {
	s := &sim{dice: rand.New(rand.NewPCG(seed, 8)), sabotage: broken, history: newHistory(), reading: map[int]int{}, counts: counts, story: &testkit.Log{}}
	synctest.Test(t, func(*testing.T) {
		var stop context.CancelFunc
		s.ctx, stop = context.WithCancel(context.Background())
		s.build()
		for round := 0; round < rounds && !s.failed(); round++ {
			s.storm()
			s.calm()
		}
		stop()
		for _, n := range s.nodes {
			n.stop((*memdb.Store).Crash)
		}
		s.workers.Wait()
		time.Sleep(time.Minute) // a goroutine that is left after this fails the test
	})
	if s.failure != nil && *trace {
		return fmt.Errorf("%w\n%s", s.failure, s.story)
	}
	return s.failure
}

func (s *sim) build() {
	for i := range 2 + s.dice.IntN(4) {
		settings := s.strategy()
		if i == 0 && s.dice.IntN(3) > 0 {
			settings = config.Table{Strategy: config.StrategyPush}
		}
		s.addNode(settings, i == 0 || s.dice.IntN(5) == 0)
		if i == 0 {
			continue
		}
		parent := pick(s.dice, i-1, s.dice.IntN(i))
		s.connect(s.nodes[i], s.nodes[parent])
		if other := s.dice.IntN(2 * i); other < i && other != parent {
			s.connect(s.nodes[i], s.nodes[other])
		}
	}
	for _, n := range s.nodes {
		n.start()
	}
	time.Sleep(pick(s.dice, 0, 3*time.Second))
}

func (s *sim) strategy() config.Table {
	if s.dice.IntN(4) == 0 {
		return config.Table{Strategy: config.StrategyPush}
	}
	return s.cachingStrategy()
}

func (s *sim) cachingStrategy() config.Table {
	t := config.Table{Strategy: pick(s.dice, config.StrategyInvalidate, config.StrategyInvalidate, config.StrategyInvalidate, config.StrategyVerify, config.StrategyTTL, config.StrategyNone)}
	if t.Strategy != config.StrategyNone {
		t.MaxRows = pick(s.dice, 0, 1, 3, 6)
	}
	if t.Strategy == config.StrategyTTL {
		t.TTL, t.Revalidate = pick(s.dice, time.Second, 5*time.Second), s.dice.IntN(2) == 0
	}
	if s.dice.IntN(8) == 0 {
		t.Replicas = 1 + s.dice.IntN(2)
	}
	return t
}

// storm reads and writes under a few kinds of fault. Those that it leaves out
// cannot mend, by having a cache check its rows, what the others have broken.
func (s *sim) storm() {
	faults := slices.DeleteFunc([]func(*node){s.lock, s.overtake, s.hangUp, s.partition, s.isolate, s.loseAnswer, s.crash, s.lightFuse, s.changeStrategy, s.dropAtOnce},
		func(func(*node)) bool { return s.dice.IntN(3) > 0 })
	pace := pick(s.dice, 10, 40, 400)
	s.locked(func() { s.faulty, s.busy = true, pick(s.dice, 0, 0, 10, 50) })
	for step := 0; step < 60 && !s.failed(); step++ {
		time.Sleep(time.Duration(1+s.dice.IntN(pace)) * time.Millisecond)
		switch n, id, roll := pick(s.dice, s.nodes...), s.dice.IntN(hotKeys), s.dice.IntN(20); {
		case roll < 3 && len(faults) > 0:
			pick(s.dice, faults...)(n)
		case roll < 5:
			s.write(n, s.history.freshKey())
		case roll < 6:
			s.write(n, id)
			s.followToken(n, pick(s.dice, s.nodes...), id)
		case roll < 9:
			s.write(n, id)
		case roll < 12:
			s.read(n, id)
			time.Sleep(time.Duration(1+s.dice.IntN(20)) * time.Millisecond)
			s.write(pick(s.dice, s.nodes...), id)
		default:
			s.read(n, pick(s.dice, id, id, id, id, absentKey))
		}
		if s.sabotage.step != nil {
			s.sabotage.step(s)
		}
		s.checkAlways()
	}
}

// calm ends the faults, and judges the cluster once it is quiet.
func (s *sim) calm() {
	s.tracef("calm")
	s.locked(func() {
		s.faulty, s.toLose = false, ""
		for _, e := range s.edges {
			e.cutAt = time.Time{}
		}
	})
	for _, n := range s.nodes {
		n.start()
	}
	for began := time.Now(); time.Since(began) < quietTime && !s.failed(); time.Sleep(100*time.Millisecond + time.Since(began)/2) {
		s.checkAlways()
	}
	if !s.failed() {
		s.checkQuiet()
	}
}

func (s *sim) write(n *node, id int) {
	rows := n.rows()
	w := write{node: n, value: fmt.Sprint(n.name, " at ", time.Now().UTC().Format("04:05.000")), over: rows[id]}
	change := put(id, w.value)
	if w.over != "" && id < hotKeys && s.dice.IntN(4) == 0 {
		w.value, change = "", memdb.Delete(goods, keyOf(id))
	}
	s.tracef("%s writes %d: '%s' over '%s'", n.name, id, w.value, w.over)
	s.locked(func() {
		s.history.writes[id] = append(s.history.writes[id], w)
		if s.reading[id] > 0 {
			s.counts["write during a fetch"]++
		}
		if limit := n.settings.MaxRows; limit > 0 && len(rows) >= limit && !isFull(rows) && !n.cutOffAt().IsZero() {
			s.counts["unsent write beyond max_rows"]++
		}
	})
	s.must(n.disk.Transact(change))
}

// read starts some readers of one key.
func (s *sim) read(n *node, id int) {
	sc, readers, urgent := n.sidecar, pick(s.dice, 1, 1, 3), s.dice.IntN(10) == 0
	if sc == nil {
		return
	}
	if _, held := n.rows()[id]; !held && readers > 1 && n.settings.MayCache() {
		s.count("concurrent misses")
	}
	for range readers {
		s.locked(func() { s.reading[id]++ })
		s.workers.Go(func() {
			began := time.Now()
			value, err := sc.read(id, urgent)
			s.tracef("%s reads %d: '%s', %v", n.name, id, value, err)
			s.locked(func() { s.reading[id]-- })
			if err == nil {
				s.must(s.judgeRead(n, id, value, began))
			}
		})
	}
}

// followToken reads a key at one node, after waiting there for a token from the node that has just written it.
func (s *sim) followToken(writer, reader *node, id int) {
	from, to, since := writer.sidecar, reader.sidecar, len(s.history.writes[id])-1
	if from == nil || to == nil {
		return
	}
	s.workers.Go(func() {
		ctx, cancel := context.WithTimeout(s.ctx, 5*time.Second)
		defer cancel()
		token, err := from.tokens.Issue(ctx, func(session *core.Session) ([]*store.Table, error) { return session.UserTables(), nil })
		if err != nil || to.tokens.Await(ctx, token) != nil {
			return
		}
		var before int
		s.locked(func() { before = reader.subscriptions })
		value, err := to.read(id, false)
		s.tracef("%s reads %d with a token of %s: '%s', %v", reader.name, id, writer.name, value, err)
		if err == nil {
			s.must(s.judgeTokenRead(reader, before, id, since, value))
		}
	})
}

func (n *node) edges() []*edge {
	return slices.DeleteFunc(slices.Clone(n.sim.edges), func(e *edge) bool { return !slices.Contains(e.nodes[:], n) })
}

// cutOffAt is since when none of the node's links has carried anything, or zero. sim.mu is held.
func (n *node) cutOffAt() (at time.Time) {
	for _, e := range n.edges() {
		if e.cutAt.IsZero() {
			return time.Time{}
		} else if e.cutAt.After(at) {
			at = e.cutAt
		}
	}
	return at
}

func (s *sim) lock(n *node) {
	s.locked(func() { n.lockedUntil = time.Now().Add(time.Duration(s.dice.IntN(500)) * time.Millisecond) })
}

// overtake has a row change while the answer to its fetch waits for the cache's
// database. Nobody writes or reads that key again, so a stale row would stay.
func (s *sim) overtake(n *node) {
	const step = 300 * time.Millisecond // longer than most round trips
	writer, id := pick(s.dice, s.nodes...), s.history.freshKey()
	s.write(writer, id)
	time.Sleep(step)
	s.locked(func() { n.lockedUntil = time.Now().Add(2 * step) })
	s.read(n, id)
	time.Sleep(step)
	s.locked(func() {
		if s.reading[id] > 0 && writer != n {
			s.counts["answer held up during a write"]++
		}
	})
	s.write(writer, id)
	time.Sleep(step + time.Millisecond)
}

func (s *sim) hangUp(n *node) {
	s.tracef("%s hangs up", n.name)
	s.locked(func() {
		if c := pick(s.dice, n.edges()...).latest; c != nil {
			s.counts["hang-up"]++
			c.close()
			c.peer.close()
		}
	})
}

// partition silences a link, or ends its silence.
func (s *sim) partition(n *node) {
	e := pick(s.dice, n.edges()...)
	s.locked(func() {
		s.tracef("%s-%s is cut: %v", e.nodes[0].name, e.nodes[1].name, e.cutAt.IsZero())
		s.counts["silent link"]++
		if e.cutAt.IsZero() {
			e.cutAt = time.Now()
		} else {
			e.cutAt = time.Time{}
		}
	})
}

// isolate silences a node for longer than its neighbours, or it, may trust each other.
func (s *sim) isolate(n *node) {
	s.tracef("%s is isolated", n.name)
	s.locked(func() {
		for _, e := range n.edges() {
			if e.cutAt.IsZero() {
				e.cutAt = time.Now()
			}
		}
	})
	time.Sleep(noticeTime + time.Millisecond)
	for id := range hotKeys {
		s.read(n, id)
	}
}

func (s *sim) loseAnswer(*node) {
	s.locked(func() { s.toLose = pick(s.dice, "lost answer to a write", "lost answer to a fetch", "lost news") })
}

// crash stops a node, or starts it again.
func (s *sim) crash(n *node) {
	if n.sidecar == nil {
		n.start()
		return
	}
	if isFull(n.rows()) {
		s.count("crash of a full copy")
	} else {
		s.count("crash of a cache")
	}
	n.stop(pick(s.dice, (*memdb.Store).Crash, (*memdb.Store).LoseLazyCommits))
	s.checkAlways()
	if s.dice.IntN(2) == 0 {
		n.start()
	}
}

func (s *sim) lightFuse(n *node) { s.locked(func() { n.fuse = 1 + s.dice.IntN(60) }) }

func (s *sim) changeStrategy(n *node) {
	s.count("strategy changed")
	n.configure(s.strategy())
}

// dropAtOnce has every full copy want to be a cache.
func (s *sim) dropAtOnce(*node) {
	full := slices.DeleteFunc(slices.Clone(s.nodes), func(n *node) bool { return !isFull(n.rows()) })
	for _, n := range full {
		n.configure(s.cachingStrategy())
	}
	if len(full) > 1 {
		s.count("full copies dropped at once")
	}
}
