package scsp

import (
	"errors"

	"github.com/rowcast/rowcast/scsp/internal/packet"
)

// streamReceiver puts the neighbour's numbered packets in order and joins fragments.
type streamReceiver struct {
	next       uint64 // the first number missing
	early      map[uint64]arrival
	earlyBytes int
	earlyEnd   uint64 // one past the highest number in early
	ackOwed    bool

	partial   Record // the fragments so far
	restBytes uint32 // what partial still lacks
}

// arrival is one numbered packet.
type arrival struct {
	kind      packet.Type
	records   []packet.Record
	answers   bool
	restBytes uint32
	bytes     int
}

var (
	errTooEarly    = errors.New("scsp: packet is too far ahead of one that is missing")
	errGap         = errors.New("scsp: a transport declared Reliable lost or reordered a packet")
	errBadFragment = errors.New("scsp: a fragment does not continue the record before it")
)

func (s *Session) receiveStream(p *packet.Packet, x extension, bytes int) error {
	if p.Type == packet.CSUReply {
		return s.receiveStreamAck(p, x)
	}
	r := &s.receiver
	r.ackOwed = true
	a := arrival{kind: p.Type, records: p.Records, answers: x.flags&flagAnswer != 0, restBytes: x.restBytes, bytes: bytes}
	switch {
	case x.number < r.next:
		return nil
	case x.number > r.next && s.cfg.Reliable:
		s.abort(errGap)
		return errGap
	case x.number > r.next:
		return r.hold(x.number, a, s.cfg.WindowBytesMax)
	}
	for ok := true; ok; {
		if err := s.deliver(a); err != nil {
			s.abort(err)
			return err
		}
		r.next++
		a, ok = r.early[r.next]
		delete(r.early, r.next)
		r.earlyBytes -= a.bytes
	}
	return nil
}

func (r *streamReceiver) hold(number uint64, a arrival, bytesMax int) error {
	if _, held := r.early[number]; held {
		return nil
	}
	if number-r.next >= streamSpan || r.earlyBytes+a.bytes > bytesMax {
		return errTooEarly
	}
	if r.early == nil {
		r.early = make(map[uint64]arrival)
	}
	r.early[number] = a
	r.earlyBytes += a.bytes
	r.earlyEnd = max(r.earlyEnd, number+1)
	return nil
}

func (s *Session) deliver(a arrival) error {
	if a.kind == packet.CSUS {
		s.receiveCSUS(a.records)
		return nil
	}
	for i, w := range a.records {
		var restBytes uint32
		if i == len(a.records)-1 {
			restBytes = a.restBytes
		}
		record, err := s.receiver.join(recordOf(w), restBytes, s.cfg.RecordBytesMax)
		if err != nil || restBytes > 0 {
			return err
		}
		record.Solicited = a.answers
		if a.answers {
			delete(s.requests.missing, record.entry())
		}
		s.work.Records = append(s.work.Records, record)
	}
	return nil
}

// join takes a record or a fragment of one, and returns the whole if restBytes is zero.
func (r *streamReceiver) join(piece Record, restBytes uint32, dataBytesMax int) (Record, error) {
	toCome := uint64(len(piece.Data)) + uint64(restBytes)
	if r.restBytes == 0 {
		if toCome > uint64(dataBytesMax) {
			return Record{}, errRecordTooLarge(piece.Key, toCome, dataBytesMax)
		}
	} else {
		if piece.Summary != r.partial.Summary || toCome != uint64(r.restBytes) {
			return Record{}, errBadFragment
		}
		data := r.partial.Data
		if arrived := len(data) + len(piece.Data); arrived > cap(data) {
			// The buffer grows with the bytes that have really arrived, so a neighbour cannot
			// make us allocate much just by claiming a long record. Each step is fourfold, and
			// the last ends exactly at the claimed length.
			room := arrived + int(restBytes)
			for room/4 > arrived {
				room /= 4
			}
			data = append(make([]byte, 0, room), data...)
		}
		piece.Data = append(data, piece.Data...)
	}
	r.partial, r.restBytes = Record{}, restBytes
	if restBytes > 0 {
		r.partial = piece
	}
	return piece, nil
}

func (s *Session) sendStreamAcks() {
	r := &s.receiver
	for r.ackOwed || len(s.replies) > 0 {
		x := extension{number: r.next}
		p := s.newPacket(packet.CSUReply, x)
		if len(s.replies) > 0 && !r.ackOwed {
			s.fill(&p, &s.replies)
		} else {
			// The bitmap may take only the room that the packet has left, so the
			// packet is built once without it and then again with it.
			x.early = r.earlyBitmap(s.cfg.PacketBytesMax - p.Size())
			if len(x.early) > 0 {
				p = s.newPacket(packet.CSUReply, x)
			}
		}
		s.send(p.Append(nil))
		r.ackOwed = false
	}
}

func (r *streamReceiver) earlyBitmap(bytesMax int) []byte {
	if len(r.early) == 0 {
		return nil
	}
	bitmap := make([]byte, (r.earlyEnd-r.next+6)/8)
	for number := range r.early {
		i := number - r.next - 1
		bitmap[i/8] |= 1 << (i % 8)
	}
	return bitmap[:min(len(bitmap), max(bytesMax, 0))]
}
