package core

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/rowcast/rowcast/scsp"
	"github.com/rowcast/rowcast/scsp/transport"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/replica"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/queue"
)

// Peer is a connection to a neighbour. Its own goroutines keep Hellos and
// acknowledgements going, however long the database takes.
type Peer struct {
	ID wire.NodeID
	// Address is the one that was dialled, or else the remote one.
	Address  string
	Dialled  bool
	Reliable bool
	// Tunnelled says that the link's packets travel in calls, through other nodes. Calls are
	// never routed over such a link, since it depends on them.
	Tunnelled bool
	// Link is the replica's end, for use inside Core.Do.
	Link *replica.Link

	dial    Dial
	session *Session
	conn    transport.Conn
	config  scsp.Config
	ctx     context.Context
	end     context.CancelCauseFunc

	// outbox has messages that wait for the protocol, and packets has its output that waits
	// for the connection. Neither has a limit of its own: the protocol's windows bound them.
	outbox  *queue.Queue[wire.Envelope]
	packets *queue.Queue[[]byte]

	mu       sync.Mutex
	name     string
	counters scsp.Counters
}

// Peers lists the connections whose neighbour has answered. The caller must not change or keep
// the slice.
func (s *Session) Peers() []*Peer { return s.peers }

// Name is the neighbour's, once it has greeted.
func (p *Peer) Name() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.name
}

// Counters are those of the link's SCSP session.
func (p *Peer) Counters() scsp.Counters {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.counters
}

// Close ends the connection.
func (p *Peer) Close(reason error) { p.end(reason) }

// Reasons for which a connection ends.
var (
	ErrDuplicate = errors.New("the two nodes have another link")
	ErrSpare     = errors.New("the link is no longer wanted")
	ErrSelf      = errors.New("the address is this node's own")
	ErrNoAnswer  = errors.New("the other end does not answer Hellos")
	errClosed    = errors.New("the other end closed the connection")
)

// AnswerTimeout is how long the two ends of a new connection have to hear each other's Hellos.
const AnswerTimeout = 15 * time.Second

// Serve runs a connection until it or the session ends, or ctx does, and says why it ended.
// dial is zero if the other end dialled.
func (c *Core) Serve(ctx context.Context, conn transport.Conn, dial Dial) error {
	return c.servePeer(ctx, &Peer{Address: dial.Address, Dialled: dial.Address != "", dial: dial, conn: conn})
}

// ServeTunnel is Serve for a connection whose packets travel in calls. It is closed if the two
// nodes get a direct link.
func (c *Core) ServeTunnel(ctx context.Context, conn transport.Conn) error {
	return c.servePeer(ctx, &Peer{Tunnelled: true, conn: conn})
}

func (c *Core) servePeer(ctx context.Context, p *Peer) error {
	conn := p.conn
	defer conn.Close()
	s, err := c.current()
	if err != nil {
		return err
	} else if !s.addWorker() {
		return ErrUnavailable
	}
	defer s.workers.Done()
	p.Reliable, p.session, p.config = conn.Reliable(), s, sessionConfig(c.Config().Protocol, conn)
	if !p.Dialled {
		p.Address = conn.RemoteAddr().String()
	}
	p.outbox, p.packets = queue.NewQueue[wire.Envelope](), queue.NewQueue[[]byte]()
	p.ctx, p.end = context.WithCancelCause(s.ctx)
	defer context.AfterFunc(ctx, func() { p.end(context.Cause(ctx)) })()

	received := make(chan []byte, 64)
	var workers sync.WaitGroup
	workers.Go(func() { p.end(p.read(received)) })
	workers.Go(func() { p.end(p.write()) })
	p.end(p.runProtocol(received))
	conn.Close()
	workers.Wait()
	err = context.Cause(p.ctx)
	if p.ID != 0 {
		if !p.Tunnelled {
			c.Mesh.Detach(p.ID, p)
		}
		s.post(func() { s.down(p, err) })
		c.update(func() { c.neighbours = slices.DeleteFunc(c.neighbours, func(other *Peer) bool { return other == p }) })
	} else if err == wire.ErrPlain && !p.Dialled {
		c.Logger.Warn("refused a caller", "address", p.Address, "cause", err)
	}
	return err
}

func sessionConfig(p config.Protocol, conn transport.Conn) scsp.Config {
	return scsp.Config{
		Timers: scsp.Timers{
			HelloInterval: p.HelloInterval, DeadFactor: p.DeadFactor, HopCount: p.HopCount,
			CAResend: p.CAResend, CSUSResend: p.CSUSResend, CSUResend: p.CSUResend, CSUResendMax: p.CSUResendMax,
		},
		PacketBytesMax: conn.PacketBytesMax(), Reliable: conn.Reliable(), WindowBytesMax: p.WindowBytes,
	}
}

func (p *Peer) read(received chan<- []byte) error {
	for {
		packet, err := p.conn.Receive()
		if errors.Is(err, io.EOF) {
			return errClosed
		} else if err != nil {
			return err
		}
		select {
		case received <- packet:
		case <-p.ctx.Done():
			return nil
		}
	}
}

