package scsp

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/rowcast/rowcast/scsp/internal/packet"
)

// vendorID has the IEEE's "locally administered" bit set, so no vendor can be assigned it.
const vendorID = "\x02rc"

// formatVersion is the highest version that we speak. A Hello's layout is the same in all.
const formatVersion = 1

// The extension's flags. They are sent: never renumber.
const (
	flagBidirectional = 0x01 // Hello: the sender needs no answer
	flagAnswer        = 0x02 // CSU Request: its records were solicited
)

// epoch names one attempt of one session at an adjacency; a pair of them names the adjacency.
// The high half is the session's seed and the low half counts attempts from 1.
type epoch uint64

func (e epoch) sameSession(other epoch) bool { return e>>32 == other>>32 }

// extension is our vendor-private extension (B.3.2), laid out in docs/internals/protocol.md.
type extension struct {
	version  uint8 // zero when a packet has no extension
	flags    uint8
	from, to epoch

	deadMillis uint32 // Hello: the dead time, finer than the RFC's whole seconds
	number     uint64 // CSU Request, CSUS: its place in the stream. CSU Reply: the first missing
	restBytes  uint32 // CSU Request: how much of its last record's data is still to come
	early      []byte // CSU Reply: bit i says that number+1+i has arrived
}

const extensionCommonBytes = len(vendorID) + 2 + 2*8

var errShortExtension = errors.New("scsp: the vendor-private extension is cut short")

func (x extension) encode(t packet.Type) []packet.Extension {
	be := binary.BigEndian
	b := make([]byte, 0, extensionCommonBytes+12+len(x.early))
	b = append(append(b, vendorID...), formatVersion, x.flags)
	b = be.AppendUint64(be.AppendUint64(b, uint64(x.from)), uint64(x.to))
	switch t {
	case packet.Hello:
		b = be.AppendUint32(b, x.deadMillis)
	case packet.CSURequest:
		b = be.AppendUint32(be.AppendUint64(b, x.number), x.restBytes)
	case packet.CSUS, packet.CSUReply:
		b = append(be.AppendUint64(b, x.number), x.early...)
	}
	return []packet.Extension{{Type: packet.ExtensionVendor, Value: b}}
}

// extensionOf finds our extension in p, skipping all others.
func extensionOf(p *packet.Packet) (extension, error) {
	for _, e := range p.Extensions {
		if e.Type == packet.ExtensionVendor && bytes.HasPrefix(e.Value, []byte(vendorID)) {
			return decodeExtension(p.Type, e.Value)
		}
	}
	return extension{}, nil
}

func decodeExtension(t packet.Type, b []byte) (extension, error) {
	ownBytes := [...]int{packet.Hello: 4, packet.CSURequest: 12, packet.CSUS: 8, packet.CSUReply: 8}[t]
	if len(b) < extensionCommonBytes+ownBytes {
		return extension{}, errShortExtension
	}
	be := binary.BigEndian
	x := extension{version: b[3], flags: b[4], from: epoch(be.Uint64(b[5:])), to: epoch(be.Uint64(b[13:]))}
	b = b[extensionCommonBytes:]
	switch t {
	case packet.Hello:
		x.deadMillis = be.Uint32(b)
	case packet.CSURequest:
		x.number, x.restBytes = be.Uint64(b), be.Uint32(b[8:])
	case packet.CSUS, packet.CSUReply:
		x.number, x.early = be.Uint64(b), b[8:]
	}
	return x, nil
}
