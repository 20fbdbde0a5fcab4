package sim

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/rowcast/rowcast/scsp"
	"github.com/rowcast/rowcast/sidecar/internal/engine/replica"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// This file is the simulated network: connections between nodes, and the loss, delay and repetition of
// their packets.

// edge is two nodes that are set to be neighbours. The first dials.
type edge struct {
	sim    *sim
	nodes  [2]*node
	config scsp.Config
	// cut says, for each node, that what it sends is lost.
	cut     [2]bool
	dialed  *end // the first node's end of the latest connection
	dialing bool
}

// end is one node's end of one connection.
type end struct {
	edge *edge
	side int
	peer *end
	wire *wire.Link
	link *replica.Link // nil until the neighbour answers
	// stirred says that the wire has had input since it was last drained. deadline is when it must be
	// drained even without input.
	stirred  bool
	deadline time.Duration
	// lastArrival is when the latest packet arrives, which keeps a reliable connection in order. A
	// reliable connection that has lost a packet is stuck, and carries no more.
	lastArrival   time.Duration
	stuck, closed bool
	hungUp        bool // the other end has closed
}

func (s *sim) connect(a, b *node) {
	e := &edge{sim: s, nodes: [2]*node{a, b}, config: scsp.Config{Reliable: true, PacketBytesMax: 65535}}
	if s.dice.oneIn(s.plan.lossyLinks) {
		e.config = scsp.Config{}
	}
	s.edges = append(s.edges, e)
	e.redial()
}

func (e *edge) String() string { return fmt.Sprintf("%v-%v", e.nodes[0], e.nodes[1]) }

func (e *edge) gone() bool { return e.nodes[0].gone || e.nodes[1].gone }

func (e *edge) met() bool {
	sound := func(e *end) bool { return !e.closed && !e.stuck && e.link != nil && e.link.Met() }
	return e.dialed != nil && sound(e.dialed) && sound(e.dialed.peer)
}

func (e *edge) redial() {
	if s := e.sim; !e.dialing {
		e.dialing = true
		s.at(s.now+s.dice.pause(200*time.Millisecond), e.dial)
	}
}

// handshakeTimeout ends a connection on which the neighbour never answers.
const handshakeTimeout = 10 * time.Second

func (e *edge) dial() {
	s := e.sim
	e.dialing = false
	if e.nodes[0].replica == nil || e.nodes[1].replica == nil || e.cut != [2]bool{} || e.dialed != nil && !e.dialed.closed {
		return
	}
	var ends [2]end
	for side, n := range e.nodes {
		link, err := wire.NewLink(e.config, n.id, s.dice.Uint32())
		s.must(err)
		ends[side] = end{edge: e, side: side, peer: &ends[1-side], wire: link, stirred: true}
		n.ends = append(n.ends, &ends[side])
		n.wake(s.now)
		s.at(s.now+handshakeTimeout, func() {
			if ends[side].link == nil {
				ends[side].hangUp()
			}
		})
	}
	e.dialed = &ends[0]
}

func (e *end) node() *node { return e.edge.nodes[e.side] }

func (e *end) hangUp() {
	if !e.closed {
		e.hungUp = true
		e.node().wake(e.edge.sim.now)
	}
}

// close closes this end. The other end learns of it only over a reliable connection that still works.
func (e *end) close() {
	if e.closed {
		return
	}
	s := e.edge.sim
	e.closed = true
	if e.edge.config.Reliable && !e.stuck && !e.edge.cut[e.side] {
		s.at(max(s.now, e.lastArrival)+s.plan.latency, e.peer.hangUp)
	}
	e.edge.redial()
}

