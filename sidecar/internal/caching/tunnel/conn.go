package tunnel

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/queue"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// askCarry passes a batch from neighbour to neighbour, and each answers once the next has.
// Only one batch is on its way in each direction, which keeps the packets in order.
const askCarry rpc.Method[batch, struct{}] = "tunnel.carry"

// batch is some packets of one tunnel.
type batch struct {
	Tunnel uint64 `json:"tunnel"`
	// Path starts with the sender.
	Path path `json:"path"`
	// Open is set only in the first batch. It names the caches on the way, for the log.
	Open    string   `json:"open,omitempty"`
	Packets [][]byte `json:"packets,omitempty"`
	Close   bool     `json:"close,omitempty"`
}

const (
	packetBytesMax = 65535
	// batchPackets keeps a batch within 1 MiB, so that the link's Hellos do not wait long
	// behind one.
	batchPackets = 16
	// closeTime bounds the call that tells the other end that a tunnel has ended.
	closeTime = time.Second
)

var (
	errEnded   = errors.New("the tunnel has ended")
	errBlocked = errors.New("a link on the tunnel's way is down or paused")
)

// conn is one end of a tunnel, as a transport.Conn.
type conn struct {
	mesh     *rpc.Mesh
	id       uint64
	path     path
	through  address
	received chan []byte
	ctx      context.Context
	end      context.CancelCauseFunc
}

type address string

func (address) Network() string  { return "tunnel" }
func (a address) String() string { return "through " + string(a) }

func (c *conn) RemoteAddr() net.Addr { return c.through }
func (c *conn) PacketBytesMax() int  { return packetBytesMax }
func (c *conn) Reliable() bool       { return true }

func (c *conn) Close() error {
	c.end(net.ErrClosed)
	return nil
}

func (c *conn) send(ctx context.Context, l batch) error {
	l.Tunnel, l.Path = c.id, c.path
	_, err := askCarry.Call(ctx, c.mesh, c.path[1], l)
	return err
}

func (c *conn) Send(packets [][]byte) error {
	for some := range slices.Chunk(packets, batchPackets) {
		if err := c.send(c.ctx, batch{Packets: some}); err != nil {
			return err
		}
	}
	return nil
}

func (c *conn) Receive() ([]byte, error) {
	select {
	case packet := <-c.received:
		return packet, nil
	case <-c.ctx.Done():
		return nil, context.Cause(c.ctx)
	}
}

// start runs one end of a tunnel, unless the service has stopped. The end that opens the
// tunnel first sends a batch with Open set.
func (sv *Service) start(id uint64, way path, through string, opens bool) *conn {
	c := &conn{mesh: sv.core.Mesh, id: id, path: way, through: address(through), received: make(chan []byte, batchPackets)}
	c.ctx, c.end = context.WithCancelCause(sv.ctx)
	sv.mu.Lock()
	defer sv.mu.Unlock()
	if c.ctx.Err() != nil {
		return c
	}
	sv.conns[id] = c
	sv.workers.Go(func() {
		if !opens || c.send(c.ctx, batch{Open: through}) == nil {
			_ = sv.core.ServeTunnel(c.ctx, c) // the core logs the end of a link
		}
		c.Close()
		sv.mu.Lock()
		delete(sv.conns, id)
		sv.mu.Unlock()
		queue.Signal(sv.reviewNow)
		ctx, cancel := context.WithTimeout(sv.ctx, closeTime)
		defer cancel()
		_ = c.send(ctx, batch{Close: true}) // failing that, the other end misses its Hellos
	})
	return c
}

// carry forwards a batch, or takes one that is for this node.
func (sv *Service) carry(ctx context.Context, from rpc.Node, l batch) (done struct{}, err error) {
	here := slices.Index(l.Path, sv.core.Mesh.Self().ID)
	if here < 1 || len(l.Path) < 3 || l.Path[here-1] != from.ID {
		return done, errEnded
	} else if here == len(l.Path)-1 {
		return done, sv.take(ctx, l)
	}
	next, open := l.Path[here+1], false
	if err := sv.core.Peek(ctx, func(s *core.Session) { open = carriesRows(s, from.ID) && carriesRows(s, next) }); err != nil {
		return done, err
	} else if !open && !l.Close {
		return done, errBlocked
	}
	return askCarry.Call(ctx, sv.core.Mesh, next, l)
}

// carriesRows reports whether the user's rows may cross the link to a neighbour.
func carriesRows(s *core.Session, id wire.NodeID) bool {
	return slices.ContainsFunc(s.Peers(), func(p *core.Peer) bool { return p.ID == id && !p.Tunnelled && p.Link.Met() && !p.Link.Paused() })
}

func (sv *Service) take(ctx context.Context, l batch) error {
	sv.mu.Lock()
	c := sv.conns[l.Tunnel]
	sv.mu.Unlock()
	switch {
	case c == nil && l.Open != "":
		slices.Reverse(l.Path)
		c = sv.start(l.Tunnel, l.Path, l.Open, false)
	case c == nil:
		return errEnded
	case l.Close:
		c.end(io.EOF)
	}
	for _, packet := range l.Packets {
		select {
		case c.received <- packet:
		case <-c.ctx.Done():
			return errEnded
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
