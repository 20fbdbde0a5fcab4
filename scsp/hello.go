package scsp

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/rowcast/rowcast/scsp/internal/packet"
)

// helloRetryFirst is the first wait between Hellos while there is no adjacency. It doubles up
// to HelloInterval, so that a neighbour which starts a moment later is met at once.
const helloRetryFirst = 20 * time.Millisecond

// helloState belongs to the Hello FSM (2.1).
type helloState struct {
	epoch  epoch // ours; it moves on whenever we leave Bidirectional
	sendAt time.Duration
	retry  time.Duration

	peer      ID
	peerEpoch epoch // zero without the extension
	extended  bool
	heardAt   time.Duration
	deadTime  time.Duration
}

// ErrOwnID is Receive's answer to a Hello from our own ID, as on a link that leads back to us.
var ErrOwnID = errors.New("scsp: a neighbour has our ID; give every server an ID of its own")

var errPeerLeft = errors.New("scsp: the neighbour restarted or gave up the adjacency")

func (s *Session) receiveHello(p *packet.Packet, x extension) error {
	h, sender := &s.hello, ID(p.Sender)
	if sender == s.cfg.ID {
		return ErrOwnID
	}
	if sender.isBroadcast() {
		return fmt.Errorf("scsp: a neighbour calls itself %q; give every server an ID of its own", sender)
	}
	listsUs := ID(p.Receiver) == s.cfg.ID || slices.Contains(p.MoreReceivers, string(s.cfg.ID))
	extended, answer := x.version > 0, !listsUs
	if extended {
		if s.isStaleHello(sender, x) {
			// We answer all the same. If the Hello was in fact from a neighbour that has just
			// restarted, our answer tells it our epoch, and its next Hello will be accepted.
			h.sendAt = s.now
			return errStale
		}
		s.avoidUsedEpoch(x)
		listsUs = listsUs && x.to == h.epoch
		answer = !listsUs || x.flags&flagBidirectional == 0
	} else {
		x = extension{}
	}
	if s.state >= Negotiating && (sender != h.peer || x.from != h.peerEpoch || !listsUs) {
		s.abort(errPeerLeft)
		// The abort has moved us to a new epoch, so a Hello that named the old one no longer
		// shows that the neighbour has heard us.
		listsUs = listsUs && !extended
	}

	h.peer, h.peerEpoch, h.extended, h.heardAt = sender, x.from, extended, s.now
	h.deadTime = time.Duration(max(p.HelloInterval, 1)) * time.Duration(max(p.DeadFactor, 1)) * time.Second
	if x.deadMillis > 0 {
		h.deadTime = time.Duration(x.deadMillis) * time.Millisecond
	}
	if s.state < Negotiating {
		s.state, answer = Unidirectional, true
		if listsUs {
			s.negotiate()
		}
	}
	if answer {
		h.sendAt = s.now
	}
	return nil
}

// isStaleHello reports whether a Hello may have been overtaken by what we have heard since.
// Such a Hello must not end an adjacency.
func (s *Session) isStaleHello(sender ID, x extension) bool {
	h := &s.hello
	if !h.extended || s.state < Unidirectional {
		return false
	}
	if sender == h.peer && x.from.sameSession(h.peerEpoch) && x.from != h.peerEpoch {
		return x.from < h.peerEpoch
	}
	return s.state >= Negotiating && x.to != h.epoch
}

// avoidUsedEpoch handles a restart with the same seed, after which our epochs repeat those of
// the earlier session. If the neighbour names an epoch that it can only know from then, we
// move past it. Otherwise packets of the old adjacency could pass for those of the new one.
func (s *Session) avoidUsedEpoch(x extension) {
	h := &s.hello
	adjacentWithoutUs := x.to == h.epoch && x.flags&flagBidirectional != 0 && x.from != h.peerEpoch
	if s.state < Negotiating && x.to.sameSession(h.epoch) && (x.to > h.epoch || adjacentWithoutUs) {
		h.epoch = x.to + 1
	}
}

// abort is the RFC's abnormal event: back to Waiting, and tell the neighbour at once.
func (s *Session) abort(why error) {
	if s.state >= Negotiating {
		s.endAdjacency(why)
	}
	s.state = Waiting
	h := &s.hello
	h.epoch++
	h.peerEpoch, h.sendAt, h.retry = 0, s.now, 0
}

// suspend takes the link down for one HelloInterval.
func (s *Session) suspend(why error) {
	s.abort(why)
	s.state = Down
	s.hello.sendAt = s.now + s.cfg.Timers.HelloInterval
}

func (s *Session) driveHello() {
	h := &s.hello
	if s.state >= Unidirectional && s.due(h.heardAt+h.deadTime) {
		s.abort(fmt.Errorf("scsp: heard nothing from the neighbour for %v", h.deadTime))
	}
	if !s.due(h.sendAt) {
		return
	}
	s.state = max(s.state, Waiting)
	s.sendHello()
	wait := s.cfg.Timers.HelloInterval
	if s.state < Negotiating {
		h.retry = min(max(2*h.retry, helloRetryFirst), wait)
		wait = h.retry
	}
	h.sendAt = s.now + wait
	s.wakeAt(h.sendAt)
}

func (s *Session) sendHello() {
	t := s.cfg.Timers
	x := extension{deadMillis: uint32(min(t.HelloInterval.Milliseconds()*int64(t.DeadFactor), math.MaxUint32))}
	if s.state >= Negotiating {
		x.flags = flagBidirectional
	}
	p := s.newPacket(packet.Hello, x)
	p.HelloInterval = uint16((t.HelloInterval + time.Second - 1) / time.Second)
	p.DeadFactor = uint16(t.DeadFactor)
	if s.state == Waiting {
		p.Receiver = ""
	}
	s.send(p.Append(nil))
}
