// Package callrows encodes the rows of a table that services send each other in calls.
// A service works with store.VersionedRow, and converts only where it makes or answers a call.
package callrows

import (
	"errors"
	"fmt"

	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// ErrMalformed is wrapped by the error for rows that cannot be decoded.
var ErrMalformed = errors.New("a peer's message is malformed")

// Rows is rows as a field of a request or an answer. Each is in the binary form that a
// link uses. A new method that carries rows uses this type.
type Rows [][]byte

// Encode encodes rows. usual is a layout that the receiver knows already, and must give to
// Decode. A row in any other layout carries that layout with it.
func Encode(usual *cut.Layout, rows ...store.VersionedRow) (encoded Rows) {
	for i := range rows {
		encoded = append(encoded, wire.EncodeRow(usual, rows[i].Layout, &rows[i].Record))
	}
	return encoded
}

// Decode undoes Encode.
func (encoded Rows) Decode(usual *cut.Layout) ([]store.VersionedRow, error) {
	rows := make([]store.VersionedRow, len(encoded))
	for i, data := range encoded {
		layout, record, err := wire.DecodeRow(usual, data)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", ErrMalformed, err)
		}
		rows[i] = store.VersionedRow{Layout: layout, Record: record}
	}
	return rows, nil
}

// OfDelta lists the rows and tombstones of a delta, such as the store exports.
func OfDelta(delta cut.Delta) (rows []store.VersionedRow) {
	for _, section := range delta.Sections {
		for _, record := range section.Records {
			rows = append(rows, store.VersionedRow{Layout: section.Layout, Record: record})
		}
	}
	return rows
}
