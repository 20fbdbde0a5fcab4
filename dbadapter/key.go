package dbadapter

import (
	"bytes"
	"math"
)

// Key is a row's identity: the values of its key columns, encoded as a Row is.
// Two values that their column treats as equal give the same Key, and a Key is
// the same on both engines because it spells each value as SQLite stores it.
type Key string

// Values appends the key's values to dst.
func (k Key) Values(dst []Value) []Value { return Row(k).Values(dst) }

// KeyOf makes a Key from the stored values of the key columns, in the order of
// t.Key. It is empty if one of them is NULL.
func (t *Table) KeyOf(values []Value) Key {
	var space [64]byte
	key := Row(space[:0])
	for i, v := range values {
		if v.Kind == Null {
			return ""
		}
		key = key.Append(t.keyValue(&t.Columns[t.Key[i]], v))
	}
	return Key(key)
}

func (t *Table) keyValue(c *Column, v Value) Value {
	if t.Engine == Postgres && v.Kind == Text {
		v = sqliteSpelling(c, v)
	}
	switch v.Kind {
	case Float:
		if v.Float == math.Trunc(v.Float) && v.Float >= math.MinInt64 && v.Float < math.MaxInt64 {
			return IntValue(int64(v.Float))
		}
	case Text:
		v.Bytes = c.Fold.apply(v.Bytes)
	}
	return v
}

func (f Fold) apply(text []byte) []byte {
	switch f {
	case FoldASCII:
		text = bytes.Clone(text)
		for i, b := range text {
			if 'A' <= b && b <= 'Z' {
				text[i] = b + 'a' - 'A'
			}
		}
	case FoldCase:
		return bytes.ToLower(text)
	case FoldSpaces:
		return bytes.TrimRight(text, " ")
	}
	return text
}