// drain does what the wire asks, and reports whether the replica was told anything.
func (e *end) drain() (told bool) {
	s, n := e.edge.sim, e.node()
	if e.closed || !e.stirred && !e.hungUp && s.now < e.deadline {
		n.wake(e.deadline)
		return false
	}
	work := e.wire.Drain(s.now)
	e.stirred, e.deadline = false, work.Deadline
	for _, packet := range work.Packets {
		e.transmit(packet)
	}
	if work.Up && work.Err == nil {
		e.link = n.replica.Up(e.wire.Peer(), replica.Transport{SCSP: e.edge.config, Send: e.send, Close: e.dropped})
	}
	for _, m := range work.Messages {
		if s.opts.Tamper != nil {
			s.opts.Tamper(&m)
		}
		if e.link != nil {
			n.replica.Receive(e.link, m)
		}
	}
	if work.Err != nil || e.hungUp {
		s.tracef("%v loses %v: %v", n, e.peer.node(), work.Err)
		s.counts["resend"] += int64(e.wire.Counters().Resends)
		e.close()
		if e.link != nil {
			n.replica.Down(e.link)
		}
		return true
	}
	n.wake(e.deadline)
	return work.Up || len(work.Messages) > 0
}

// dropped is told why a replica ended a link. Unless the run has lossy links, any reason but
// ErrPurgeCheckVoid fails it.
func (e *end) dropped(reason error) {
	s := e.edge.sim
	s.tracef("%v drops %v: %v", e.node(), e.peer.node(), reason)
	if reason != replica.ErrPurgeCheckVoid && s.plan.lossyLinks == 0 {
		s.failf("%v dropped %v: %w", e.node(), e.peer.node(), reason)
	}
	e.close()
}

func (e *end) send(m wire.Envelope) {
	s := e.edge.sim
	s.lastMessage, e.stirred = s.now, true
	s.counts["message"]++
	if batch, ok := m.Body.(*wire.Batch); ok {
		s.counts["batch"]++
		for _, d := range batch.Cut.Deltas {
			if slices.ContainsFunc(d.Advance, version.Dot.IsPiece) {
				s.counts["cut in pieces"]++
			}
		}
	}
	if s.opts.Trace != nil {
		s.tracef("%v>%v %s", e.node(), e.peer.node(), describeMessage(m.Body))
	}
	e.wire.Send(m)
}

func describeMessage(body wire.Body) string {
	switch body := body.(type) {
	case *wire.Batch:
		return fmt.Sprintf("Batch transfer=%t piece=%t %s", body.Transfer, body.Piece, describeCut(body.Cut))
	case *wire.Catalog:
		return fmt.Sprintf("Catalog %d have %v", body.Version, body.Have)
	case *wire.Progress:
		return fmt.Sprintf("Progress %v", *body)
	case *wire.ComparisonPacket:
		return "ComparisonPacket"
	}
	text, _ := json.Marshal(body) // the link does the same
	return fmt.Sprintf("%T %s", body, text)
}

func (e *end) transmit(packet []byte) {
	s, reliable := e.edge.sim, e.edge.config.Reliable
	s.counts["bytes"] += int64(len(packet))
	_, _ = s.hash.Write(binary.AppendVarint(nil, int64(s.now))) // a hash cannot fail
	_, _ = s.hash.Write(packet)
	if e.edge.cut[e.side] || e.stuck {
		e.stuck = reliable
		return
	}
	copies := 1
	switch {
	case reliable || !s.faulty:
	case s.dice.oneIn(s.plan.loss):
		copies = 0
		s.counts["lost packet"]++
	case s.dice.oneIn(s.plan.repeat):
		copies = 2
		s.counts["repeated packet"]++
	}
	for range copies {
		at := s.now + s.plan.latency
		if s.faulty {
			at += s.dice.pause(8 * s.plan.latency)
		}
		if reliable {
			at = max(at, e.lastArrival)
		}
		e.lastArrival = at
		s.at(at, func() {
			if to := e.peer; !to.closed {
				to.stirred = true
				to.wire.Receive(s.now, slices.Clone(packet))
				to.node().wake(s.now)
			}
		})
	}
}
