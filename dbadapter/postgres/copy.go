package postgres

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"math"
	"strconv"

	"github.com/rowcast/rowcast/dbadapter"
)

// copyRowsMin is where COPY starts to repay its extra round trip.
const copyRowsMin = 200

// copiesInBinary reports whether a value, as it is sent, is in its type's own binary format.
func (c *column) copiesInBinary() bool {
	return c.element != textElement || c.Enum || c.Class == dbadapter.ClassText && c.builtin != ""
}

// copy inserts a batch with COPY. It encodes the rows itself because pgx's CopyFrom
// allocates for each value (see BenchmarkBesidePgxCopy), and because that sends only
// the binary format, which we cannot write for a type that we know only as text.
func (tx *tx) copy(w *writer, batch []item) error {
	if err := tx.run(); err != nil {
		return err
	}
	data := []byte(tx.db.scratch.row[:0])
	if w.binary {
		data = w.appendBinary(data, batch)
	} else {
		text, exact := w.appendText(data, batch)
		if !exact {
			return tx.run(call{sql: w.insert, params: tx.db.scratch.params(w.columns, batch)})
		}
		data = text
	}
	tx.db.scratch.row = data
	_, err := tx.conn.pg.CopyFrom(tx.ctx, bytes.NewReader(data), w.copy)
	return schemaError(tx.conn.noticeLoss(tx.ctx, classify(err)))
}

// appendBinary writes rows in COPY's binary format, whose fields are like an array's elements.
func (w *writer) appendBinary(data []byte, batch []item) []byte {
	const signature, noFlags, noExtension, trailer = "PGCOPY\n\xff\r\n\x00", "\x00\x00\x00\x00", "\x00\x00\x00\x00", "\xff\xff"
	data = append(data, signature+noFlags+noExtension...)
	for _, it := range batch {
		data = binary.BigEndian.AppendUint16(data, uint16(len(w.columns)))
		var v dbadapter.Value
		for _, c := range w.columns {
			v, it.row, _ = it.row.Next()
			data = c.encode(data, v)
		}
	}
	return append(data, trailer...)
}

// appendText writes rows in COPY's text format, unless that would lose a NaN's bits.
func (w *writer) appendText(text []byte, batch []item) (_ []byte, exact bool) {
	for _, it := range batch {
		var v dbadapter.Value
		for _, c := range w.columns {
			v, it.row, _ = it.row.Next()
			if math.IsNaN(v.Float) || math.IsInf(v.Float, 0) {
				return nil, false
			}
			if c.currency != nil && v.Kind == dbadapter.Text {
				v.Bytes, _ = c.currency.toDollars(v.Bytes)
			}
			text = append(appendTextValue(text, v), '\t')
		}
		text[len(text)-1] = '\n'
	}
	return text, true
}

func appendTextValue(text []byte, v dbadapter.Value) []byte {
	switch v.Kind {
	case dbadapter.Null:
		return append(text, `\N`...)
	case dbadapter.Int:
		return strconv.AppendInt(text, v.Int, 10)
	case dbadapter.Float:
		return strconv.AppendFloat(text, v.Float, 'g', -1, 64)
	case dbadapter.Blob:
		return hex.AppendEncode(append(text, `\\x`...), v.Bytes)
	}
	for {
		i := bytes.IndexAny(v.Bytes, "\\\t\n\r")
		if i < 0 {
			return append(text, v.Bytes...)
		}
		text = append(append(text, v.Bytes[:i]...), '\\', v.Bytes[i])
		v.Bytes = v.Bytes[i+1:]
	}
}
