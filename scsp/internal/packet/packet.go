// Package packet is the wire format of RFC 2334, appendix B.
package packet

import (
	"encoding/binary"
	"fmt"
	"slices"
)

// Type is a message type (B.1).
type Type uint8

// The message types. They are sent: never renumber.
const (
	CA         Type = 1
	CSURequest Type = 2
	CSUReply   Type = 3
	CSUS       Type = 4
	Hello      Type = 5
)

// The flags of a CA message (B.2.1).
const (
	FlagMaster uint16 = 0x8000 // M
	FlagInit   uint16 = 0x4000 // I
	FlagMore   uint16 = 0x2000 // O
)

// The extension types (B.3).
const (
	extensionEnd    uint16 = 0
	ExtensionAuth   uint16 = 1
	ExtensionVendor uint16 = 2
)

// Limits that the widths of the length fields set.
const (
	BytesMax     = 65535 // a packet
	NameBytesMax = 255   // a cache key or an ID
)

const (
	version = 1

	fixedBytes           = 8
	commonBytes          = 12
	recordHeaderBytes    = 12
	extensionHeaderBytes = 4

	sizeOffset       = 2
	checksumOffset   = 4
	extensionsOffset = 6

	flagNull = 0x8000
)

var be = binary.BigEndian

// Packet is one SCSP message. Fields that its Type does not have are zero.
type Packet struct {
	Type Type

	CASequence uint32 // CA only

	HelloInterval uint16 // Hello only, in seconds
	DeadFactor    uint16 // Hello only
	FamilyID      uint16 // Hello only

	ProtocolID, GroupID uint16
	Flags               uint16
	Sender, Receiver    string

	MoreReceivers []string    // Hello only
	Records       []Record    // every type but Hello
	Extensions    []Extension // without the closing End
}

// Record is a CSAS record (B.2.0.2) or, with Data, a CSA record (B.2.2.1).
type Record struct {
	Hops            uint16
	Null            bool
	Sequence        int32
	Key, Originator string
	Data            []byte // in a CSU Request only
}

// Extension is one entry of the extensions part (B.3).
type Extension struct {
	Type  uint16
	Value []byte
}

// String returns the RFC's name for the type.
func (t Type) String() string {
	if !t.valid() {
		return fmt.Sprintf("type %d", uint8(t))
	}
	return [...]string{CA: "CA", CSURequest: "CSU Request", CSUReply: "CSU Reply", CSUS: "CSUS", Hello: "Hello"}[t]
}

func (t Type) valid() bool { return CA <= t && t <= Hello }

// commonOffset is where the mandatory common part starts.
func (t Type) commonOffset() int {
	switch t {
	case CA:
		return fixedBytes + 4
	case Hello:
		return fixedBytes + 8
	}
	return fixedBytes
}

// Size returns the length of the encoded record.
func (r *Record) Size() int {
	return recordHeaderBytes + len(r.Key) + len(r.Originator) + len(r.Data)
}

// Size returns the length of the encoded packet.
func (p *Packet) Size() int {
	size := p.Type.commonOffset() + commonBytes + len(p.Sender) + len(p.Receiver)
	for _, id := range p.MoreReceivers {
		size += 1 + len(id)
	}
	for i := range p.Records {
		size += p.Records[i].Size()
	}
	for _, e := range p.Extensions {
		size += extensionHeaderBytes + len(e.Value)
	}
	if len(p.Extensions) > 0 {
		size += extensionHeaderBytes
	}
	return size
}

// Append encodes p onto dst. It panics if p exceeds BytesMax, or a key or an ID NameBytesMax.
func (p *Packet) Append(dst []byte) []byte {
	start := len(dst)
	dst = slices.Grow(dst, p.Size())
	dst = append(dst, version, byte(p.Type), 0, 0, 0, 0, 0, 0)
	switch p.Type {
	case CA:
		dst = be.AppendUint32(dst, p.CASequence)
	case Hello:
		dst = appendWords(dst, p.HelloInterval, p.DeadFactor, 0, p.FamilyID)
	}
	dst = appendWords(dst, p.ProtocolID, p.GroupID, 0, p.Flags)
	dst = append(dst, nameLength(p.Sender), nameLength(p.Receiver))
	dst = appendWords(dst, uint16(len(p.MoreReceivers)+len(p.Records)))
	dst = append(append(dst, p.Sender...), p.Receiver...)
	for _, id := range p.MoreReceivers {
		dst = append(append(dst, nameLength(id)), id...)
	}
	for i := range p.Records {
		dst = p.Records[i].append(dst)
	}
	extensionsAt := 0
	if len(p.Extensions) > 0 {
		extensionsAt = len(dst) - start
		for _, e := range p.Extensions {
			dst = append(appendWords(dst, e.Type, uint16(len(e.Value))), e.Value...)
		}
		dst = appendWords(dst, extensionEnd, 0)
	}
	setLengths(dst[start:], extensionsAt)
	setChecksum(dst[start:])
	return dst
}

func (r *Record) append(dst []byte) []byte {
	var flags uint16
	if r.Null {
		flags = flagNull
	}
	dst = appendWords(dst, r.Hops, uint16(r.Size()))
	dst = append(dst, nameLength(r.Key), nameLength(r.Originator))
	dst = be.AppendUint32(appendWords(dst, flags), uint32(r.Sequence))
	return append(append(append(dst, r.Key...), r.Originator...), r.Data...)
}

func appendWords(dst []byte, words ...uint16) []byte {
	for _, w := range words {
		dst = be.AppendUint16(dst, w)
	}
	return dst
}

func nameLength(name string) byte {
	if len(name) > NameBytesMax {
		panic(fmt.Sprintf("packet: key or ID of %d bytes", len(name)))
	}
	return byte(len(name))
}

// setLengths completes the fixed part, leaving the checksum zero.
func setLengths(b []byte, extensionsAt int) {
	if len(b) > BytesMax {
		panic(fmt.Sprintf("packet: %d bytes", len(b)))
	}
	be.PutUint16(b[sizeOffset:], uint16(len(b)))
	be.PutUint16(b[checksumOffset:], 0)
	be.PutUint16(b[extensionsOffset:], uint16(extensionsAt))
}
