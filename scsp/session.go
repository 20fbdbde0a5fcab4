package scsp

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/rowcast/rowcast/scsp/internal/packet"
)

// Session runs the protocol with one neighbour. It is not safe for concurrent use.
//
// With the extension, the records of one adjacency arrive exactly once and in the order given
// to Flood and Answer. If the adjacency ends, a prefix of them has arrived, and both sides see
// Down before any later record. With a plain RFC neighbour, records may repeat or overtake
// each other, and each must fit a packet.
type Session struct {
	cfg      Config
	state    State
	now      time.Duration
	work     Work // gathered for the next Drain
	counters Counters

	hello      helloState
	caSequence uint32
	announced  bool // the caller has seen Up, and no Down since
	callerAcks bool // a Server chooses the summaries in CSU Replies

	outbox outbox
	adjacency
}

// adjacency is everything that is forgotten when one ends.
type adjacency struct {
	alignment alignment
	requests  requests
	sender    streamSender   // with the extension
	receiver  streamReceiver // with the extension
	unacked   unackedRecords // without it
	replies   queue[packet.Record]
}

// Reasons for dropping a packet.
var (
	errNotAdjacent = errors.New("scsp: packet arrived before its adjacency was ready")
	errStale       = errors.New("scsp: packet belongs to an earlier adjacency")
	errMisdirected = errors.New("scsp: packet is from or for another server")
)

// NewSession returns a session whose link is up. Its first Drain sends a Hello.
func NewSession(cfg Config) (*Session, error) {
	cfg = cfg.withDefaults()
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	return newSession(cfg), nil
}

func newSession(cfg Config) *Session {
	return &Session{
		cfg:        cfg,
		state:      Waiting,
		hello:      helloState{epoch: epoch(cfg.Seed)<<32 | 1},
		caSequence: cfg.Seed - 1,
	}
}

// Peer returns the ID of the neighbour last heard, or "" before the first.
func (s *Session) Peer() ID { return s.hello.peer }

// State returns how far the session has come.
func (s *Session) State() State { return s.state }

// Extended reports whether the neighbour last heard shares the extension.
func (s *Session) Extended() bool { return s.hello.extended }

// Counters returns the session's counters.
func (s *Session) Counters() Counters { return s.counters }

// Backlog returns how many bytes are queued or unacknowledged. Flood and Answer never refuse
// for lack of room, so a caller bounds memory by pausing while Backlog is high.
func (s *Session) Backlog() int { return s.outbox.bytes + s.sender.heldBytes + s.unacked.bytes }

// Receive takes one packet from the neighbour. The session may keep and alias it.
// An error means that the packet was dropped and counted; the session stays usable.
func (s *Session) Receive(now time.Duration, encoded []byte) error {
	s.now = now
	err := s.receive(encoded)
	if err != nil {
		s.counters.Drops++
	}
	return err
}

func (s *Session) receive(encoded []byte) error {
	p, err := packet.Decode(encoded)
	if err != nil {
		return err
	}
	if p.ProtocolID != s.cfg.ProtocolID || p.GroupID != s.cfg.GroupID {
		return fmt.Errorf("scsp: packet is for protocol %d, group %d; this is protocol %d, group %d",
			p.ProtocolID, p.GroupID, s.cfg.ProtocolID, s.cfg.GroupID)
	}
	traffic := s.counters.traffic(p.Type)
	traffic.ReceivedPackets++
	traffic.ReceivedBytes += uint64(len(encoded))

	var x extension
	if !s.cfg.Plain {
		x, err = extensionOf(&p)
		if err != nil {
			return err
		}
	}
	if p.Type == packet.Hello && s.state != Down {
		return s.receiveHello(&p, x)
	}
	if err := s.admit(&p, x); err != nil {
		return err
	}
	switch {
	case p.Type == packet.CA:
		return s.receiveCA(&p)
	case s.hello.extended && s.state >= Summarizing:
		return s.receiveStream(&p, x, len(encoded))
	case s.state >= Updating:
		s.receivePlain(&p)
		return nil
	}
	return errNotAdjacent
}

