// Package sidecar runs a rowcast node: in the rowcast program, or inside any other.
package sidecar

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"syscall"
	"time"

	"github.com/rowcast/rowcast/scsp/transport"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/admin/metrics"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/caching/queries"
	"github.com/rowcast/rowcast/sidecar/internal/caching/tablecache"
	"github.com/rowcast/rowcast/sidecar/internal/caching/tunnel"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/ids"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/latency"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/pauses"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/peers"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/progress"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/schedule"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/settings"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/reads/freshness"
	"github.com/rowcast/rowcast/sidecar/internal/reads/locks"
	"github.com/rowcast/rowcast/sidecar/internal/repair/audit"
	"github.com/rowcast/rowcast/sidecar/internal/repair/conflicts"
	"github.com/rowcast/rowcast/sidecar/internal/repair/purge"
)

// Options configure a node. Replication waits for Validate and OnApplied, so
// they are quick, and call neither the Node nor its database.
type Options struct {
	Config config.Config
	// Logger defaults to slog.Default.
	Logger *slog.Logger

	// Validate may refuse a row from another node before it is stored. The row is
	// then parked with the error as its reason, and offered again now and then.
	Validate func(Change) error
	// OnApplied is told of other nodes' changes to one table, after their commit.
	OnApplied func([]Change)
	// OnProgress is told several times a second how far a long copy has come, and
	// once with done set. If it is nil, progress goes to the log.
	OnProgress func(p api.Progress, done bool)
}

// Node is a running node. It is safe for concurrent use.
type Node struct {
	opts      Options
	core      *core.Core
	endpoint  *transport.Endpoint
	http      net.Listener // nil if the API is off
	web       *web.Server
	counters  *metrics.Counters
	peers     *peers.Peers
	roster    *members.Roster
	settings  *settings.Settings
	windows   *pauses.Windows
	lags      *progress.LagTracker
	waiter    *progress.Waiter
	freshness *freshness.Service
	locks     *locks.Service
	caches    *tablecache.Service
	tunnels   *tunnel.Service
	auditor   *audit.Auditor
	ids       *ids.Strider
	jobs      *schedule.Scheduler
	latency   *latency.Map
	queries   *queries.Service

	stop      context.CancelFunc
	workers   sync.WaitGroup
	reloading sync.Mutex
}

// Start starts a node, and returns once capture is installed. While the database
// is down it keeps trying, until ctx ends. The node then runs until Close.
func Start(ctx context.Context, o Options) (n *Node, err error) {
	o.Config, err = o.Config.Resolve()
	if err != nil {
		return nil, err
	}
	if o.Logger == nil {
		o.Logger = slog.Default()
	}
	// The ports come first, so that one in use leaves the database as it was.
	n = &Node{opts: o}
	if err := n.listen(); err != nil {
		return nil, err
	}
	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	n.stop = stop
	n.assemble()
	failed := make(chan error, 1)
	n.workers.Go(func() { failed <- n.core.Run(running) })
	if n.http != nil {
		n.workers.Go(func() { n.web.Serve(running, n.http) })
	}
	select {
	case <-n.core.Opened():
		err = n.roster.Register(ctx)
	case err = <-failed:
	case <-ctx.Done():
		err = errors.Join(ctx.Err(), n.core.Err())
	}
	if err != nil {
		n.Close()
		return nil, err
	}
	n.announce(ctx)
	n.startServices(running)
	return n, nil
}

func (n *Node) listen() (err error) {
	cfg := n.opts.Config
	n.endpoint, err = transport.Listen(cfg.Listen, transport.Options{Secrets: cfg.Secret.Reveal(), PacketBytes: cfg.Protocol.PacketBytes, Logger: n.opts.Logger})
	if errors.Is(err, syscall.EADDRINUSE) {
		return fmt.Errorf("%w with --listen", err)
	} else if err != nil || cfg.HTTP == config.Off {
		return err
	}
	n.http, err = web.Listen(cfg, n.opts.Logger)
	if err != nil {
		n.endpoint.Close()
	}
	return err
}

// assemble makes the node's services, and gives them their routes.
func (n *Node) assemble() {
	n.counters = metrics.NewCounters()
	n.core = core.New(n.coreOptions())
	n.web = web.New(n.opts.Logger, n.opts.Config.HTTPToken.Reveal()...)
	n.jobs = schedule.New(n.core, n.opts.Logger)
	n.settings = settings.New(n.core)
	n.roster = members.New(n.core, n.endpoint.Addr().(*net.TCPAddr))
	n.windows = pauses.New(n.core, n.roster)
	n.latency = latency.New(n.core)
	n.peers = peers.New(n.core, n.endpoint, n.roster, n.latency.Coarse)
	n.queries = queries.New(n.core, n.web)
	n.tunnels = tunnel.New(n.core, n.roster)
	n.lags = progress.NewLagTracker(n.core, n.roster)
	n.waiter = progress.NewWaiter(n.core, n.peers, n.lags, n.tunnels.Check)
	n.ids = ids.New(n.core)
	n.auditor = audit.New(n.core, n.waiter.AwaitLinks)
	n.freshness = freshness.New(n.core, n.peers.Unmet)
	n.locks = locks.New(n.core, n.freshness, n.peers.Unmet)
	n.caches = tablecache.New(n.core, n.freshness, n.roster, n.latency, n.auditor.Recovering, n.tunnels.Feeders)
	freshness.AnswerRefreshes(n.core, n.caches)
	progress.AnswerWaits(n.core, n.peers, n.auditor, n.caches)

	n.auditor.Routes(n.web)
	n.jobs.Add(n.auditor.Job())
	n.jobs.Add(purge.Job(n.core))
	n.serveStatus()
	n.serveReads()
	n.serveCluster()
	n.serveMonitoring()
	conflicts.Routes(n.web, n.core)
	web.JSON(n.web, "POST /v1/wait", func(r *http.Request) (api.Waited, error) {
		timeout, err := web.Duration(r, "timeout", time.Minute)
		if err != nil {
			return api.Waited{}, err
		}
		ctx, cancel := context.WithTimeout(r.Context(), timeout)
		defer cancel()
		return n.Wait(ctx)
	})
}

// startServices starts what needs the database to have been opened.
func (n *Node) startServices(ctx context.Context) {
	n.workers.Go(func() { n.roster.Run(ctx) })
	n.workers.Go(func() { n.lags.Run(ctx) })
	n.workers.Go(func() { n.settings.Run(ctx) })
	n.workers.Go(func() { n.windows.Run(ctx) })
	n.workers.Go(func() { n.peers.Run(ctx) })
	n.workers.Go(func() { n.latency.Run(ctx) })
	n.workers.Go(func() { n.queries.Run(ctx) })
	n.workers.Go(func() { n.jobs.Run(ctx) })
	n.workers.Go(func() { n.auditor.Run(ctx) })
	n.workers.Go(func() { n.reportProgress(ctx) })
	n.workers.Go(func() { n.freshness.Run(ctx) })
	n.workers.Go(func() { n.locks.Run(ctx) })
	n.workers.Go(func() { n.caches.Run(ctx) })
	n.workers.Go(func() { n.tunnels.Run(ctx) })
	ranges := ids.NewRanges(n.core)
	ranges.Begin(ctx)
	n.workers.Go(func() { ranges.Run(ctx) })
	n.ids.Begin(ctx)
	n.workers.Go(func() { n.ids.Run(ctx) })
}

// announce logs where the node listens, and what it replicates.
func (n *Node) announce(ctx context.Context) {
	log := n.opts.Logger
	log.Info("listening", "peers", n.PeerAddress(), "http", n.HTTPAddress())
	_ = n.core.Peek(ctx, func(s *core.Session) { // a failure is logged where it happens
		log.Info("replicating", "node", s.Store().Name(), "db", n.opts.Config.RedactedDB(), "tables", len(s.UserTables()))
		for _, skipped := range s.Store().Schema().Skipped() {
			log.Warn("a table does not replicate: "+skipped.Reason, "table", skipped.Table)
		}
	})
}

// PeerAddress is the HOST:PORT on which the node listens for peers.
func (n *Node) PeerAddress() string { return n.endpoint.Addr().String() }

// HTTPAddress is the HOST:PORT of the node's API, or config.Off.
func (n *Node) HTTPAddress() string {
	if n.http == nil {
		return config.Off
	}
	return n.http.Addr().String()
}

// Wait returns once this node and every member that it can reach hold the writes
// that each had committed when Wait was called.
func (n *Node) Wait(ctx context.Context) (api.Waited, error) { return n.waiter.Wait(ctx) }

// Close stops the node. Capture stays in the database, so writes made meanwhile
// replicate once a node runs on it again.
func (n *Node) Close() error {
	n.roster.Leave()
	n.stop()
	n.workers.Wait()
	return n.endpoint.Close()
}
