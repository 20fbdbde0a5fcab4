package cachesim

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"sync"
	"testing/synctest"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/memdb"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/caching/tablecache"
	"github.com/rowcast/rowcast/sidecar/internal/caching/tunnel"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/latency"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/peers"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/progress"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/database"
	"github.com/rowcast/rowcast/sidecar/internal/reads/freshness"
)

const goods = "goods"

func keyOf(id int) dbadapter.Key {
	return dbadapter.Key(dbadapter.NewRow(dbadapter.IntValue(int64(id))))
}

func put(id int, value string) memdb.Write {
	return memdb.Put(goods, dbadapter.IntValue(int64(id)), dbadapter.TextValue(value))
}

// node is a machine. A memdb.Store is for one goroutine, so the run touches it only
// while all others are blocked. sim.mu guards what the sidecar's goroutines use. It also
// shows the race detector that the run is done with the disk, which waking by the clock does not.
type node struct {
	sim      *sim
	name     string
	disk     *memdb.Store
	settings config.Table
	// everCached says that it has had a caching strategy, and changed when it last got another.
	everCached bool
	changed    time.Time

	sidecar *sidecar // nil while it is down
	dice    *rand.Rand
	// The database is locked until a time, and crashes after fuse more calls.
	lockedUntil time.Time
	fuse        int
	// blow makes the open database's Wait fail, as a real one's does once it has gone.
	blow context.CancelFunc
	// source is the full copy that it last followed, and subscriptions counts the times that it began to.
	source        string
	subscriptions int
}

type sidecar struct {
	core    *core.Core
	tokens  *freshness.Tokens
	caches  *tablecache.Service
	waiter  *progress.Waiter
	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// noRepairs stands in for the auditor, which the simulation does not run.
type noRepairs struct{}

func (noRepairs) Recovering(*core.Session) string { return "" }
func (noRepairs) Refetching(*core.Session) string { return "" }

// memory has the adapter's contract. The simulated services use nothing beside it but Installed.
type memory struct {
	dbadapter.Database
	unused
	alive context.Context
}

type unused struct{ database.Database }

func (memory) Installed(context.Context) (bool, error) { return true, nil }

func (m memory) Wait(ctx context.Context) (dbadapter.News, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(m.alive, cancel)()
	return m.Database.Wait(ctx)
}

func (n *node) open() (database.Database, error) {
	n.sim.mu.Lock()
	defer n.sim.mu.Unlock()
	m := memory{Database: n.disk.Open()}
	m.alive, n.blow = context.WithCancel(context.Background())
	return m, nil
}

// logger also counts the changes of source that the sidecar logs.
func (n *node) logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(n.sim.story, &slog.HandlerOptions{Level: slog.LevelDebug, ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == "source" && a.Value.Kind() == slog.KindString {
			n.sim.locked(func() {
				if n.source != "" && n.source != a.Value.String() {
					n.sim.counts["source replaced"]++
				}
				n.source = a.Value.String()
				n.subscriptions++
			})
		}
		return a
	}})).With("at", n.name)
}

func (s *sim) addNode(settings config.Table, seeded bool) {
	n := &node{sim: s, name: fmt.Sprint("n", len(s.nodes)), dice: rand.New(rand.NewPCG(s.dice.Uint64(), 0))}
	n.disk = memdb.New(pick(s.dice, dbadapter.SQLite, dbadapter.Postgres), func() int64 { return time.Now().UnixMicro() })
	s.must(n.disk.CreateTable(&dbadapter.Table{Name: goods, PrimaryKey: []int{0}, Columns: []dbadapter.Column{
		{Name: "id", Class: dbadapter.ClassInteger, NotNull: true}, {Name: "value", Class: dbadapter.ClassText},
	}}))
	for id, writes := range s.history.writes {
		if seeded {
			s.must(n.disk.Transact(put(id, writes[0].value)))
		}
	}
	n.disk.Hook, s.nodes = n.hook, append(s.nodes, n)
	n.configure(settings)
}