// admit checks that a packet other than a Hello belongs to the present adjacency.
func (s *Session) admit(p *packet.Packet, x extension) error {
	if s.state < Negotiating {
		return errNotAdjacent
	}
	isCSU := p.Type == packet.CSURequest || p.Type == packet.CSUReply
	toAll := isCSU && p.Receiver != "" && ID(p.Receiver).isBroadcast()
	if ID(p.Sender) != s.hello.peer || ID(p.Receiver) != s.cfg.ID && !toAll {
		return errMisdirected
	}
	if x.from != s.hello.peerEpoch || s.hello.extended && (x.to != s.hello.epoch || x.version != formatVersion) {
		return errStale
	}
	if s.hello.extended {
		s.hello.heardAt = s.now // Hellos may be stuck behind bulk data
	}
	return nil
}

// Drain runs the timers that are due and returns the work that has gathered.
func (s *Session) Drain(now time.Duration) Work {
	s.now = now
	s.work.Deadline = now + s.cfg.Timers.HelloInterval
	s.driveHello()
	if s.state >= Negotiating {
		s.driveAlignment()
	}
	if s.state >= Summarizing {
		s.driveRecords()
	}
	if s.state == Updating && s.requests.settled() && !s.solicitOwed() {
		s.state, s.work.Aligned = Aligned, true
		s.counters.Alignments++
	}
	if len(s.work.Summaries) > 0 {
		s.requests.callsOwed++
	}
	s.announced = s.state >= Summarizing
	work := s.work
	s.work = Work{}
	return work
}

func (s *Session) driveRecords() {
	var err error
	if s.hello.extended {
		err = s.driveStream()
	} else if s.state >= Updating {
		err = s.drivePlain()
	}
	if err != nil {
		s.abort(err)
		s.driveHello()
	}
}

// endAdjacency forgets the adjacency, and whatever it produced that the caller has not seen.
func (s *Session) endAdjacency(why error) {
	s.adjacency = adjacency{}
	s.work = Work{Down: s.work.Down || s.announced, Err: cmp.Or(s.work.Err, why), Deadline: s.work.Deadline}
	if s.announced {
		s.outbox = outbox{}
	}
	s.announced = false
}

// due reports whether a timer has run out, and otherwise asks for a Drain when it will.
func (s *Session) due(at time.Duration) bool {
	if at > s.now {
		s.wakeAt(at)
	}
	return at <= s.now
}

func (s *Session) wakeAt(at time.Duration) { s.work.Deadline = min(s.work.Deadline, at) }

// newPacket returns a packet for the neighbour, with x if the extension is in use.
func (s *Session) newPacket(t packet.Type, x extension) packet.Packet {
	p := packet.Packet{
		Type: t, ProtocolID: s.cfg.ProtocolID, GroupID: s.cfg.GroupID,
		Sender: string(s.cfg.ID), Receiver: string(s.hello.peer),
	}
	if s.hello.extended || t == packet.Hello && !s.cfg.Plain {
		x.from, x.to = s.hello.epoch, s.hello.peerEpoch
		p.Extensions = x.encode(t)
	}
	return p
}

// fill moves records from the head of q into p: as many as fit, and at least one.
func (s *Session) fill(p *packet.Packet, q *queue[packet.Record]) {
	room := s.cfg.PacketBytesMax - p.Size()
	for len(*q) > 0 {
		room -= (*q)[0].Size()
		if room < 0 && len(p.Records) > 0 {
			return
		}
		p.Records = append(p.Records, q.pop())
	}
}

func (s *Session) send(encoded []byte) {
	traffic := s.counters.traffic(packet.Type(encoded[1]))
	traffic.SentPackets++
	traffic.SentBytes += uint64(len(encoded))
	s.work.Packets = append(s.work.Packets, encoded)
}

func (s *Session) resend(encoded []byte) {
	s.counters.Resends++
	s.send(encoded)
}
