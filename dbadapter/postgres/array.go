package postgres

import (
	"encoding/binary"
	"math"

	"github.com/jackc/pgx/v5/pgtype"
)

// element is a type in which values are sent.
type element struct {
	name string
	oid  uint32
}

var (
	boolElement   = element{"bool", pgtype.BoolOID}
	byteaElement  = element{"bytea", pgtype.ByteaOID}
	int8Element   = element{"int8", pgtype.Int8OID}
	int2Element   = element{"int2", pgtype.Int2OID}
	int4Element   = element{"int4", pgtype.Int4OID}
	textElement   = element{"text", pgtype.TextOID}
	float4Element = element{"float4", pgtype.Float4OID}
	float8Element = element{"float8", pgtype.Float8OID}
	xid8Element   = element{"xid8", pgtype.XID8OID}
)

// array is a one-dimensional array in PostgreSQL's binary format. Every row that is
// written goes through one, and pgx's array codec would allocate for each value (see
// BenchmarkBesidePgxEncodeArrays).
type array []byte

// newArray begins an array of n elements, reusing the memory of space.
func newArray(space array, of element, n int) array {
	a := space[:0]
	for _, word := range [...]uint32{1, 1, of.oid, uint32(n), 1} { // dimensions, may hold NULL, type, length, lower bound
		a = binary.BigEndian.AppendUint32(a, word)
	}
	return a
}

func (a array) length(n int) array { return binary.BigEndian.AppendUint32(a, uint32(n)) }

func (a array) null() array           { return binary.BigEndian.AppendUint32(a, math.MaxUint32) }
func (a array) bytes(b []byte) array  { return append(a.length(len(b)), b...) }
func (a array) string(s string) array { return append(a.length(len(s)), s...) }
func (a array) uint16(n uint16) array { return binary.BigEndian.AppendUint16(a.length(2), n) }
func (a array) uint32(n uint32) array { return binary.BigEndian.AppendUint32(a.length(4), n) }
func (a array) uint64(n uint64) array { return binary.BigEndian.AppendUint64(a.length(8), n) }

func int8Param(n int64) []byte { return binary.BigEndian.AppendUint64(nil, uint64(n)) }

// intResult decodes an integer of any width.
func intResult(b []byte) int64 {
	switch len(b) {
	case 8:
		return int64(binary.BigEndian.Uint64(b))
	case 4:
		return int64(int32(binary.BigEndian.Uint32(b)))
	case 2:
		return int64(int16(binary.BigEndian.Uint16(b)))
	}
	return int64(b[0])
}

// parseArray splits a one-dimensional array literal off the front of text, and
// appends its elements to dst, nil for NULL. It unescapes them in place, where pgx's
// parser would copy each (see BenchmarkBesidePgxParseArray).
func parseArray(dst [][]byte, text []byte) (elements [][]byte, rest []byte, ok bool) {
	if len(text) == 0 || text[0] != '{' {
		return dst, nil, false
	}
	for i := 1; i < len(text); i++ {
		start := i
		if text[i] == '"' {
			end := start
			for i++; i < len(text)-1 && text[i] != '"'; i++ {
				if text[i] == '\\' {
					i++
				}
				text[end] = text[i]
				end++
			}
			i++
			dst = append(dst, text[start:end])
		} else {
			for i < len(text) && text[i] != ',' && text[i] != '}' {
				i++
			}
			if string(text[start:i]) == "NULL" {
				dst = append(dst, nil)
			} else {
				dst = append(dst, text[start:i])
			}
		}
		if i < len(text) && text[i] == '}' {
			return dst, text[i+1:], true
		}
	}
	return dst, nil, false
}
