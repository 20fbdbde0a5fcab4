package store

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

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

// rowDecoder decodes sides, and each of their layouts once.
type rowDecoder struct{ last *cut.Layout }

func (sr *rowDecoder) read(r *pack.Reader) VersionedRow {
	s := VersionedRow{Record: cut.Record{Key: dbadapter.Key(r.Bytes()), Version: version.Read(r)}}
	if encoded := r.Bytes(); sr.last == nil || !slices.Equal(encoded, sr.last.Encoded) {
		var err error
		sr.last, err = cut.DecodeLayout(encoded)
		if err != nil {
			r.Fail()
		}
	}
	s.Layout, s.Row = sr.last, slices.Clone(r.Bytes())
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

func (h KeptRow) encode() []byte { return h.append(pack.Bytes(nil, h.Reason)) }

func (sr *rowDecoder) kept(value []byte) (KeptRow, error) {
	r := pack.NewReader(value)
	h := KeptRow{Reason: string(r.Bytes())}
	h.VersionedRow = sr.read(r)
	return h, r.Close()
}

// keptRows reads what is held under keys: parked rows or spills, as kind says.
func (w *work) keptRows(kind byte, t *Table, keys []dbadapter.Key) (map[dbadapter.Key]KeptRow, error) {
	if len(keys) == 0 {
		return nil, nil
	}
	found := make(map[dbadapter.Key]KeptRow, len(keys))
	var sides rowDecoder
	return found, w.Get(ledger.Keys(kind, t.number(), keys), func(i int, value []byte) (err error) {
		found[keys[i]], err = sides.kept(value)
		return damaged(t, err)
	})
}

// keptRowsFrom reads up to a piece of what is held, from a cursor. next is empty at the end.
func (w *work) keptRowsFrom(kind byte, t *Table, cursor string) (found []KeptRow, next string, err error) {
	start := ledger.Prefix(kind, t.number())
	entries, next, err := w.Scan(max(start, cursor), ledger.PrefixEnd(start), w.store.opts.Limits.Piece.Rows)
	if next == ledger.PrefixEnd(start) {
		next = ""
	}
	var sides rowDecoder
	for _, e := range entries {
		h, err := sides.kept(e.Value)
		if err != nil {
			return nil, "", damaged(t, err)
		}
		found = append(found, h)
	}
	return found, next, err
}
