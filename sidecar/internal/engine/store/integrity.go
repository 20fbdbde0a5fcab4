package store

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
)

// Integrity says whether a row is as it was when it got its version.
type Integrity int

// The answers that a check of a row can give.
const (
	Unknown Integrity = iota // it has no version, or its columns have changed since
	Intact
	Altered // it was changed, erased or inserted unlogged
)

// integrity checks an entry's row against the hash that was stored with its version.
func (t *Table) integrity(e *entry) Integrity {
	switch {
	case e.IsBaseline() || e.Parked:
		return Unknown
	case e.Erased && e.row == nil:
		return Intact
	case e.Erased || e.row == nil:
		return Altered
	case e.Hash == 0:
		return Unknown
	}
	row, columns, ok := t.asShaped(e.row, e.Shape)
	switch {
	case !ok:
		return Unknown
	case e.Canonical && canonicalHash(row, columns) == e.Hash, !e.Canonical && rowHash(row) == e.Hash:
		return Intact
	}
	return Altered
}

// asShaped reduces a row to the columns that the table had under an earlier shape, so that a hash
// from that time can be checked. ok is false if that shape is forgotten, or if one of its columns
// is gone or retyped.
func (t *Table) asShaped(row dbadapter.Row, shape uint8) (_ dbadapter.Row, columns []cut.Column, ok bool) {
	age, shapes := int(t.state.Shape-shape), t.state.Shapes
	if age == 0 || age >= len(shapes) {
		return row, t.layout.Columns, age == 0
	}
	values, now := row.Values(nil), shapes[len(shapes)-1]
	row = nil
	for _, then := range shapes[len(shapes)-1-age] {
		i := slices.IndexFunc(now, func(f field) bool { return f.Name == then.Name && f.Type == then.Type })
		if i < 0 {
			return nil, nil, false
		}
		row, columns = row.Append(values[i]), append(columns, t.layout.Columns[i])
	}
	return row, columns, true
}
