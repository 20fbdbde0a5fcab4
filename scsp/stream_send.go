package scsp

import (
	"errors"
	"math/bits"
	"time"

	"github.com/rowcast/rowcast/scsp/internal/packet"
)

const (
	// streamSpan is how far a packet's number may run ahead of the first unacknowledged one.
	streamSpan = 2048
	// fragmentBytesMin keeps a fragment worth its header.
	fragmentBytesMin = 64
	// probePackets is how many are resent on a timeout. Their answer shows what else is lost.
	probePackets = 2
)

// streamSender numbers the CSU Requests and CSUSs of an adjacency and sees that each arrives.
type streamSender struct {
	first     uint64          // the number of held[0]
	held      queue[*segment] // from the first unacknowledged packet on
	heldBytes int
	inFlight  queue[*segment] // in order of last transmission; may hold acknowledged ones
	flying    int             // how many of those are unacknowledged
	lost      queue[*segment]

	transmissions uint64
	latestAcked   uint64 // the latest transmission known to have arrived
	quietSince    time.Duration
	timeouts      int // in a row
	timer         resendTimer
	congestion    congestion
}

// segment is one numbered packet.
type segment struct {
	encoded      []byte // nil once it cannot be needed again
	bytes        int
	transmission uint64
	sentAt       time.Duration

	resent, flying, acked bool
}

var errAckedUnsent = errors.New("scsp: the neighbour acknowledged a packet that was never sent")

func (t *streamSender) next() uint64 { return t.first + uint64(len(t.held)) }

// oldest returns the unacknowledged segment whose last transmission is the earliest, or nil.
func (t *streamSender) oldest() *segment {
	for ; len(t.inFlight) > 0; t.inFlight.pop() {
		if g := t.inFlight[0]; g.flying {
			return g
		}
	}
	return nil
}

// ground removes the oldest segment from those in flight and returns it, so that it no longer
// counts against the send window.
func (t *streamSender) ground() *segment {
	g := t.inFlight.pop()
	g.flying = false
	t.flying--
	return g
}

func (s *Session) receiveStreamAck(p *packet.Packet, x extension) error {
	t := &s.sender
	if x.number > t.next() {
		return errAckedUnsent
	}
	for t.first < x.number {
		g := t.held.pop()
		t.first++
		t.heldBytes -= g.bytes
		t.ack(s.now, g)
	}
	for i, set := range x.early {
		for ; set != 0; set &= set - 1 {
			number := x.number + 1 + uint64(8*i+bits.TrailingZeros8(set))
			if t.first <= number && number < t.next() {
				t.ack(s.now, t.held[number-t.first])
			}
		}
	}
	s.counters.RTT = t.timer.smoothed
	for _, w := range p.Records {
		s.work.Summaries = append(s.work.Summaries, summaryOf(w))
	}
	return nil
}

func (t *streamSender) ack(now time.Duration, g *segment) {
	if g.acked {
		return
	}
	if g.flying {
		t.flying--
	}
	g.acked, g.flying, g.encoded = true, false, nil
	t.quietSince, t.timeouts = now, 0
	t.congestion.acked++
	rtt := now - g.sentAt
	if !g.resent {
		t.timer.measure(rtt)
		t.congestion.measure(rtt)
	} else if rtt < t.congestion.rttMin {
		// No answer comes this quickly, so it must be for an earlier transmission of the
		// packet. It says nothing of the packets that were sent since.
		return
	}
	t.latestAcked = max(t.latestAcked, g.transmission)
}

func (s *Session) driveStream() error {
	t := &s.sender
	s.sendStreamAcks()
	if !s.cfg.Reliable {
		if err := s.resendStream(); err != nil {
			return err
		}
	}
	for s.hasStreamWork() && s.streamHasRoom() {
		encoded, err := s.nextStreamPacket()
		if err != nil {
			return err
		}
		g := &segment{bytes: len(encoded)}
		t.held.push(g)
		t.heldBytes += g.bytes
		if !s.cfg.Reliable {
			g.encoded = encoded
		}
		t.launch(s.now, g)
		s.send(encoded)
	}
	if g := t.oldest(); g != nil && !s.cfg.Reliable {
		s.wakeAt(max(s.timeoutAt(g), s.now))
	}
	return nil
}