func (n *node) config() config.Config {
	settings := n.settings
	if n.sim.sabotage.settings != nil {
		n.sim.sabotage.settings(&settings)
	}
	cfg, err := config.Config{
		DB: n.name + ".db", Node: n.name, HTTP: config.Off, Topology: config.TopologyFixed, Tables: map[string]config.Table{goods: settings},
	}.Resolve()
	n.sim.must(err)
	return cfg
}

func (n *node) configure(settings config.Table) {
	n.sim.tracef("%s gets %s, max_rows %d, replicas %d", n.name, settings.Strategy, settings.MaxRows, settings.Replicas)
	n.sim.mu.Lock()
	n.settings, n.everCached, n.changed = settings, n.everCached || settings.MayCache(), time.Now()
	n.sim.mu.Unlock()
	if n.sidecar != nil {
		n.sidecar.core.Reconfigure(n.config())
	}
}

// hook runs before each call of the database.
func (n *node) hook(method string) error {
	s := n.sim
	s.mu.Lock()
	defer s.mu.Unlock()
	if n.sidecar == nil || !s.faulty {
		return nil
	}
	n.fuse--
	if n.fuse == 0 {
		s.counts["power failure inside a step"]++
		s.tracef("%s loses power before %s", n.name, method)
		n.disk.LoseLazyCommits()
		n.blow()
	} else if method == "Begin" && time.Now().Before(n.lockedUntil) || s.busy > 0 && n.dice.IntN(s.busy) == 0 && method != "Install" {
		s.counts["busy"]++
		return dbadapter.ErrBusy
	}
	return nil
}

func (n *node) start() {
	if n.sidecar != nil {
		return
	}
	synctest.Wait()
	n.sim.tracef("%s starts", n.name)
	c := core.New(core.Options{Config: n.config(), Logger: n.logger(), Open: n.open})
	roster := members.New(c, &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	distances, tunnels := latency.New(c), tunnel.New(c, roster)
	current, links := freshness.New(c, func() []string { return nil }), peers.New(c, nil, roster, distances.Coarse)
	sc := &sidecar{core: c, waiter: progress.NewWaiter(c, links, progress.NewLagTracker(c, roster), tunnels.Check)}
	sc.caches = tablecache.New(c, current, roster, distances, noRepairs{}.Recovering, tunnels.Feeders)
	sc.tokens = freshness.NewTokens(c, sc.caches)
	freshness.AnswerRefreshes(c, sc.caches)
	progress.AnswerWaits(c, links, noRepairs{}, sc.caches)
	if n.sim.sabotage.mesh != nil {
		n.sim.sabotage.mesh(c.Mesh)
	}
	sc.ctx, sc.stop = context.WithCancel(context.Background())
	sc.workers.Go(func() { n.sim.must(c.Run(sc.ctx)) })
	<-c.Opened()
	n.sim.must(roster.Register(sc.ctx))
	for _, run := range []func(context.Context){roster.Run, distances.Run, tunnels.Run, current.Run, sc.caches.Run} {
		sc.workers.Go(func() { run(sc.ctx) })
	}
	n.sim.mu.Lock()
	defer n.sim.mu.Unlock()
	n.sidecar, n.fuse = sc, 0
}

// stop ends the sidecar, after doing something to its disk.
func (n *node) stop(fail func(*memdb.Store)) {
	sc := n.sidecar
	if sc == nil {
		return
	}
	synctest.Wait()
	n.sim.tracef("%s stops", n.name)
	n.sim.locked(func() {
		n.sidecar = nil
		fail(n.disk)
	})
	sc.stop()
	sc.workers.Wait()
}

// rows is the table as plain SQL would see it.
func (n *node) rows() map[int]string {
	synctest.Wait()
	n.sim.mu.Lock()
	defer n.sim.mu.Unlock()
	rows := map[int]string{}
	for _, row := range n.disk.Rows(goods) {
		values := row.Values(nil)
		rows[int(values[0].Int)] = string(values[1].Bytes)
	}
	return rows
}

// read asks the cache. A key with no row gives the empty string.
func (sc *sidecar) read(id int, urgent bool) (string, error) {
	ctx, cancel := context.WithTimeout(sc.ctx, 10*time.Second)
	defer cancel()
	row, _, err := sc.caches.Read(ctx, goods, keyOf(id), urgent)
	value, _ := row.Get("value")
	return string(value.Bytes), err
}
