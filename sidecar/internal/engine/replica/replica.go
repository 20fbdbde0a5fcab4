// Package replica is the protocol between a store and its neighbours. It decides which cuts go where
// and when, and how a node that lacks something comes to have it.
//
// It has no goroutine, socket or clock. A node and the simulator drive it the same way: they report
// links, messages and news, and call Step.
//
// One rule gives causal order: a cut is sent on a link only when the other end has, or has been sent,
// all that this node had before that cut. While a neighbour keeps up, the rule is kept by flooding,
// which sends each cut from memory in the order of its commit. A neighbour that has fallen behind is
// served from the database instead. It gets one cut of all that it missed, or a transfer in many
// pieces if that would be too large.
package replica

import (
	"cmp"
	"log/slog"
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/scsp"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// Options configure a Replica.
type Options struct {
	ID      wire.NodeID
	Release string
	// Joins says that the node names peers, and so expects tables if it has none.
	Joins bool
	// Groups are the server groups that the node is in. GroupsOf gives the groups in which a table
	// replicates, by the table's local name.
	Groups   []string
	GroupsOf func(table string) []string
	// Settings must be the same function that the store was given.
	Settings func(table string) store.TableSettings
	Limits   Limits
	// Paused, if not nil, says whether to keep the user's tables off the link to a peer.
	Paused func(peer string) bool

	// Now is the wall clock. Timers go by the time that Step is given.
	Now    func() time.Time
	Random func() uint64
	Logger *slog.Logger
}

// Limits bound memory and choose between mechanisms. A zero field takes its default.
type Limits struct {
	// TailBytes bounds the recent cuts that are kept for flooding.
	TailBytes int
	// WindowBytes bounds what one neighbour has been sent and has not applied.
	WindowBytes int
	// SweepRows is the number of rows up to which a table's baseline is sent whole. A larger one is first
	// compared with the peer's copy, unless that is empty.
	SweepRows int64
}

const (
	defaultTailBytes   = 16 << 20 // a second of a busy writer
	defaultWindowBytes = 6 << 20  // three pieces: one applied, one in flight, one read
	defaultSweepRows   = 256      // cheaper than the round trips of a comparison
	// inFlightBytesMax postpones catch-ups from the database while this much has been sent to all the
	// neighbours together and has not been applied.
	inFlightBytesMax = 96 << 20

	// flushInterval is the least time between commits that only record drains. On SQLite each of them
	// takes the write lock from the application. A write after a quiet time is recorded at once.
	flushInterval = 50 * time.Millisecond
	// unflushedMax is how many ledger entries may wait in memory. Beyond that a drain must flush them
	// first.
	unflushedMax = 100_000
	// syncInterval is how soon commits are forced to disk, which bounds what a node must fetch again after
	// a power failure.
	syncInterval = time.Second
	// tellInterval is how long a node may wait before it reports its gains to a neighbour.
	tellInterval = 200 * time.Millisecond
	// retryInterval is how often parked rows are tried again, for causes that
	// show in no schema, such as a validation hook.
	retryInterval = 5 * time.Minute
	// never is a deadline that does not come.
	never = time.Duration(1<<63 - 1)
)

// Replica replicates one store. One goroutine uses both.
type Replica struct {
	opts  Options
	store *store.Store
	now   time.Duration
	// clockZero is what the wall clock would have read when now was zero, as a time since 1970. It changes
	// only when the wall clock is set.
	clockZero time.Duration
	deadline  time.Duration // when Step is next due
	err       error         // what has ended the replica

	links   []*Link
	catalog catalog
	tail    tail
	history history

	tree        tree
	laziness    Laziness
	drainer     drainer
	parked      parkedRetrier
	incomplete  incompleteWatch
	suspensions suspensions

	// Each task runs when it is due, and backs off while the database is busy.
	refresh, drain, flush, sync, recount, retry task
	// needsRefresh says that the store must be refreshed before any other use.
	needsRefresh           bool
	lastFlush, lastApplied time.Duration

	sawCatalog bool     // a neighbour's finished catalog has been acted on
	notCarried []string // what could not be carried when the tables were created
	stats      Stats
}

// Stats count the ways in which neighbours were served.
type Stats struct {
	Floods, CatchUps, Transfers, Resumes, Comparisons, Pulls int64
	// Summaries and Solicited count rows in comparisons; Reissued counts the
	// tombstones made again for a node that returned from beyond a purge.
	Summaries, Solicited, Reissued int64
	// Overflows counts links that fell off the tail, and PurgeChecksVoided those ended with ErrPurgeCheckVoid.
	Overflows, PurgeChecksVoided int64
}

// New makes a replica of an opened store. The first Step refreshes the store.
func New(s *store.Store, opts Options) *Replica {
	opts.Limits = Limits{
		TailBytes:   cmp.Or(opts.Limits.TailBytes, defaultTailBytes),
		WindowBytes: cmp.Or(opts.Limits.WindowBytes, defaultWindowBytes),
		SweepRows:   cmp.Or(opts.Limits.SweepRows, defaultSweepRows),
	}
	r := &Replica{opts: opts, store: s, needsRefresh: true, lastFlush: -flushInterval}
	rank := wire.Rank{Started: opts.Now().UnixMicro(), ID: uint64(opts.ID)}
	r.tree = tree{replica: r, rank: rank, route: wire.Route{Root: rank}}
	r.laziness = Laziness{replica: r}
	r.drainer = drainer{replica: r}
	r.parked = parkedRetrier{replica: r}
	r.incomplete = incompleteWatch{replica: r, waits: map[*store.Table]*missingPiecesWait{}}
	r.suspensions = suspensions{replica: r, troubles: map[string]*tableTrouble{}}
	r.refresh.schedule(0)
	s.Subscribe(r.committed)
	return r
}

// Store returns the replica's store. It may be used between steps, while Usable is true.
func (r *Replica) Store() *store.Store { return r.store }

// Usable reports whether the store matches the schema, as far as is known.
func (r *Replica) Usable() bool { return !r.needsRefresh }

// Laziness is the part of the replica that has changes held back from this node.
func (r *Replica) Laziness() *Laziness { return &r.laziness }

// Stats returns the counters.
func (r *Replica) Stats() Stats { return r.stats }

// Notice tells the replica that the database has new writes, or a changed schema.
func (r *Replica) Notice(news dbadapter.News) {
	if news.Changes {
		r.drainer.hasNews = true
		r.drain.schedule(r.now)
	}
	if news.Schema {
		r.needsRefresh = true
		r.refresh.schedule(r.now)
	}
}

// Step does a bounded amount of the work that is due. It returns the time at which it must be called
// again, unless a message or news comes sooner. After an error the caller must discard the replica,
// with its links and its store.
func (r *Replica) Step(now time.Duration) (deadline time.Duration, err error) {
	r.now, r.deadline = now, never
	r.watchClock()
	r.suspensions.resumeTables()
	r.run(&r.refresh, r.refreshStore)
	for _, l := range r.links {
		l.receiveAll()
	}
	if !r.needsRefresh {
		r.tree.chooseRoute()
		r.laziness.forgetWants()
		r.laziness.askToHold()
		if len(r.laziness.pins) > 0 {
			r.laziness.retryPinned()
		}
		r.drainer.drainLog()
		r.serveAll()
		for _, l := range r.links {
			r.run(&l.apply, func() error { return l.receiver.applyNext() })
			l.tell()
			l.receiver.noteWaiting()
		}
		r.serveAll()
		r.runBackgroundTasks()
		r.laziness.forgetWants()
		r.laziness.askToHold()
	}
	r.links = slices.DeleteFunc(r.links, func(l *Link) bool { return l.closed })
	r.trimTail()
	return r.Due(), r.err
}

// Due is when Step is next due. Use of the store between steps may bring it forward.
func (r *Replica) Due() time.Duration {
	if r.store.Unflushed() > 0 {
		r.flush.schedule(r.lastFlush + r.drainer.flushPause())
	}
	for _, t := range []*task{&r.refresh, &r.drain, &r.flush, &r.sync, &r.recount, &r.retry} {
		if t.wanted && (!r.needsRefresh || t == &r.refresh) {
			r.wake(t.at)
		}
	}
	return max(r.deadline, r.now)
}

// wake makes sure that the next Step comes no later than at.
func (r *Replica) wake(at time.Duration) { r.deadline = min(r.deadline, at) }

// committed is called by the store for every commit that changes its vectors. It offers the commit to
// all links.
func (r *Replica) committed(c store.Commit) {
	r.tail.add(c, r.missingPieces())
	r.history.add(r.now, c.Cut)
	for _, l := range r.links {
		for i, d := range c.Cut.Deltas {
			if l.visible[d.Table] {
				l.holds.noteCommitted(&c.Cut.Deltas[i], c.LacksRows)
			}
		}
		l.serve.schedule(r.now)
	}
	r.wake(r.now)
}

// runBackgroundTasks does the work that belongs to no link: it flushes and syncs the store, recounts
// rows, gives up on missing pieces, and retries parked rows.
func (r *Replica) runBackgroundTasks() {
	if r.store.Unflushed() > 0 {
		r.flush.schedule(r.lastFlush + r.drainer.flushPause())
	}
	r.run(&r.flush, func() error {
		if r.store.Unflushed() > 0 {
			r.lastFlush = r.now
		}
		return r.store.Flush(dbadapter.Lazy)
	})
	if r.store.Unsynced() || r.store.Deliveries().Pending() {
		r.sync.schedule(r.now + syncInterval)
	}
	r.run(&r.sync, func() error {
		r.store.Deliveries().Record()
		return r.store.Flush(dbadapter.Durable)
	})
	r.run(&r.recount, r.store.Schema().Recount)
	r.incomplete.review()
	// Parked rows are retried only while no table is missing pieces, since a row may be waiting for the
	// rest of its own cut.
	if r.allComplete() {
		if r.parked.waiting {
			r.parked.waiting = false
			r.retry.schedule(r.now)
		}
		r.run(&r.retry, r.parked.retryPage)
	} else if r.retry.wanted && r.retry.at <= r.now {
		r.retry.wanted = false
		r.parked.waiting = true
	}
}

// Transport is the connection to one neighbour, as the replica sees it.
type Transport struct {
	// SCSP has the timers and limits for the SCSP instances that comparisons run on the link.
	SCSP scsp.Config
	// Send must not block, and Close must be followed by a call of Replica.Down.
	Send  func(wire.Envelope)
	Close func(reason error)
}
