package peers

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/rowcast/rowcast/scsp/transport"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/discovery"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/queue"
)

const (
	redialMin = 50 * time.Millisecond
	// RedialSoon is the longest wait while a peer has only just gone. After
	// redialPatience it grows to redialLate.
	RedialSoon     = 1500 * time.Millisecond
	redialPatience = 5 * time.Minute
	redialLate     = 15 * time.Second
)

// want is something to keep connected: an address from a source, or a member.
type want struct {
	addresses []string // tried in turn
	source    string
	// member is the key of the only node to accept there. Whoever else has taken
	// its address may belong to another cluster.
	member string
	// reachable says that there is a path to the member already, and peer is its ID.
	reachable bool
	peer      wire.NodeID
	// gone says that the member is not expected back soon.
	gone bool
}

func (w want) named() bool { return w.source != "" && w.source != discovery.LAN }

// dialer keeps one want connected. Peers.mu guards what changes.
type dialer struct {
	want
	Target
	up       bool
	failures int       // in a row
	tried    time.Time // when the last attempt that is over began
	// answered is the key of the member that answered last, and met says that one has been in the registry.
	answered string
	met      bool

	stop context.CancelCauseFunc
	kick chan struct{}
}

func (p *Peers) snapshot(d *dialer) dialer {
	p.mu.Lock()
	defer p.mu.Unlock()
	return *d
}

func (p *Peers) keep(ctx context.Context, d *dialer) {
	if address := p.snapshot(d).Address; strings.HasPrefix(address, "udp://") {
		p.core.Logger.Warn(udpWarning, "address", address)
	}
	var logged string
	delay, lost := redialMin, time.Now()
	for p.awaitNeed(ctx, d) {
		began := time.Now()
		linked, err := p.attempt(ctx, d)
		now := p.snapshot(d)
		if errors.Is(err, core.ErrSelf) && now.member == "" || ctx.Err() != nil {
			return
		}
		if linked && time.Since(began) > RedialSoon {
			delay, lost, logged = redialMin, time.Now(), ""
		} else if !linked && cause(err) != logged {
			level := slog.LevelDebug // the roster reports members that are missing
			logged = cause(err)
			if now.named() {
				level = slog.LevelWarn
			}
			p.core.Logger.Log(ctx, level, "cannot reach a peer; rowcast will keep trying", "address", now.Address, "error", err)
		}
		if now.gone || now.source == discovery.LAN && errors.Is(err, transport.ErrWrongSecret) {
			delay = redialLate
		}
		select {
		case <-ctx.Done():
		case <-d.kick:
		case <-time.After(delay/2 + rand.N(delay/2)):
		}
		delay = min(2*delay, redialLate)
		if time.Since(lost) < redialPatience {
			delay = min(delay, RedialSoon)
		}
	}
}

// cause gives the last part of an error's text. The earlier parts name a port that differs for
// each attempt, which would make one lasting failure look like many.
func cause(err error) string {
	text := err.Error()
	return text[strings.LastIndex(text, ":")+1:]
}

// awaitNeed waits until the database is open and there is no link to the node
// that is wanted, as there is if that node has dialled this one.
func (p *Peers) awaitNeed(ctx context.Context, d *dialer) bool {
	for ctx.Err() == nil {
		changed, now := p.core.Changed(), p.snapshot(d)
		if p.core.Err() == nil && !p.core.Mesh.Linked(now.Peer) && !p.core.Mesh.Linked(now.peer) {
			return true
		}
		select {
		case <-ctx.Done():
		case <-changed:
		case <-d.kick:
		}
	}
	return false
}

// attempt dials once, and returns when that has failed or the link has ended.
func (p *Peers) attempt(ctx context.Context, d *dialer) (linked bool, err error) {
	began, w := time.Now(), p.snapshot(d)
	address := w.addresses[w.failures%len(w.addresses)]
	conn, err := p.endpoint.Dial(ctx, address)
	if err == nil {
		err = p.core.Serve(ctx, conn, core.Dial{Address: address, Accept: func(id wire.NodeID, g *wire.Greeting) error {
			if w.member != "" && w.member != members.Key(g.Name, g.Database) {
				return fmt.Errorf("another node, %q, has that address now", g.Name)
			}
			p.mu.Lock()
			defer p.mu.Unlock()
			linked, d.up, d.failures, d.Target = true, true, 0, Target{Address: address, Peer: id, Name: g.Name}
			d.answered = members.Key(g.Name, g.Database)
			return nil
		}})
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	d.up, d.Address, d.Err, d.tried = false, address, err, began
	if !linked {
		d.failures++
		if d.reachable {
			queue.Signal(p.changed)
		}
	}
	return linked, err
}
