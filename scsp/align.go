package scsp

import (
	"errors"
	"time"

	"github.com/rowcast/rowcast/scsp/internal/packet"
)

// alignment belongs to the Cache Alignment FSM (2.2).
type alignment struct {
	master   bool
	ourTurn  bool // we owe the neighbour a CA
	sentAll  bool // our last CA had O=0
	heardAll bool // and so had theirs

	last   []byte // our last CA, kept for resending
	sentAt time.Duration
	resent bool
	repeat bool // slave: the master repeated itself, so we must too
	timer  resendTimer

	summaries queue[packet.Record] // ours, not sent yet
	pageOwed  bool
	lastPage  bool
}

const openingFlags = packet.FlagMaster | packet.FlagInit | packet.FlagMore

var errOutOfStep = errors.New("scsp: the neighbour's cache alignment started again or fell out of step")

// Summarize answers Work.NeedSummaries, at any later time, with the next page of our cache.
// The page may have any size. If more is set, the session asks again when it runs low.
func (s *Session) Summarize(page []Summary, more bool) {
	a := &s.alignment
	if !a.pageOwed {
		return
	}
	a.pageOwed, a.lastPage = false, !more
	s.pushSummaries(&a.summaries, page)
}

// pushSummaries queues the caller's summaries. One that cannot be sent ends the adjacency,
// because an alignment without it would be false.
func (s *Session) pushSummaries(q *queue[packet.Record], summaries []Summary) {
	for _, summary := range summaries {
		if err := summary.validate(); err != nil {
			s.suspend(err)
			return
		}
		q.push(summary.wire())
	}
}

// negotiate enters Master/Slave Negotiation (2.2.1).
func (s *Session) negotiate() {
	s.state = Negotiating
	s.caSequence++
	s.alignment = alignment{master: s.cfg.ID > s.hello.peer, ourTurn: true}
}

func (s *Session) receiveCA(p *packet.Packet) error {
	a := &s.alignment
	if s.state == Negotiating {
		s.receiveNegotiation(p)
		return nil
	}
	opening := p.Flags&packet.FlagInit != 0
	rolesAgree := (p.Flags&packet.FlagMaster != 0) != a.master
	ahead := int32(p.CASequence - s.caSequence)
	expected := s.state == Summarizing && !a.ourTurn && rolesAgree && !opening
	switch {
	case expected && (a.master && ahead == 0 || !a.master && ahead == 1):
		s.acceptCA(p)
	case !a.master && rolesAgree && ahead == 0:
		a.repeat = !a.ourTurn
	case a.master && rolesAgree && !opening && ahead < 0:
		// The slave has repeated an answer that we already have, so there is nothing to do.
	case s.hello.extended && (opening || ahead < 0):
		// The network delayed this packet. It cannot be a new start, because a neighbour with
		// the extension starts again only in a new epoch.
	case s.hello.extended:
		s.abort(errOutOfStep)
		return errOutOfStep
	default:
		s.endAdjacency(errOutOfStep)
		s.negotiate()
		s.receiveNegotiation(p)
	}
	return nil
}

func (s *Session) receiveNegotiation(p *packet.Packet) {
	a := &s.alignment
	if a.master {
		if p.Flags&(packet.FlagMaster|packet.FlagInit) != 0 || p.CASequence != s.caSequence {
			return
		}
	} else if p.Flags&openingFlags != openingFlags || len(p.Records) > 0 {
		return
	}
	s.state, s.work.Up = Summarizing, true
	s.acceptCA(p)
}

// acceptCA processes the CA that the lock step was waiting for (2.2.2.1).
func (s *Session) acceptCA(p *packet.Packet) {
	a := &s.alignment
	for _, w := range p.Records {
		s.work.Summaries = append(s.work.Summaries, summaryOf(w))
	}
	a.heardAll = p.Flags&packet.FlagMore == 0
	a.ourTurn, a.repeat = true, false
	s.caSequence = p.CASequence
	if !a.master {
		return
	}
	s.caSequence++
	if !a.resent && a.last != nil {
		a.timer.measure(s.now - a.sentAt)
	}
	if a.sentAll && a.heardAll {
		s.state, a.ourTurn = Updating, false
	}
}

func (s *Session) driveAlignment() {
	a := &s.alignment
	switch {
	case a.ourTurn && s.state == Negotiating:
		p := s.newPacket(packet.CA, extension{})
		p.Flags = openingFlags
		s.sendCA(&p)
	case a.ourTurn && s.readyToSummarize():
		s.sendSummaries()
	case a.repeat:
		a.repeat = false
		s.resend(a.last)
	}
	if s.awaitsCA() && s.due(s.caResendAt()) {
		a.sentAt, a.resent = s.now, true
		a.timer.backOff()
		s.resend(a.last)
		s.wakeAt(s.caResendAt())
	}
	if s.state == Summarizing && !a.lastPage && !a.pageOwed && s.summariesRunLow() {
		a.pageOwed, s.work.NeedSummaries = true, true
	}
}

// awaitsCA reports whether our last CA needs a resend timer.
func (s *Session) awaitsCA() bool {
	a := &s.alignment
	lossless := s.cfg.Reliable && s.hello.extended
	return s.state == Negotiating || s.state == Summarizing && a.master && !a.ourTurn && !lossless
}

func (s *Session) caResendAt() time.Duration {
	if !s.hello.extended {
		return s.alignment.sentAt + s.cfg.Timers.CAResend
	}
	return s.alignment.sentAt + s.alignment.timer.wait(s.cfg.Timers.CAResend)
}

// summariesRunLow reports whether the queued summaries would leave room in a packet.
func (s *Session) summariesRunLow() bool {
	room := s.cfg.PacketBytesMax
	for i := 0; i < len(s.alignment.summaries) && room > 0; i++ {
		room -= s.alignment.summaries[i].Size()
	}
	return room > 0
}

// readyToSummarize reports whether our next CA may go. The two sides take turns, so holding
// ours back also stops the neighbour's summaries, which keeps the request list from growing
// without bound. A neighbour without the extension answers no CSUS until the summaries end, so
// waiting for room in the list would never end there.
func (s *Session) readyToSummarize() bool {
	a := &s.alignment
	listFull := s.hello.extended && len(s.requests.list) > s.cfg.RequestListMax
	return (len(a.summaries) > 0 || a.lastPage) && !s.solicitOwed() && !listFull
}

func (s *Session) sendSummaries() {
	a := &s.alignment
	p := s.newPacket(packet.CA, extension{})
	s.fill(&p, &a.summaries)
	a.sentAll = a.lastPage && len(a.summaries) == 0
	if !a.sentAll {
		p.Flags |= packet.FlagMore
	}
	if a.master {
		p.Flags |= packet.FlagMaster
	} else if a.sentAll && a.heardAll {
		s.state = Updating
	}
	s.sendCA(&p)
}

func (s *Session) sendCA(p *packet.Packet) {
	a := &s.alignment
	p.CASequence = s.caSequence
	a.last, a.sentAt, a.resent, a.ourTurn = p.Append(nil), s.now, false, false
	s.send(a.last)
}
