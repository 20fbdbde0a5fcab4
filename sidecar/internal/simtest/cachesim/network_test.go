package cachesim

import (
	"bytes"
	"context"
	"io"
	"net"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// edge is two nodes that are set to be neighbours. sim.mu guards what changes.
type edge struct {
	sim   *sim
	nodes [2]*node
	delay time.Duration
	// cutAt is since when all that is sent has been lost, or zero.
	cutAt  time.Time
	latest *conn
}

// conn is one end of a connection.
type conn struct {
	edge     *edge
	node     *node
	peer     *conn
	arriving chan arrival
	closed   context.Context
	close    context.CancelFunc
	// stuck says that it has lost a packet, and so carries no more.
	stuck bool
}

// arrival is a packet on its way, or with none the end of the connection.
type arrival struct {
	at     time.Time
	packet []byte
}

func (s *sim) connect(a, b *node) {
	e := &edge{sim: s, nodes: [2]*node{a, b}, delay: time.Duration(1+s.dice.IntN(pick(s.dice, 3, 60))) * time.Millisecond}
	s.edges = append(s.edges, e)
	s.tracef("%s-%s takes %s", a.name, b.name, e.delay)
	s.workers.Go(func() {
		for ; s.ctx.Err() == nil; time.Sleep(250 * time.Millisecond) {
			e.dial()
		}
	})
}

// dial returns when the first node's end of the connection has ended.
func (e *edge) dial() {
	var a, b *sidecar
	cut := false
	e.sim.locked(func() { a, b, cut = e.nodes[0].sidecar, e.nodes[1].sidecar, !e.cutAt.IsZero() })
	if a == nil || b == nil || cut {
		return
	}
	var ends [2]*conn
	for i := range ends {
		ends[i] = &conn{edge: e, node: e.nodes[i], arriving: make(chan arrival, 256)}
		ends[i].closed, ends[i].close = context.WithCancel(context.Background())
	}
	ends[0].peer, ends[1].peer = ends[1], ends[0]
	e.sim.locked(func() { e.latest = ends[0] })
	e.sim.workers.Go(func() { _ = b.core.Serve(b.ctx, ends[1], core.Dial{}) })
	_ = a.core.Serve(a.ctx, ends[0], core.Dial{Address: e.nodes[1].name})
}

// The answers that a run may lose, by something that only they have.
var answers = map[string][]byte{"lost answer to a write": []byte(`"became"`), "lost answer to a fetch": []byte(`{"rows":["`), "lost news": []byte(`{"keys":["`)}

func (c *conn) Send(packets [][]byte) error {
	s := c.edge.sim
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, packet := range packets {
		if mark := answers[s.toLose]; mark != nil && bytes.Contains(packet, mark) && !c.stuck {
			s.tracef("%s from %s", s.toLose, c.node.name)
			s.counts[s.toLose]++
			s.toLose = ""
			c.peer.close()
			c.close()
			return net.ErrClosed
		}
		if bytes.Contains(packet, []byte("tunnel.carry")) {
			s.counts["tunnelled packet"]++
		}
		c.transmit(slices.Clone(packet))
	}
	return nil
}

func (c *conn) transmit(packet []byte) {
	c.stuck = c.stuck || !c.edge.cutAt.IsZero() || len(c.peer.arriving) == cap(c.peer.arriving)
	if !c.stuck {
		c.peer.arriving <- arrival{time.Now().Add(c.edge.delay), packet}
	}
}

func (c *conn) Receive() ([]byte, error) {
	select {
	case <-c.closed.Done():
		return nil, net.ErrClosed
	case a := <-c.arriving:
		time.Sleep(time.Until(a.at))
		if a.packet == nil {
			return nil, io.EOF
		}
		return a.packet, nil
	}
}

func (c *conn) Close() error {
	c.edge.sim.mu.Lock()
	defer c.edge.sim.mu.Unlock()
	c.close()
	c.transmit(nil)
	return nil
}

func (c *conn) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)} }
func (c *conn) PacketBytesMax() int  { return 65535 }
func (c *conn) Reliable() bool       { return true }
