// Package peers makes a node's connections: it takes calls, and keeps dialling
// the addresses that it is given.
package peers

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rowcast/rowcast/scsp/transport"
	"github.com/rowcast/rowcast/sidecar/internal/core"
	"github.com/rowcast/rowcast/sidecar/internal/wire"
)

const (
	redialMin = 50 * time.Millisecond
	// RedialSoon is the longest wait while a peer has only just gone. After
	// redialPatience it grows to redialLate.
	RedialSoon     = 1500 * time.Millisecond
	redialPatience = 5 * time.Minute
	redialLate     = 15 * time.Second
)

// Peers is safe for concurrent use.
type Peers struct {
	core     *core.Core
	endpoint *transport.Endpoint

	mu      sync.Mutex
	dialers map[string]*dialer
	changed chan struct{}
}

// dialer keeps one address connected. Peers.mu guards what changes.
type dialer struct {
	Target
	stop context.CancelFunc // nil until it runs
	kick chan struct{}
}

// Target is an address that the node dials, and how that stands.
type Target struct {
	Address string
	// Peer answered there last, and Err is why the last attempt or link ended.
	Peer wire.NodeID
	Name string
	Err  error
	// Tried is when the last attempt that is over began.
	Tried time.Time
}

// New returns the connections of a core, for Run to run.
func New(c *core.Core, endpoint *transport.Endpoint) *Peers {
	return &Peers{core: c, endpoint: endpoint, dialers: map[string]*dialer{}, changed: make(chan struct{}, 1)}
}

// Dial sets the addresses to keep connected, and hangs up on the others.
func (p *Peers) Dial(addresses []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for address, d := range p.dialers {
		if !slices.Contains(addresses, address) {
			if delete(p.dialers, address); d.stop != nil {
				d.stop()
			}
		}
	}
	for _, address := range addresses {
		if p.dialers[address] == nil {
			p.dialers[address] = &dialer{Target: Target{Address: address}, kick: make(chan struct{}, 1)}
		}
	}
	signal(p.changed)
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Targets lists the addresses that the node dials, but for its own.
func (p *Peers) Targets() (targets []Target) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, address := range slices.Sorted(maps.Keys(p.dialers)) {
		if d := p.dialers[address]; !errors.Is(d.Err, core.ErrSelf) {
			targets = append(targets, d.Target)
		}
	}
	return targets
}

// Kick cuts every back-off short.
func (p *Peers) Kick() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, d := range p.dialers {
		signal(d.kick)
	}
}

// Run connects until ctx ends.
func (p *Peers) Run(ctx context.Context) {
	var workers sync.WaitGroup
	defer workers.Wait()
	workers.Go(func() {
		for {
			conn, err := p.endpoint.Accept(ctx)
			if err != nil {
				return
			}
			workers.Go(func() { _ = p.core.Serve(ctx, conn, core.Dial{}) }) // the core logs the end of a link
		}
	})
	for {
		select {
		case <-ctx.Done():
			return
		case <-p.changed:
		}
		p.mu.Lock()
		for _, d := range p.dialers {
			if d.stop == nil {
				var dialCtx context.Context
				dialCtx, d.stop = context.WithCancel(ctx)
				workers.Go(func() { p.keep(dialCtx, d) })
			}
		}
		p.mu.Unlock()
	}
}

func (p *Peers) keep(ctx context.Context, d *dialer) {
	if strings.HasPrefix(d.Address, "udp://") {
		p.core.Logger.Warn("UDP links are authenticated but not encrypted: anyone on the path can read the rows", "address", d.Address)
	}
	var logged string
	delay, lost := redialMin, time.Now()
	for p.awaitNeed(ctx, d) {
		began := time.Now()
		linked, err := p.attempt(ctx, d)
		p.mu.Lock()
		d.Err, d.Tried = err, began
		p.mu.Unlock()
		if errors.Is(err, core.ErrSelf) || ctx.Err() != nil {
			return
		}
		if linked && time.Since(began) > RedialSoon {
			delay, lost, logged = redialMin, time.Now(), ""
		} else if !linked && cause(err) != logged {
			logged = cause(err)
			p.core.Logger.Warn("cannot reach a peer; rowcast will keep trying", "address", d.Address, "error", err)
		}
		select {
		case <-ctx.Done():
		case <-d.kick:
		case <-time.After(delay/2 + rand.N(delay/2)):
		}
		if delay = min(2*delay, redialLate); time.Since(lost) < redialPatience {
			delay = min(delay, RedialSoon)
		}
	}
}

// cause is the end of an error's text, which does not have the port of each attempt.
func cause(err error) string {
	text := err.Error()
	return text[strings.LastIndex(text, ":")+1:]
}

// awaitNeed waits until the database is open and there is no link to whoever
// answered at the address last, as there is if that node has dialled this one.
func (p *Peers) awaitNeed(ctx context.Context, d *dialer) bool {
	for ctx.Err() == nil {
		changed := p.core.Changed()
		if p.core.Err() == nil && !p.core.Mesh.Linked(d.Peer) {
			return true
		}
		select {
		case <-ctx.Done():
		case <-changed:
		}
	}
	return false
}

func (p *Peers) attempt(ctx context.Context, d *dialer) (linked bool, err error) {
	conn, err := p.endpoint.Dial(ctx, d.Address)
	if err != nil {
		return false, err
	}
	var peer *core.Peer
	err = p.core.Serve(ctx, conn, core.Dial{Address: d.Address, Up: func(up *core.Peer) {
		p.mu.Lock()
		defer p.mu.Unlock()
		peer, d.Peer, d.Err = up, up.ID, nil
	}})
	if peer != nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		d.Name = peer.Name()
	}
	return peer != nil, err
}
