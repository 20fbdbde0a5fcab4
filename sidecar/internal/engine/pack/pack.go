// Package pack has the small binary encodings that rowcast's stored and sent formats are made of.
package pack

import (
	"encoding/binary"
	"errors"
)

// ErrMalformed reports bytes that are cut short, left over or out of range.
var ErrMalformed = errors.New("malformed data")

// Bytes appends a length and then b.
func Bytes[T ~string | ~[]byte](dst []byte, b T) []byte {
	return append(Count(dst, len(b)), b...)
}

// Count appends a length or a number of items.
func Count(dst []byte, n int) []byte { return binary.AppendUvarint(dst, uint64(n)) }

// Flags packs up to eight booleans, the first in the lowest bit.
func Flags(set ...bool) (flags byte) {
	for i, on := range set {
		if on {
			flags |= 1 << i
		}
	}
	return flags
}

// Reader takes values off the front of a buffer. After the first failure every
// read gives zero, so a decoder checks once, with Close.
type Reader struct {
	rest   []byte
	failed bool
}

// NewReader returns a Reader of b. The slices that it returns are parts of b, not copies.
func NewReader(b []byte) *Reader { return &Reader{rest: b} }

// Fail marks the data as malformed.
func (r *Reader) Fail() { r.rest, r.failed = nil, true }

// OK reports whether every read so far has succeeded.
func (r *Reader) OK() bool { return !r.failed }

// More reports whether bytes remain.
func (r *Reader) More() bool { return len(r.rest) > 0 }

// Close returns ErrMalformed if a read has failed, or if bytes are left over.
func (r *Reader) Close() error {
	if r.failed || r.More() {
		return ErrMalformed
	}
	return nil
}

func (r *Reader) take(n int) []byte {
	if n > len(r.rest) {
		r.Fail()
		return make([]byte, n)
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

// Byte reads one byte.
func (r *Reader) Byte() byte { return r.take(1)[0] }

// Uint32 reads four bytes, the most significant first.
func (r *Reader) Uint32() uint32 { return binary.BigEndian.Uint32(r.take(4)) }

// Uint64 reads eight bytes, the most significant first.
func (r *Reader) Uint64() uint64 { return binary.BigEndian.Uint64(r.take(8)) }

// Flags unpacks what the function Flags packed.
func (r *Reader) Flags(set ...*bool) {
	flags := r.Byte()
	for i, on := range set {
		*on = flags&(1<<i) != 0
	}
}

// Uvarint reads what binary.AppendUvarint wrote.
func (r *Reader) Uvarint() uint64 {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 {
		r.Fail()
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

// Varint reads what binary.AppendVarint wrote.
func (r *Reader) Varint() int64 {
	n := r.Uvarint()
	return int64(n>>1) ^ -int64(n&1)
}

// Count reads a number of items, each of which takes at least itemBytes. It fails if the rest of the
// buffer is too short for them, so that a false count cannot cause a huge allocation.
func (r *Reader) Count(itemBytes int) int {
	n := r.Uvarint()
	if n > uint64(len(r.rest)/itemBytes) {
		r.Fail()
		return 0
	}
	return int(n)
}

// Bytes reads what the function Bytes wrote.
func (r *Reader) Bytes() []byte { return r.take(r.Count(1)) }

// Rest takes all that remains.
func (r *Reader) Rest() []byte { return r.take(len(r.rest)) }