func (t *streamSender) launch(now time.Duration, g *segment) {
	t.transmissions++
	g.transmission, g.sentAt, g.flying = t.transmissions, now, true
	t.flying++
	t.inFlight.push(g)
}

func (s *Session) timeoutAt(oldest *segment) time.Duration {
	return max(oldest.sentAt, s.sender.quietSince) + s.sender.timer.wait(s.cfg.Timers.CSUResend)
}

// resendStream resends what later acknowledgements, or a silence, show to be lost.
func (s *Session) resendStream() error {
	t := &s.sender
	for g := t.oldest(); g != nil && g.transmission < t.latestAcked; g = t.oldest() {
		if !s.due(g.sentAt + t.timer.reorderWait()) {
			break
		}
		t.lost.push(t.ground())
		t.congestion.lost++
		t.congestion.roundLost = true
	}
	if t.latestAcked > t.congestion.roundEnd {
		t.congestion.endRound(t.transmissions)
	}
	if g := t.oldest(); g != nil && s.timeoutAt(g) <= s.now {
		if t.timeouts == s.cfg.Timers.CSUResendMax {
			return errUnacknowledged(t.timeouts)
		}
		t.timeouts++
		if t.timeouts > 1 {
			t.congestion.cut()
		}
		t.quietSince = s.now
		t.timer.backOff()
		for range min(probePackets, t.flying) {
			t.oldest()
			s.resendSegment(t.ground())
		}
	}
	for len(t.lost) > 0 && s.windowOpen() {
		if g := t.lost.pop(); !g.acked {
			s.resendSegment(g)
		}
	}
	return nil
}

func (s *Session) resendSegment(g *segment) {
	g.resent = true
	s.sender.launch(s.now, g)
	s.resend(g.encoded)
}

// windowOpen reports whether congestion control allows another packet, and notes if not.
func (s *Session) windowOpen() bool {
	c := &s.sender.congestion
	open := s.cfg.Reliable || s.sender.flying < c.window()
	c.filled = c.filled || !open
	return open
}

func (s *Session) streamHasRoom() bool {
	t := &s.sender
	fits := t.heldBytes+s.cfg.PacketBytesMax <= s.cfg.WindowBytesMax
	return fits && len(t.held) < streamSpan && s.windowOpen()
}

func (s *Session) mayAsk() bool { return len(s.requests.missing) == 0 && len(s.requests.list) > 0 }

// hasStreamWork reports whether a numbered packet is ready to be sent. As in the RFC, flooded
// records wait until the summaries have been exchanged. The exception is when an answer to a
// CSUS is queued behind them: alignment needs that answer, and records must stay in order, so
// those ahead of it go too.
func (s *Session) hasStreamWork() bool {
	return s.mayAsk() || s.outbox.answers > 0 || len(s.outbox.records) > 0 && s.state >= Updating
}

// nextStreamPacket encodes a CSUS if one is due, and otherwise a CSU Request.
func (s *Session) nextStreamPacket() ([]byte, error) {
	x := extension{number: s.sender.next()}
	if s.mayAsk() {
		return s.nextCSUS(x), nil
	}
	o := &s.outbox
	answers := o.records[0].Solicited
	if answers {
		x.flags = flagAnswer
	}
	p := s.newPacket(packet.CSURequest, x)
	room := s.cfg.PacketBytesMax - p.Size()
	for len(o.records) > 0 && o.records[0].Solicited == answers {
		r := o.records[0]
		if err := r.validate(s.cfg.RecordBytesMax); err != nil {
			return nil, err // sending what follows would leave a gap
		}
		dataRoom := room - (r.size() - len(r.Data))
		if len(p.Records) == 0 {
			dataRoom = max(dataRoom, 1)
		} else if dataRoom < min(len(r.Data), fragmentBytesMin) {
			break
		}
		if len(r.Data) > dataRoom {
			p.Records = append(p.Records, o.popFragment(dataRoom).wire())
			x.restBytes = uint32(len(r.Data) - dataRoom)
			p.Extensions = s.newPacket(packet.CSURequest, x).Extensions
			break
		}
		p.Records = append(p.Records, o.pop().wire())
		room -= r.size()
	}
	return p.Append(nil), nil
}
