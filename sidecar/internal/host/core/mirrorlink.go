package core

import (
	"context"
	"errors"
	"time"

	"github.com/rowcast/rowcast/scsp"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

var (
	errMirrorDialled = errors.New("the other end is a mirror, not a rowcast node; let it dial this node instead")
	errNoMirrors     = errors.New("the other end is a mirror, and this node serves none")
)

// MirrorLink is a connection whose other end has turned out to be a mirror: an SCSP server
// that is not a rowcast node. The replica never hears of it. The core keeps reading and
// writing the connection, and leaves the protocol to Options.ServeMirror.
type MirrorLink struct {
	Core *Core
	// Address is the mirror's, and Self is this node's ID in the present session.
	Address string
	Self    wire.NodeID
	// Config has the timers and limits that apply to the connection.
	Config scsp.Config
	// Received yields the mirror's packets.
	Received <-chan []byte

	peer *Peer
}

func (p *Peer) serveMirror(received <-chan []byte) error {
	c := p.session.core
	if p.Dialled {
		return errMirrorDialled
	}
	if c.opts.ServeMirror == nil {
		return errNoMirrors
	}
	return c.opts.ServeMirror(&MirrorLink{Core: c, Address: p.Address, Self: p.session.ID, Config: p.config, Received: received, peer: p})
}

// Context ends with the connection or the session.
func (l *MirrorLink) Context() context.Context { return l.peer.ctx }

// Now is the clock of the protocol's timers.
func (l *MirrorLink) Now() time.Duration { return l.Core.Uptime() }

// Send queues packets for the mirror. It does not block.
func (l *MirrorLink) Send(packets ...[]byte) { l.peer.packets.Put(packets...) }

// Do is Core.Do, but only in the session that accepted the connection. A later session
// may have a restored database, to which nothing that was sent on this link applies.
func (l *MirrorLink) Do(ctx context.Context, f func(*Session) error) error {
	return l.peer.session.submit(&job{ctx: ctx, run: func(s *Session) (bool, error) { return true, f(s) }})
}
