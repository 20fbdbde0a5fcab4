package sim

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/memdb"
	"github.com/rowcast/rowcast/sidecar/internal/engine/keyalias"
	"github.com/rowcast/rowcast/sidecar/internal/engine/replica"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// node is a machine: a database, and a sidecar that may be running.
type node struct {
	sim    *sim
	index  int
	groups []string
	engine dbadapter.Engine
	disk   *memdb.Store
	skew   time.Duration
	gone   bool // it has left for good
	backup *backup
	view   view
	// captured says that the tables are there and have their triggers.
	captured bool

	id      wire.NodeID
	replica *replica.Replica // nil while the sidecar is down
	ends    []*end
	due     time.Duration
	// fuse is the number of calls of the database after which the node crashes, if it is positive.
	fuse int
	// written says that the tables may have changed since the checker last read them. unchecked says that
	// what it read has yet to be checked, which waits until the node is ready.
	written, unchecked bool
}

const (
	never = time.Duration(1<<63 - 1)
	// stepTime is the least time between two steps, in which input can gather.
	stepTime = 50 * time.Microsecond
)

var clockStart = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func (s *sim) addNode(groups []string) *node {
	n := &node{sim: s, index: len(s.nodes), groups: groups, engine: pick(s.dice, dbadapter.SQLite, dbadapter.Postgres), due: never}
	if s.plan.skewed {
		n.skew = s.dice.skew()
	}
	s.nodes = append(s.nodes, n)
	n.mount(memdb.New(n.engine, nil))
	return n
}

func (n *node) mount(disk *memdb.Store) {
	n.disk, disk.Hook, disk.LazyApplication = disk, n.hook, n.sim.plan.lazy
	disk.SetClock(func() int64 { return n.clock().UnixMicro() })
}

func (n *node) String() string { return fmt.Sprintf("n%d", n.index) }

func (n *node) clock() time.Time { return clockStart.Add(n.sim.now + n.sim.leap + n.skew) }

func (n *node) wants(t table) bool {
	return slices.ContainsFunc(n.sim.plan.groupsOfTable(string(t)), func(g string) bool { return slices.Contains(n.groups, g) })
}

func (n *node) ready() bool {
	return n.replica != nil && n.replica.Usable() && n.replica.Readiness() == replica.Ready
}

func (n *node) shortfall() string {
	if n.replica == nil {
		return "it is down"
	}
	text := string(n.replica.Readiness())
	for _, t := range n.replica.Store().Tables() {
		if len(t.InitialCopyTarget()) > 0 || t.Incomplete() {
			text += fmt.Sprintf("; %q has %v, its initial copy target is %v, and it is missing %v", t.Name(), t.Vector(), t.InitialCopyTarget(), t.Missing())
		}
	}
	return text
}

// hook runs before each call of the database. It may crash the node, have the application write just
// then, or report that the database is busy.
func (n *node) hook(method string) error {
	s := n.sim
	n.written = n.written || method == "Write"
	if !s.faulty || n.replica == nil {
		return nil
	}
	n.fuse--
	if n.fuse == 0 {
		s.note("crash inside a step", n)
		n.disk.Crash()
		return nil
	}
	if s.dice.oneIn(s.plan.meddle) && s.history.meddled < s.plan.steps/2 && s.history.transact(n) {
		s.history.meddled++
		s.counts["write inside a step"]++
	}
	if s.dice.oneIn(s.plan.busy) && (method != "Capture" || s.dice.oneIn(4)) {
		s.history.tableSkipped = s.history.tableSkipped || method == "Capture"
		s.note("busy", n)
		return dbadapter.ErrBusy
	}
	return nil
}

func (n *node) start() {
	if n.replica != nil || n.gone {
		return
	}
	s, logger := n.sim, slog.New(slog.DiscardHandler)
	var db dbadapter.Database = keyalias.Keep(n.disk.Open())
	if s.opts.Wrap != nil {
		db = s.opts.Wrap(db)
	}
	s.must(db.Install(context.Background()))
	st, err := store.Open(context.Background(), db, store.Options{
		Name: n.String(), Settings: settingsOf, Limits: s.plan.store, Now: n.clock, Random: s.dice.Uint64, Logger: logger,
	})
	s.must(err)
	n.id = wire.NodeID(s.dice.Uint64())
	n.replica = replica.New(st, replica.Options{
		ID: n.id, Groups: n.groups, GroupsOf: s.plan.groupsOfTable, Settings: settingsOf,
		Limits: s.plan.replica, Now: n.clock, Random: s.dice.Uint64, Logger: logger,
	})
	if s.history != nil {
		st.Subscribe(func(c store.Commit) { s.history.noteCommit(n, c.Cut) })
	}
	s.tracef("%v starts", n)
	n.wake(s.now)
	for _, e := range s.edges {
		if e.nodes[0] == n || e.nodes[1] == n {
			e.redial()
		}
	}
}

// stop ends the sidecar at once, with nothing saved.
func (n *node) stop() {
	if n.replica == nil {
		return
	}
	n.tally()
	n.disk.Crash()
	n.replica = nil
	n.fuse = 0
	n.due = never
	for _, e := range n.ends {
		e.close()
	}
	n.ends = nil
	n.sim.history.look(n)
}

// restart starts the sidecar again after a while.
func (n *node) restart() {
	n.stop()
	n.sim.at(n.sim.now+n.sim.dice.pause(10*n.sim.plan.pace), n.start)
}

func (n *node) wake(at time.Duration) {
	at = max(at, n.sim.now+stepTime)
	if at < n.due && n.replica != nil {
		n.due = at
		n.sim.at(at, func() {
			if n.due == at {
				n.due = never
				n.step()
			}
		})
	}
}

// step is one turn of a node's loop.
func (n *node) step() {
	n.pump()
	n.replica.Notice(n.disk.TakeNews())
	deadline, err := n.replica.Step(n.sim.now)
	if n.crashed(err) {
		return
	}
	n.captured = n.captured || n.replica.Usable() && !n.replica.Store().Schema().HasNoTables() && len(n.replica.Store().Schema().Skipped()) == 0
	n.wake(deadline)
	if n.pump() {
		n.wake(n.sim.now)
	}
	n.sim.history.check(n)
}

// crashed restarts a node whose database has crashed. No other error may end one.
func (n *node) crashed(err error) bool {
	if errors.Is(err, memdb.ErrClosed) {
		n.restart()
	} else if err != nil {
		n.sim.failf("%v stopped: %w", n, err)
	}
	return err != nil
}

// pump drains the links, and reports whether the replica has been told anything.
func (n *node) pump() (told bool) {
	for _, e := range n.ends {
		told = e.drain() || told
	}
	n.ends = slices.DeleteFunc(n.ends, func(e *end) bool { return e.closed })
	return told
}

// tally adds a sidecar's counters to the run's.
func (n *node) tally() {
	if n.replica == nil {
		return
	}
	r, st := n.replica.Stats(), n.replica.Store().Stats()
	for name, count := range map[string]int64{
		"flood": r.Floods, "catch-up": r.CatchUps, "transfer": r.Transfers, "resume": r.Resumes, "comparison": r.Comparisons,
		"pull": r.Pulls, "summary": r.Summaries, "solicited row": r.Solicited, "tombstone made again": r.Reissued,
		"tail overflow": r.Overflows, "purge check voided": r.PurgeChecksVoided, "missing pieces given up": st.GivenUp,
		"conflict": st.Conflicts, "parked row": st.Parked, "purged tombstone": st.Purged, "retry": st.Retries, "journal trimmed": st.Trims,
	} {
		n.sim.counts[name] += count
	}
}
