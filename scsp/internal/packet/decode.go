package packet

import (
	"errors"
	"fmt"
)

// ErrMalformed is wrapped by every error about bytes that are no SCSP packet.
var ErrMalformed = errors.New("malformed SCSP packet")

func malformed(why string) error { return fmt.Errorf("%w: %s", ErrMalformed, why) }

// GroupOf returns the Server Group ID of an encoded packet without checking the rest.
func GroupOf(b []byte) (uint16, bool) {
	if len(b) < fixedBytes || b[0] != version {
		return 0, false
	}
	t := Type(b[1])
	if !t.valid() || len(b) < t.commonOffset()+commonBytes {
		return 0, false
	}
	return be.Uint16(b[t.commonOffset()+2:]), true
}

// Decode parses exactly one packet. Record data and extension values alias b.
func Decode(b []byte) (Packet, error) {
	body, extensions, err := split(b)
	if err != nil {
		return Packet{}, err
	}
	p := Packet{Type: Type(b[1])}
	p.Extensions, err = decodeExtensions(extensions)
	if err != nil {
		return Packet{}, err
	}
	switch p.Type {
	case CA:
		p.CASequence = be.Uint32(body[8:])
	case Hello:
		p.HelloInterval, p.DeadFactor, p.FamilyID = be.Uint16(body[8:]), be.Uint16(body[10:]), be.Uint16(body[14:])
	}
	common := body[p.Type.commonOffset():]
	p.ProtocolID, p.GroupID, p.Flags = be.Uint16(common), be.Uint16(common[2:]), be.Uint16(common[6:])
	senderEnd := commonBytes + int(common[8])
	receiverEnd := senderEnd + int(common[9])
	if receiverEnd > len(common) {
		return Packet{}, malformed("the IDs overrun the message")
	}
	p.Sender, p.Receiver = string(common[commonBytes:senderEnd]), string(common[senderEnd:receiverEnd])

	count, rest := int(be.Uint16(common[10:])), common[receiverEnd:]
	if p.Type == Hello {
		rest, err = p.decodeReceivers(rest, count)
	} else {
		rest, err = p.decodeRecords(rest, count)
	}
	if err != nil {
		return Packet{}, err
	}
	if len(rest) > 0 {
		return Packet{}, malformed("bytes follow the last record")
	}
	return p, nil
}

// split checks the fixed part and cuts b where its extensions start.
// The body reaches at least to the end of the mandatory common part's header.
func split(b []byte) (body, extensions []byte, err error) {
	if _, ok := GroupOf(b); !ok {
		return nil, nil, malformed("too short, or of an unknown version or type")
	}
	if int(be.Uint16(b[sizeOffset:])) != len(b) {
		return nil, nil, malformed("its size field differs from its length")
	}
	if sum(b) != 0xFFFF {
		return nil, nil, malformed("wrong checksum")
	}
	at := int(be.Uint16(b[extensionsOffset:]))
	if at == 0 {
		return b, nil, nil
	}
	if at < Type(b[1]).commonOffset()+commonBytes || at >= len(b) {
		return nil, nil, malformed("the start of extensions is out of range")
	}
	return b[:at], b[at:], nil
}

func (p *Packet) decodeReceivers(b []byte, count int) (rest []byte, err error) {
	for range count {
		if len(b) == 0 || int(b[0]) >= len(b) {
			return nil, malformed("a receiver ID overruns the message")
		}
		end := 1 + int(b[0])
		p.MoreReceivers = append(p.MoreReceivers, string(b[1:end]))
		b = b[end:]
	}
	return b, nil
}

func (p *Packet) decodeRecords(b []byte, count int) (rest []byte, err error) {
	if count == 0 {
		return b, nil
	}
	if count > len(b)/recordHeaderBytes {
		return nil, malformed("it counts more records than it can hold")
	}
	p.Records = make([]Record, count)
	originator := p.Sender // records mostly repeat an originator, so they share its string
	for i := range p.Records {
		if len(b) < recordHeaderBytes {
			return nil, malformed("a record overruns the message")
		}
		keyEnd := recordHeaderBytes + int(b[4])
		originatorEnd := keyEnd + int(b[5])
		end := int(be.Uint16(b[2:]))
		if end < originatorEnd || end > len(b) {
			return nil, malformed("a record's length is out of range")
		}
		if originator != string(b[keyEnd:originatorEnd]) {
			originator = string(b[keyEnd:originatorEnd])
		}
		p.Records[i] = Record{
			Hops:       be.Uint16(b),
			Null:       be.Uint16(b[6:])&flagNull != 0,
			Sequence:   int32(be.Uint32(b[8:])),
			Key:        string(b[recordHeaderBytes:keyEnd]),
			Originator: originator,
		}
		if end > originatorEnd {
			if p.Type != CSURequest {
				return nil, malformed("a summary carries data")
			}
			p.Records[i].Data = b[originatorEnd:end:end]
		}
		b = b[end:]
	}
	return b, nil
}

func decodeExtensions(b []byte) ([]Extension, error) {
	if len(b) == 0 {
		return nil, nil
	}
	var list []Extension
	for len(b) >= extensionHeaderBytes {
		kind, end := be.Uint16(b), extensionHeaderBytes+int(be.Uint16(b[2:]))
		if kind == extensionEnd && end == extensionHeaderBytes && end == len(b) {
			return list, nil
		}
		if kind == extensionEnd || end > len(b) {
			break
		}
		list = append(list, Extension{Type: kind, Value: b[extensionHeaderBytes:end:end]})
		b = b[end:]
	}
	return nil, malformed("the extensions do not close with End")
}
