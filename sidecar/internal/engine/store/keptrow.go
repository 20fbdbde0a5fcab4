package store

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// This file encodes the rows that the ledger keeps outside their table: parked rows, the values of
// extra columns, and the two rows of a conflict.

// VersionedRow is one version of a row, whole.
type VersionedRow struct {
	Layout *cut.Layout
	cut.Record
}

// Values are those of the layout's columns; an erase has none.
func (s VersionedRow) Values() []dbadapter.Value {
	values := s.Row.Values(nil)
	return values[:min(len(values), len(s.Layout.Columns))]
}

func (s VersionedRow) append(dst []byte) []byte {
	return pack.Bytes(pack.Bytes(s.Version.Append(pack.Bytes(dst, s.Key)), s.Layout.Encoded), s.Row)
}

// rowDecoder decodes versioned rows. Consecutive rows usually share a layout, so it remembers the
// last one.
type rowDecoder struct{ last *cut.Layout }

func (dec *rowDecoder) read(r *pack.Reader) VersionedRow {
	s := VersionedRow{Record: cut.Record{Key: dbadapter.Key(r.Bytes()), Version: version.Read(r)}}
	if encoded := r.Bytes(); dec.last == nil || !slices.Equal(encoded, dec.last.Encoded) {
		var err error
		dec.last, err = cut.DecodeLayout(encoded)
		if err != nil {
			r.Fail()
		}
	}
	s.Layout, s.Row = dec.last, slices.Clone(r.Bytes())
	if r.OK() && len(s.Row) > 0 && len(s.Values()) < len(s.Layout.Columns) {
		r.Fail()
	}
	return s
}

// KeptRow is a row, or part of one, that the ledger keeps because its table cannot.
type KeptRow struct {
	VersionedRow
	Reason string
}

func (row KeptRow) encode() []byte { return row.append(pack.Bytes(nil, row.Reason)) }

func (dec *rowDecoder) kept(value []byte) (KeptRow, error) {
	r := pack.NewReader(value)
	row := KeptRow{Reason: string(r.Bytes())}
	row.VersionedRow = dec.read(r)
	return row, r.Close()
}

// keptRows reads what the ledger keeps under keys. kind is ledger.Parked or ledger.ExtraColumns.
func (w *work) keptRows(kind byte, t *Table, keys []dbadapter.Key) (map[dbadapter.Key]KeptRow, error) {
	if len(keys) == 0 {
		return nil, nil
	}
	found := make(map[dbadapter.Key]KeptRow, len(keys))
	var decoder rowDecoder
	return found, w.Get(ledger.Keys(kind, t.number(), keys), func(i int, value []byte) (err error) {
		found[keys[i]], err = decoder.kept(value)
		return damaged(t, err)
	})
}

// keptRowsFrom reads up to a piece of the kept rows of one kind, from a cursor. next is empty at
// the end.
func (w *work) keptRowsFrom(kind byte, t *Table, cursor string) (found []KeptRow, next string, err error) {
	start := ledger.Prefix(kind, t.number())
	entries, next, err := w.Scan(max(start, cursor), ledger.PrefixEnd(start), w.store.opts.Limits.Piece.Rows)
	if next == ledger.PrefixEnd(start) {
		next = ""
	}
	var decoder rowDecoder
	for _, e := range entries {
		row, err := decoder.kept(e.Value)
		if err != nil {
			return nil, "", damaged(t, err)
		}
		found = append(found, row)
	}
	return found, next, err
}
