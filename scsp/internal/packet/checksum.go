package packet

import (
	"encoding/binary"
	"math/bits"
)

// sum is the ones' complement sum of b's big-endian 16-bit words. Such a sum depends neither
// on the word size nor on the byte order (RFC 1071), so it takes 8 bytes at a time as most
// processors load them, and folds and swaps once at the end.
func sum(b []byte) uint16 {
	le := binary.LittleEndian
	var total, carry uint64
	for ; len(b) >= 32; b = b[32:] {
		total, carry = bits.Add64(total, le.Uint64(b), carry)
		total, carry = bits.Add64(total, le.Uint64(b[8:]), carry)
		total, carry = bits.Add64(total, le.Uint64(b[16:]), carry)
		total, carry = bits.Add64(total, le.Uint64(b[24:]), carry)
	}
	var tail [32]byte
	copy(tail[:], b)
	for i := 0; i < len(b); i += 8 {
		total, carry = bits.Add64(total, le.Uint64(tail[i:]), carry)
	}
	total = total>>32 + total&0xFFFFFFFF + carry
	for total > 0xFFFF {
		total = total>>16 + total&0xFFFF
	}
	return bits.ReverseBytes16(uint16(total))
}

// setChecksum fills in the checksum field, which must be zero.
func setChecksum(b []byte) { be.PutUint16(b[checksumOffset:], ^sum(b)) }
