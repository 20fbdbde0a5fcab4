package wire

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/klauspost/compress/s2"

	"github.com/rowcast/rowcast/scsp"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
)

// This file carries messages over SCSP (RFC 2334). Each message is split into blocks, and each block
// is compressed and sent as one of SCSP's records, which the RFC calls CSA records.

const (
	// protocolID is "rc". The RFC sets no range aside for private use.
	protocolID = 0x7263
	// mainGroup is the Server Group ID of the instance that carries messages.
	mainGroup = 1
	// MirrorGroup is the Server Group ID of a neighbour that is not a rowcast node, and that receives rows
	// as plain SCSP records.
	MirrorGroup = 0

	// blockBytesMax is the size of the blocks into which a message is split. It bounds what the receiver
	// allocates for one record, whatever size the compressed data claims to expand to.
	blockBytesMax = 1 << 20
	// MessageBytesMax bounds a message. The store's limits keep a sender below it.
	MessageBytesMax = 1 << 30
	// compressBytesMin is the size below which compression costs more than it saves.
	compressBytesMin = 512
)

// NodeID names one run of a node to its neighbours.
type NodeID uint64

func (id NodeID) String() string { return fmt.Sprintf("%016x", uint64(id)) }

// SessionConfig completes the settings of one of a node's SCSP instances.
func SessionConfig(link scsp.Config, id NodeID, group uint16, seed uint32) scsp.Config {
	link.ID, link.ProtocolID, link.GroupID, link.Seed = scsp.ID(binary.BigEndian.AppendUint64(nil, uint64(id))), protocolID, group, seed
	return link
}

// Link carries messages to and from one neighbour, for as long as one connection lasts. Like the SCSP
// session inside it, it is a pure state machine: the caller moves its packets and tells it the time.
type Link struct {
	session *scsp.Session
	id      scsp.ID
	encoder encoder
	decoder decoder
	looped  bool
	mirror  bool

	blocks  uint64 // sent so far
	scratch []byte
	partial [][]byte // the blocks of a message that is not complete
	size    int      // their bytes
	// comparisonPackets wait to be sent. They belong to other SCSP instances, so they bypass the session.
	comparisonPackets [][]byte
	inbox             []Envelope
	// comparisonTraffic counts such packets by their second byte, which is the RFC's message type, 1 to 5.
	comparisonTraffic [6]scsp.Traffic
}

// Work is what a Link asks of its caller.
type Work struct {
	Packets [][]byte
	// Up says that the neighbour has answered. Messages come after it.
	Up       bool
	Messages []Envelope
	// Err ends the link.
	Err      error
	Deadline time.Duration
}

// NewLink starts a link with the timers and limits in cfg.
func NewLink(cfg scsp.Config, id NodeID, seed uint32) (*Link, error) {
	cfg = SessionConfig(cfg, id, mainGroup, seed)
	cfg.RecordBytesMax = s2.MaxEncodedLen(blockBytesMax) + 1
	session, err := scsp.NewSession(cfg)
	return &Link{session: session, id: cfg.ID}, err
}

// Peer is the neighbour's ID, once it is Up.
func (l *Link) Peer() NodeID { return NodeID(pack.NewReader([]byte(l.session.Peer())).Uint64()) }

// Counters are those of the link's session, with the packets of comparisons added.
func (l *Link) Counters() scsp.Counters {
	c := l.session.Counters()
	for i, t := range [...]*scsp.Traffic{&c.CA, &c.CSURequest, &c.CSUReply, &c.CSUS, &c.Hello} {
		extra := l.comparisonTraffic[i+1]
		t.SentPackets += extra.SentPackets
		t.SentBytes += extra.SentBytes
		t.ReceivedPackets += extra.ReceivedPackets
		t.ReceivedBytes += extra.ReceivedBytes
	}
	return c
}

// Send queues a message.
func (l *Link) Send(m Envelope) {
	if body, ok := m.Body.(*ComparisonPacket); ok {
		t := &l.comparisonTraffic[body.Packet[1]]
		t.SentPackets++
		t.SentBytes += uint64(len(body.Packet))
		l.comparisonPackets = append(l.comparisonPackets, body.Packet)
		return
	}
	message := l.encoder.append(l.scratch[:0], m)
	if cap(message) <= 4*blockBytesMax {
		l.scratch = message
	}
	for len(message) > 0 {
		block := message[:min(len(message), blockBytesMax)]
		message = message[len(block):]
		l.blocks++
		l.session.Flood(scsp.Record{
			Summary: scsp.Summary{Key: string(binary.AppendUvarint(nil, l.blocks)), Originator: l.id, Sequence: 1},
			Hops:    1,
			Data:    packBlock(block, len(message) > 0),
		})
	}
}