func (p *Peer) write() error {
	for {
		select {
		case <-p.ctx.Done():
			return nil
		case <-p.packets.Ready():
			if err := p.conn.Send(p.packets.Take()); err != nil {
				return err
			}
		}
	}
}

// runProtocol runs the link's state machine. It feeds in packets and outgoing messages, and
// passes on the packets and messages that come out.
func (p *Peer) runProtocol(received <-chan []byte) error {
	s := p.session
	link, err := wire.NewLink(p.config, s.ID, rand.Uint32())
	if err != nil {
		return fmt.Errorf("start the protocol: %w", err)
	}
	timer, answerBy := time.NewTimer(0), s.Now()+AnswerTimeout
	defer timer.Stop()
	for {
		select {
		case <-p.ctx.Done():
			return nil
		case <-timer.C:
		case packet := <-received:
			link.Receive(s.Now(), packet)
		case <-p.outbox.Ready():
			for _, m := range p.outbox.Take() {
				link.Send(m)
			}
		}
		for range len(received) {
			link.Receive(s.Now(), <-received)
		}
		work := link.Drain(s.Now())
		p.packets.Put(work.Packets...)
		if work.Err != nil {
			return work.Err
		}
		if work.Up {
			p.ID = link.Peer()
			s.post(func() { s.up(p) })
			if !p.Tunnelled {
				s.core.Mesh.Attach(p.ID, p)
			}
		} else if p.Dialled && link.Looped() {
			return ErrSelf
		} else if p.ID == 0 && link.Mirror() {
			return p.serveMirror(received)
		} else if p.ID == 0 && s.Now() > answerBy {
			return ErrNoAnswer
		}
		p.deliver(work.Messages)
		p.mu.Lock()
		p.counters = link.Counters()
		p.mu.Unlock()
		timer.Reset(work.Deadline - s.Now())
	}
}

func (p *Peer) deliver(messages []wire.Envelope) {
	s := p.session
	messages = slices.DeleteFunc(messages, func(m wire.Envelope) bool {
		switch body := m.Body.(type) {
		case *wire.RPC:
			s.core.Mesh.Receive(s.ctx, p.ID, body.Data)
			return true
		case *wire.Catalog:
			if p.ctx.Err() == nil && !p.Tunnelled && !slices.Contains(s.core.Neighbours(), p) {
				s.core.update(func() { s.core.neighbours = append(s.core.neighbours, p) })
			}
		case *wire.Greeting:
			if p.dial.Accept != nil {
				if err := p.dial.Accept(p.ID, body); err != nil {
					p.end(err)
					return true
				}
			}
			p.mu.Lock()
			p.name = body.Name
			p.mu.Unlock()
			s.core.Logger.Info("linked to a peer", "peer", body.Name, "address", p.Address)
			s.core.update(func() {})
		}
		return false
	})
	if len(messages) > 0 && p.ID != 0 && p.ctx.Err() == nil {
		s.post(func() {
			for _, m := range messages {
				s.replica.Receive(p.Link, m)
			}
		})
	}
}

// SendMessage implements rpc.Neighbour.
func (p *Peer) SendMessage(data []byte) { p.outbox.Put(wire.Envelope{Body: &wire.RPC{Data: data}}) }

func (s *Session) up(p *Peer) {
	// If two nodes have dialled each other, only the one with the greater ID closes a link, or
	// they might close both. It closes the older one, which the other end may have given up.
	for _, other := range s.peers {
		switch {
		case other.ID != p.ID:
		case p.Tunnelled && !other.Tunnelled:
			p.end(ErrDuplicate)
		case s.ID > p.ID || other.Tunnelled && !p.Tunnelled:
			other.end(ErrDuplicate)
		}
	}
	s.peers = append(s.peers, p)
	p.Link = s.replica.Up(p.ID, replica.Transport{SCSP: p.config, Send: func(m wire.Envelope) { p.outbox.Put(m) }, Close: p.end})
}

func (s *Session) down(p *Peer, reason error) {
	s.core.ending(s)
	s.replica.Down(p.Link)
	s.peers = slices.DeleteFunc(s.peers, func(other *Peer) bool { return other == p })
	if !errors.Is(reason, context.Canceled) && reason != ErrSpare && !slices.ContainsFunc(s.peers, func(other *Peer) bool { return other.ID == p.ID }) {
		s.core.Logger.Warn("lost the link to a peer", "peer", p.Name(), "address", p.Address, "cause", reason)
	}
}

// Dial is what Serve knows of a connection that this node made.
type Dial struct {
	Address string
	// Accept may refuse whoever has answered, before any table is named to it.
	Accept func(wire.NodeID, *wire.Greeting) error
}

// Neighbours lists the direct connections on which both ends have accepted each other. It
// leaves out tunnels, and does not wait for the database.
func (c *Core) Neighbours() []*Peer {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.neighbours)
}
