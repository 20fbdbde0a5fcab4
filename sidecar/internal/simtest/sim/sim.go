// Package sim runs a cluster of the shipped store, replica, wire and SCSP code
// over in-memory databases and a simulated network. A seed decides everything,
// so a failure replays exactly. See docs/internals/simulator.md.
package sim

import (
	"container/heap"
	"context"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"runtime/debug"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// Options watch a run, or break its rules to show that the checker notices.
type Options struct {
	// Trace gets a line for each fault, write, message and commit.
	Trace io.Writer
	// Tamper may edit each message that a node receives.
	Tamper func(*wire.Envelope)
	// Wrap comes between each node and its database.
	Wrap func(dbadapter.Database) dbadapter.Database
}

// Result is what a run did.
type Result struct {
	// Hash covers every packet and its time.
	Hash uint64
	// LedgerHash covers what each node has in its ledger at the end.
	LedgerHash uint64
	// Counts has how often each fault and each rare branch happened.
	Counts map[string]int64
}

// Run breaks a cluster in the ways that a seed picks, heals it, and checks it.
func Run(seed uint64, opts Options) (Result, error) {
	s := newSim(seed, opts)
	s.plan = drawPlan(s.dice)
	var ledgerHash uint64
	err := s.guard(func() {
		s.tracef("%+v", s.plan)
		s.populate()
		for range s.plan.steps {
			s.runFor(s.dice.pause(s.plan.pace))
			s.act()
		}
		s.heal()
		s.settle()
		s.checkEnd()
		ledgerHash = s.hashLedgers()
	})
	for _, n := range s.nodes {
		n.tally()
	}
	if err != nil {
		err = fmt.Errorf("seed %d at %v: %w", seed, s.now, err)
	}
	return Result{Hash: s.hash.Sum64(), LedgerHash: ledgerHash, Counts: s.counts}, err
}

func (s *sim) hashLedgers() uint64 {
	hash := xxh3.New()
	for _, n := range s.members() {
		snapshot, err := n.disk.Clone().Open().Snapshot(context.Background())
		s.must(err)
		s.must(snapshot.Range("", "\xff", math.MaxInt32, func(key string, value []byte) bool {
			fmt.Fprintf(hash, "%x %x\n", key, value)
			return true
		}))
		snapshot.Close()
	}
	return hash.Sum64()
}

type sim struct {
	opts Options
	plan plan
	dice dice
	now  time.Duration
	// leap is how far every wall clock has jumped ahead of the simulated time.
	leap   time.Duration
	events events
	serial uint64
	// faulty says that packets and databases still misbehave.
	faulty bool

	nodes   []*node
	edges   []*edge
	history *history // nil in a run that only measures

	lastMessage time.Duration
	hash        *xxh3.Hasher
	counts      map[string]int64
}

func newSim(seed uint64, opts Options) *sim {
	return &sim{opts: opts, dice: dice{rand.New(rand.NewPCG(seed, 2334))}, hash: xxh3.New(), counts: map[string]int64{}}
}

// violation ends a run.
type violation struct{ error }

func (s *sim) failf(format string, args ...any) { panic(violation{fmt.Errorf(format, args...)}) }

// guard turns a violation, or a panic of the shipped code, into an error.
func (s *sim) guard(run func()) (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case violation:
			err = cause.error
		default:
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	run()
	return nil
}

func (s *sim) tracef(format string, args ...any) {
	if s.opts.Trace != nil {
		fmt.Fprintf(s.opts.Trace, "%10.6f %s\n", s.now.Seconds(), fmt.Sprintf(format, args...))
	}
}

// note counts a fault.
func (s *sim) note(what string, where fmt.Stringer) {
	s.counts[what]++
	s.tracef("%v FAULT %s", where, what)
}

type event struct {
	at     time.Duration
	serial uint64
	do     func()
}

type events []*event

func (e events) Len() int      { return len(e) }
func (e events) Swap(i, j int) { e[i], e[j] = e[j], e[i] }
func (e events) Less(i, j int) bool {
	return e[i].at < e[j].at || e[i].at == e[j].at && e[i].serial < e[j].serial
}
func (e *events) Push(x any) { *e = append(*e, x.(*event)) }
func (e *events) Pop() any {
	last := (*e)[len(*e)-1]
	(*e)[len(*e)-1], *e = nil, (*e)[:len(*e)-1]
	return last
}

func (s *sim) at(when time.Duration, do func()) {
	s.serial++
	heap.Push(&s.events, &event{when, s.serial, do})
}

func (s *sim) runFor(d time.Duration) {
	end, limit := s.now+d, s.serial+eventsPerNodeMax*uint64(len(s.nodes))
	for len(s.events) > 0 && s.events[0].at <= end {
		e := heap.Pop(&s.events).(*event)
		s.now = e.at
		e.do()
		if s.serial > limit {
			s.failf("P1: the cluster spins")
		}
	}
	s.now = end
}

const (
	// eventsPerNodeMax is far more than any stretch of a sound run takes.
	eventsPerNodeMax = 100_000
	// quiet is how long no message must be sent for the cluster to count as settled. It is longer than
	// SCSP takes to notice a dead link, and than the replica's short waits. The longer wait for missing
	// pieces is covered by the node not being ready.
	quiet     = 13 * time.Second
	settleMax = 10 * time.Minute
)

// settle waits until every link is up, every node is ready, and only Hellos are sent.
func (s *sim) settle() {
	for start := s.now; ; s.runFor(time.Second) {
		unsettled := s.unsettled()
		if unsettled == "" && s.now >= max(start, s.lastMessage)+quiet {
			return
		}
		if s.now > start+settleMax {
			s.failf("P1: the cluster does not fall silent; last message at %v; %s", s.lastMessage, unsettled)
		}
	}
}

func (s *sim) unsettled() string {
	for _, n := range s.nodes {
		if !n.gone && !n.ready() {
			s.endInitialCopies(n)
			return fmt.Sprintf("%v is not ready: %s", n, n.shortfall())
		}
	}
	for _, e := range s.edges {
		if !e.gone() && !e.met() {
			return fmt.Sprintf("%v is down", e)
		}
	}
	return ""
}

// dice is a run's only source of chance.
type dice struct{ *rand.Rand }

func (d dice) oneIn(n int) bool { return n > 0 && d.IntN(n) == 0 }

// pause returns a random time up to most. It is usually far shorter, so that events overlap at every
// scale.
func (d dice) pause(most time.Duration) time.Duration {
	return 1 + time.Duration(d.Int64N(int64(most)))>>d.IntN(8)
}

func pick[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }
