// Package peers makes a node's connections: it takes calls, and dials the peers
// that are named, found, or chosen for the overlay.
package peers

import (
	"context"
	"errors"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/rowcast/rowcast/scsp/transport"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/discovery"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/queue"
)

// Estimator estimates the round trip between two nodes. The overlay chooses one of its links by it.
type Estimator func(a, b wire.NodeID) (estimate time.Duration, known bool)

// Peers makes and keeps a node's connections. It is safe for concurrent use.
type Peers struct {
	core     *core.Core
	endpoint *transport.Endpoint
	roster   *members.Roster
	latency  Estimator
	changed  chan struct{}

	mu      sync.Mutex
	dialers map[string]*dialer
	// unresolved are the names that stand for no address yet.
	unresolved []discovery.Source
	// dialled are the names, and their addresses, from which the dialers were last chosen.
	dialled []discovery.Source
}

// Target is an address that the node dials, and how that stands.
type Target struct {
	Address string
	// Peer answered there last, and Err is why the last attempt or link ended.
	Peer wire.NodeID
	Name string
	Err  error
}

// New returns the connections of a core, for Run to run.
func New(c *core.Core, endpoint *transport.Endpoint, roster *members.Roster, latency Estimator) *Peers {
	return &Peers{core: c, endpoint: endpoint, roster: roster, latency: latency, dialers: map[string]*dialer{}, changed: make(chan struct{}, 1)}
}

// Targets lists the named peers that the node dials, but for its own address. A
// name with several addresses has done its job once one answers.
func (p *Peers) Targets() (targets []Target) {
	p.mu.Lock()
	defer p.mu.Unlock()
	answered := map[string]bool{}
	for _, d := range p.dialers {
		answered[d.source] = answered[d.source] || p.core.Mesh.Linked(d.Peer)
	}
	for _, id := range slices.Sorted(maps.Keys(p.dialers)) {
		if d := p.dialers[id]; d.named() && !errors.Is(d.Err, core.ErrSelf) && (p.core.Mesh.Linked(d.Peer) || !answered[d.source]) {
			targets = append(targets, d.Target)
		}
	}
	for _, s := range p.unresolved {
		targets = append(targets, Target{Address: s.Name, Err: s.Err})
	}
	return targets
}

// Untried reports whether a node that is missing has yet to be dialled since a time.
func (p *Peers) Untried(since time.Time) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, d := range p.dialers {
		if !d.reachable && !errors.Is(d.Err, core.ErrSelf) && !p.core.Mesh.Linked(d.Peer) && d.tried.Before(since) {
			return true
		}
	}
	return slices.ContainsFunc(p.unresolved, func(s discovery.Source) bool { return s.Err == nil })
}

// Kick has every dialer that is waiting to try again do so at once.
func (p *Peers) Kick() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, d := range p.dialers {
		queue.Signal(d.kick)
	}
}

const udpWarning = "UDP links are authenticated but not encrypted: anyone on the path can read the rows"

// steerPause gathers the changes of a busy moment into one choice.
const steerPause = 100 * time.Millisecond

// Run connects until ctx ends.
func (p *Peers) Run(ctx context.Context) {
	var workers sync.WaitGroup
	defer workers.Wait()
	workers.Go(func() {
		for warned := false; ; {
			conn, err := p.endpoint.Accept(ctx)
			if err != nil {
				return
			}
			if !conn.Reliable() && !warned {
				warned = true
				p.core.Logger.Warn(udpWarning, "caller", conn.RemoteAddr())
			}
			workers.Go(func() { _ = p.core.Serve(ctx, conn, core.Dial{}) }) // the core logs the end of a link
		}
	})
	if p.core.Config().MDNS {
		stop, err := discovery.Announce(p.endpoint.Addr().(*net.TCPAddr))
		defer stop()
		if err != nil {
			p.core.Logger.Warn("other nodes cannot find this one by multicast DNS", "error", err)
		}
	}
	finder := discovery.New(func() { queue.Signal(p.changed) })
	defer finder.Wait()
	s := steering{Peers: p, resting: map[string]string{}, refused: map[wire.NodeID]time.Time{}}
	for ctx.Err() == nil {
		options, roster := p.core.Changed(), p.roster.Changed()
		sources := finder.Follow(ctx, p.names())
		wants, again := s.choose(sources)
		p.dial(ctx, &workers, sources, wants)
		p.noteMet()
		select {
		case <-ctx.Done():
		case <-time.After(steerPause):
		}
		select {
		case <-ctx.Done():
		case <-options:
		case <-roster:
		case <-p.changed:
		case <-time.After(again):
		}
	}
}

func (p *Peers) names() (names []string) {
	cfg := p.core.Config()
	for _, group := range cfg.ServerGroups() {
		names = append(names, group.Peers...)
	}
	if cfg.MDNS {
		names = append(names, discovery.LAN)
	}
	return names
}

// dial sets what to keep connected, and hangs up on the rest.
func (p *Peers) dial(ctx context.Context, workers *sync.WaitGroup, sources []discovery.Source, wants map[string]want) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dialled = sources
	for id, d := range p.dialers {
		if _, ok := wants[id]; !ok {
			d.stop(core.ErrSpare)
			delete(p.dialers, id)
		}
	}
	for id, w := range wants {
		d := p.dialers[id]
		if d == nil {
			ctx, stop := context.WithCancelCause(ctx)
			d = &dialer{Target: Target{Address: w.addresses[0]}, stop: stop, kick: make(chan struct{}, 1)}
			p.dialers[id] = d
			workers.Go(func() { p.keep(ctx, d) })
		} else if w.peer != d.peer || !slices.Equal(w.addresses, d.addresses) {
			d.failures = 0
			queue.Signal(d.kick)
		}
		d.want = w
	}
}