// packBlock makes a record's data: a byte of flags, and then the block, compressed if that makes it
// smaller. more says that another block of the same message follows.
func packBlock(block []byte, more bool) []byte {
	if len(block) >= compressBytesMin {
		data := make([]byte, 1+s2.MaxEncodedLen(len(block)))
		if n := len(s2.Encode(data[1:], block)); n < len(block) {
			data[0] = pack.Flags(more, true)
			if n < len(block)/2 {
				return slices.Clone(data[:1+n])
			}
			return data[:1+n]
		}
		return append(append(data[:0], pack.Flags(more, false)), block...)
	}
	return append([]byte{pack.Flags(more, false)}, block...)
}

func unpackBlock(data []byte) (block []byte, more bool, err error) {
	r := pack.NewReader(data)
	var compressed bool
	r.Flags(&more, &compressed)
	block = r.Rest()
	if !compressed {
		return block, more, r.Close()
	}
	if n, err := s2.DecodedLen(block); err != nil || n > blockBytesMax {
		return nil, false, pack.ErrMalformed
	}
	block, err = s2.Decode(nil, block)
	return block, more, err
}

// Receive takes a packet, which the caller must not reuse. A bad packet is no error here: the session
// drops it and counts it.
func (l *Link) Receive(now time.Duration, packet []byte) {
	if group, ok := scsp.GroupOf(packet); ok && group != mainGroup {
		t := &l.comparisonTraffic[packet[1]]
		t.ReceivedPackets++
		t.ReceivedBytes += uint64(len(packet))
		l.mirror = l.mirror || group == MirrorGroup
		l.inbox = append(l.inbox, Envelope{Body: &ComparisonPacket{Packet: packet}})
		return
	}
	l.looped = errors.Is(l.session.Receive(now, packet), scsp.ErrOwnID) || l.looped
}

// Looped reports whether the other end is this same node.
func (l *Link) Looped() bool { return l.looped }

// Mirror reports whether the other end has spoken in MirrorGroup.
func (l *Link) Mirror() bool { return l.mirror }

// ErrPlain ends a link to a server that follows the RFC alone: messages need the extension.
var ErrPlain = fmt.Errorf("the neighbour speaks SCSP, but not rowcast's extension of it; to get rows, it must use Server Group ID %d", MirrorGroup)

var errSilent = errors.New("the neighbour has gone silent, or has started again")

// Drain runs the timers, and returns the packets to send and the messages that have arrived.
func (l *Link) Drain(now time.Duration) Work {
	var out Work
	for again := true; again && out.Err == nil; {
		work := l.session.Drain(now)
		out.Packets = append(out.Packets, work.Packets...)
		out.Up = out.Up || work.Up
		out.Deadline = work.Deadline
		if work.Down {
			out.Err = cmp.Or(work.Err, errSilent)
			break
		}
		if work.Up && !l.session.Extended() {
			out.Err = ErrPlain
		}
		// SCSP starts by exchanging summaries of both sides' records. rowcast's nodes find out what the other
		// lacks from vectors instead, so this session offers no summaries and asks for no records.
		if work.NeedSummaries {
			l.session.Summarize(nil, false)
		}
		if len(work.Summaries) > 0 {
			l.session.Solicit(nil)
		}
		for i := 0; i < len(work.Records) && out.Err == nil; i++ {
			out.Err = l.take(work.Records[i].Data)
		}
		again = work.NeedSummaries || len(work.Summaries) > 0
	}
	out.Packets = append(out.Packets, l.comparisonPackets...)
	out.Messages = l.inbox
	l.comparisonPackets, l.inbox = nil, nil
	return out
}

// take adds a received block to the present message, and decodes the message after its last block.
func (l *Link) take(data []byte) error {
	block, more, err := unpackBlock(data)
	if err != nil {
		return fmt.Errorf("decode a block: %w", err)
	}
	l.size += len(block)
	if l.size > MessageBytesMax || more && len(block) != blockBytesMax {
		return fmt.Errorf("a message is malformed, or over the limit of %d MiB", MessageBytesMax>>20)
	}
	if more || l.partial != nil {
		l.partial = append(l.partial, block)
		if more {
			return nil
		}
		block = slices.Concat(l.partial...)
	}
	l.partial, l.size = nil, 0
	m, err := l.decoder.decode(block)
	if m.Body != nil {
		l.inbox = append(l.inbox, m)
	}
	return err
}
