package dbadapter

import (
	"encoding/binary"
	"math"
)

// Kind is a storage class. Its numbers are stored and sent: never renumber.
type Kind byte

// The kinds are SQLite's five.
const (
	Null  Kind = 0
	Int   Kind = 1
	Float Kind = 2
	Text  Kind = 3
	Blob  Kind = 4
)

// Value is one column of one row. The zero Value is NULL.
type Value struct {
	Kind  Kind
	Int   int64
	Float float64
	Bytes []byte // of Text, which need not be UTF-8, or of a Blob; often borrowed
}

// IntValue returns n as a Value.
func IntValue(n int64) Value { return Value{Kind: Int, Int: n} }

// FloatValue returns f as a Value.
func FloatValue(f float64) Value { return Value{Kind: Float, Float: f} }

// TextValue returns s as a Value.
func TextValue(s string) Value { return Value{Kind: Text, Bytes: []byte(s)} }

// BlobValue returns b as a Value.
func BlobValue(b []byte) Value { return Value{Kind: Blob, Bytes: b} }

// Row is values one after another, each a Kind and then: for an Int a zigzag
// varint, for a Float its eight bytes big-endian, for Text and a Blob a uvarint
// length and the bytes. The same bytes are stored and sent.
type Row []byte

// NewRow encodes values.
func NewRow(values ...Value) Row {
	var r Row
	for _, v := range values {
		r = r.Append(v)
	}
	return r
}

// Append adds a value.
func (r Row) Append(v Value) Row {
	r = append(r, byte(v.Kind))
	switch v.Kind {
	case Int:
		return binary.AppendVarint(r, v.Int)
	case Float:
		return binary.BigEndian.AppendUint64(r, math.Float64bits(v.Float))
	case Text, Blob:
		return append(binary.AppendUvarint(r, uint64(len(v.Bytes))), v.Bytes...)
	}
	return r
}

// Next splits off the first value, which borrows from r. It reports false if r
// is empty or malformed.
func (r Row) Next() (v Value, rest Row, ok bool) {
	if len(r) == 0 {
		return Value{}, nil, false
	}
	v.Kind, r = Kind(r[0]), r[1:]
	switch v.Kind {
	case Null:
		return v, r, true
	case Int:
		if n, size := binary.Varint(r); size > 0 {
			v.Int = n
			return v, r[size:], true
		}
	case Float:
		if len(r) >= 8 {
			v.Float = math.Float64frombits(binary.BigEndian.Uint64(r))
			return v, r[8:], true
		}
	case Text, Blob:
		if n, size := binary.Uvarint(r); size > 0 && n <= uint64(len(r)-size) {
			end := size + int(n)
			v.Bytes = r[size:end:end]
			return v, r[end:], true
		}
	}
	return Value{}, nil, false
}

// Values appends the row's values to dst. They borrow from r.
func (r Row) Values(dst []Value) []Value {
	for v, r, ok := r.Next(); ok; v, r, ok = r.Next() {
		dst = append(dst, v)
	}
	return dst
}

// Holds reports whether r is exactly n well-formed values.
func (r Row) Holds(n int) bool {
	for ok := true; n > 0; n-- {
		_, r, ok = r.Next()
		if !ok {
			return false
		}
	}
	return len(r) == 0
}
