package scsp

import (
	"cmp"
	"fmt"
	"time"

	"github.com/rowcast/rowcast/scsp/internal/packet"
)

// unackedRecords is the retransmit queue of Cache State Update (2.3) as the RFC has it,
// for a neighbour without the extension. It holds only the newest instance of an entry.
type unackedRecords struct {
	byEntry map[entry]*unackedRecord
	byTime  queue[*unackedRecord] // may still hold records that byEntry has let go
	bytes   int
}

type unackedRecord struct {
	Record
	sentAt  time.Duration
	resends int
}

func (u *unackedRecords) add(r *unackedRecord) {
	if u.byEntry == nil {
		u.byEntry = make(map[entry]*unackedRecord)
	}
	u.remove(r.entry())
	u.byEntry[r.entry()] = r
	u.byTime.push(r)
	u.bytes += r.size()
}

func (u *unackedRecords) remove(e entry) {
	if r := u.byEntry[e]; r != nil {
		u.bytes -= r.size()
		r.Data = nil
		delete(u.byEntry, e)
	}
}

// oldest returns the record that has waited longest, or nil.
func (u *unackedRecords) oldest() *unackedRecord {
	for ; len(u.byTime) > 0; u.byTime.pop() {
		if r := u.byTime[0]; u.byEntry[r.entry()] == r {
			return r
		}
	}
	return nil
}

func (s *Session) receivePlain(p *packet.Packet) {
	if p.Type == packet.CSUS {
		s.receiveCSUS(p.Records)
		return
	}
	for _, w := range p.Records {
		if p.Type == packet.CSURequest {
			s.receivePlainRecord(recordOf(w))
		} else {
			s.receivePlainAck(summaryOf(w))
		}
	}
}

func (s *Session) receivePlainRecord(r Record) {
	if ours := s.unacked.byEntry[r.entry()]; ours != nil && ours.Sequence == r.Sequence && !r.Null && !ours.Solicited {
		s.unacked.remove(r.entry()) // the implicit acknowledgement
	}
	if asked, ok := s.requests.missing[r.entry()]; ok && (r.Null || r.Sequence >= asked) {
		delete(s.requests.missing, r.entry())
		r.Solicited = true
	}
	s.work.Records = append(s.work.Records, r)
	if !s.callerAcks {
		s.acknowledge(r, r.Sequence)
	}
}

func (s *Session) receivePlainAck(theirs Summary) {
	ours := s.unacked.byEntry[theirs.entry()]
	if ours == nil || theirs.Sequence < ours.Sequence {
		return
	}
	s.unacked.remove(theirs.entry())
	if theirs.Sequence > ours.Sequence {
		s.work.Summaries = append(s.work.Summaries, theirs)
	}
}

// acknowledge lists a received record in the next CSU Reply, with the sequence that we hold.
// The extension acknowledges whole packets, so there it lists only what we hold newer.
func (s *Session) acknowledge(r Record, held int32) {
	if !s.hello.extended || held > r.Sequence {
		w := r.Summary.wire()
		w.Null, w.Sequence = r.Null, held
		s.replies.push(w)
	}
}

func (s *Session) drivePlain() error {
	s.sendAll(packet.CSUReply, s.replies, s.send)
	s.replies = nil
	s.solicitPlain()
	s.floodPlain()
	if s.unacked.oldest() == nil || s.cfg.Reliable {
		return nil
	}
	return s.resendPlain()
}

func (s *Session) sendAll(t packet.Type, records queue[packet.Record], send func([]byte)) {
	for len(records) > 0 {
		p := s.newPacket(t, extension{})
		s.fill(&p, &records)
		send(p.Append(nil))
	}
}

func (s *Session) solicitPlain() {
	r, wait := &s.requests, s.cfg.Timers.CSUSResend
	switch {
	case len(r.missing) > 0 && s.due(r.askedAt+wait):
		r.withdraw()
		s.resend(s.nextCSUS(extension{}))
	case len(r.missing) == 0 && len(r.list) > 0:
		s.send(s.nextCSUS(extension{}))
	default:
		return
	}
	s.wakeAt(s.now + wait)
}

func (s *Session) floodPlain() {
	empty := s.newPacket(packet.CSURequest, extension{})
	room := s.cfg.PacketBytesMax - empty.Size()
	var records queue[packet.Record]
	for len(s.outbox.records) > 0 && s.unacked.bytes < s.cfg.WindowBytesMax {
		r := s.outbox.pop()
		if err := r.Summary.validate(); err != nil {
			s.work.Err = cmp.Or(s.work.Err, err)
			continue
		}
		if r.size() > room && len(r.Data) > 0 {
			s.work.Err = cmp.Or(s.work.Err, fmt.Errorf(
				"scsp: record %q of %d bytes was not sent, as the neighbour takes no fragments; raise PacketBytesMax",
				r.Key, len(r.Data)))
			if !r.Solicited {
				continue
			}
			// A Null record ends the neighbour's request. With no answer at all, it would ask
			// for this entry for ever.
			r.Null, r.Data = true, nil
		}
		if queued := s.unacked.byEntry[r.entry()]; queued == nil || queued.Sequence <= r.Sequence {
			s.unacked.add(&unackedRecord{Record: r, sentAt: s.now})
		}
		records.push(r.wire())
	}
	s.sendAll(packet.CSURequest, records, s.send)
}

func (s *Session) resendPlain() error {
	var records queue[packet.Record]
	for r := s.unacked.oldest(); s.due(r.sentAt + s.cfg.Timers.CSUResend); r = s.unacked.oldest() {
		if r.resends == s.cfg.Timers.CSUResendMax {
			return errUnacknowledged(r.resends)
		}
		r.resends++
		r.sentAt = s.now
		s.unacked.byTime.push(s.unacked.byTime.pop())
		records.push(r.wire())
	}
	s.sendAll(packet.CSURequest, records, s.resend)
	return nil
}

func errUnacknowledged(resends int) error {
	return fmt.Errorf("scsp: the neighbour acknowledged none of %d resends", resends)
}
