package wire

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"math"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// This file turns messages into bytes and back. Progress and Batch, which are frequent, have a binary
// form. An RPC is its own bytes, and all other messages are JSON.

// layoutsMax bounds the layouts that one direction of a link remembers. At the
// limit both ends forget them all.
const layoutsMax = 4096

// encoder writes the messages of one direction of a link. It sends each layout in full once, and
// afterwards only its number.
type encoder struct{ layouts map[uint64]int }

func (e *encoder) append(dst []byte, m Envelope) []byte {
	dst = binary.AppendUvarint(append(dst, byte(m.Body.kind())), m.CatalogVersion)
	switch body := m.Body.(type) {
	case *Progress:
		return appendFrontier(binary.AppendUvarint(dst, body.Batches), body.Have)
	case *Batch:
		dst = appendFrontier(append(dst, pack.Flags(body.Transfer, body.Piece)), body.Have)
		return e.appendCut(appendFrontier(dst, body.Missing), body.Cut)
	case *RPC:
		return append(dst, body.Data...)
	}
	text, err := json.Marshal(m.Body)
	if err != nil {
		panic(fmt.Sprintf("encode %T: %v", m.Body, err))
	}
	return append(dst, text...)
}

func appendFrontier(dst []byte, f version.Frontier) []byte {
	dst = pack.Count(dst, len(f))
	for _, table := range f.Tables() {
		dst = version.AppendDots(pack.Bytes(dst, table), f[table].Dots())
	}
	return dst
}

func (e *encoder) appendCut(dst []byte, c *cut.Cut) []byte {
	size := c.Size()
	// Size counts 64 bytes of memory for each record besides its key and row. Reserve 8 of them.
	dst = pack.Count(slices.Grow(dst, size.Bytes-size.Rows*56), len(c.Deltas))
	for _, d := range c.Deltas {
		var syncState []byte
		if d.SyncState != nil {
			syncState, _ = json.Marshal(d.SyncState) // this type cannot fail
		}
		dst = pack.Count(version.AppendDots(pack.Bytes(dst, d.Table), d.Advance), d.Writes)
		dst = pack.Count(pack.Bytes(dst, syncState), len(d.Sections))
		for _, s := range d.Sections {
			dst = pack.Count(e.appendLayout(dst, s.Layout), len(s.Records))
			var last version.Version
			for i := range s.Records {
				dst = appendRecord(dst, &s.Records[i], last)
				last = s.Records[i].Version
			}
		}
	}
	return dst
}

func (e *encoder) appendLayout(dst []byte, l *cut.Layout) []byte {
	if n, known := e.layouts[l.ID]; known {
		return pack.Count(dst, n)
	}
	if e.layouts == nil || len(e.layouts) == layoutsMax {
		e.layouts = map[uint64]int{}
	}
	e.layouts[l.ID] = len(e.layouts) + 1
	return pack.Bytes(pack.Count(dst, 0), l.Encoded)
}

// appendRecord writes a record. Of its version it writes only what differs from the last record's.
func appendRecord(dst []byte, r *cut.Record, last version.Version) []byte {
	v := r.Version
	newDot, newStamp := v.Dot() != last.Dot(), v.Stamp != last.Stamp
	dst = append(dst, pack.Flags(v.Erased, v.Born, newDot, newStamp))
	if newDot {
		dst = version.AppendDot(dst, v.Dot())
	}
	if newStamp {
		dst = binary.AppendVarint(dst, v.Stamp-last.Stamp)
	}
	dst = pack.Bytes(dst, r.Key)
	if v.Erased {
		return dst
	}
	return pack.Bytes(dst, r.Row)
}

// readRecord undoes appendRecord. It checks that the row has a value for each column of the layout,
// and at most one more, for the column versions.
func readRecord(r *pack.Reader, layout *cut.Layout, last version.Version) cut.Record {
	record := cut.Record{Version: last}
	v := &record.Version
	var newDot, newStamp bool
	r.Flags(&v.Erased, &v.Born, &newDot, &newStamp)
	if newDot {
		dot := version.ReadDot(r)
		v.Origin, v.Seq = dot.Origin, dot.Seq
	}
	if newStamp {
		v.Stamp += r.Varint()
	}
	record.Key = dbadapter.Key(r.Bytes())
	if !v.Erased {
		record.Row = r.Bytes()
		if n := len(layout.Columns); !record.Row.Holds(n) && !record.Row.Holds(n+1) {
			r.Fail()
		}
	}
	if v.IsBaseline() && *v != (version.Version{}) {
		r.Fail()
	}
	return record
}

// decoder reads what an encoder wrote. The rows that it returns are parts of the message, not copies.
type decoder struct{ layouts []*cut.Layout }

// decode returns no body for a kind of message that this release does not know.
func (d *decoder) decode(message []byte) (Envelope, error) {
	r := pack.NewReader(message)
	k, m := kind(r.Byte()), Envelope{CatalogVersion: r.Uvarint()}
	var err error
	switch k {
	case kindProgress:
		m.Body = &Progress{Batches: r.Uvarint(), Have: readFrontier(r)}
	case kindBatch:
		batch := new(Batch)
		r.Flags(&batch.Transfer, &batch.Piece)
		batch.Have, batch.Missing = readFrontier(r), readFrontier(r)
		m.Body, batch.Cut = batch, d.readCut(r)
	case kindRPC:
		m.Body = &RPC{Data: r.Rest()}
	default:
		text := r.Rest()
		m.Body = emptyBody(k)
		if m.Body != nil {
			err = json.Unmarshal(text, m.Body)
		}
		if catalog, ok := m.Body.(*Catalog); ok && err == nil {
			err = catalog.check()
		}
	}
	if err == nil {
		err = r.Close()
	}
	if err != nil {
		return Envelope{}, fmt.Errorf("decode a message of kind %d: %w", k, err)
	}
	return m, nil
}

func readFrontier(r *pack.Reader) version.Frontier {
	f := version.Frontier{}
	for range r.Count(2) {
		f.Add(string(r.Bytes()), version.ReadDots(r)...)
	}
	return f
}

// recordsAtOnce is the most records for which room is made before they have been read. A record takes
// far more memory than it may take bytes in a message, so the count alone is not trusted.
const recordsAtOnce = 1 << 18

func (d *decoder) readCut(r *pack.Reader) *cut.Cut {
	c := new(cut.Cut)
	for n := r.Count(4); n > 0 && r.OK(); n-- {
		delta := cut.Delta{Table: string(r.Bytes()), Advance: version.ReadDots(r), Writes: int(min(r.Uvarint(), math.MaxInt32))}
		if syncState := r.Bytes(); len(syncState) > 0 && json.Unmarshal(syncState, &delta.SyncState) != nil {
			r.Fail()
		}
		for n := r.Count(2); n > 0 && r.OK(); n-- {
			section, count := cut.Section{Layout: d.readLayout(r)}, r.Count(3)
			section.Records = make([]cut.Record, 0, min(count, recordsAtOnce))
			var last cut.Record
			for ; count > 0 && r.OK(); count-- {
				last = readRecord(r, section.Layout, last.Version)
				section.Records = append(section.Records, last)
			}
			delta.Sections = append(delta.Sections, section)
		}
		c.Deltas = append(c.Deltas, delta)
	}
	return c
}

func (d *decoder) readLayout(r *pack.Reader) *cut.Layout {
	n := r.Uvarint()
	if n > uint64(len(d.layouts)) {
		r.Fail()
		return nil
	}
	if n > 0 {
		return d.layouts[n-1]
	}
	layout, err := cut.DecodeLayout(r.Bytes())
	if err != nil {
		r.Fail()
		return nil
	}
	if len(d.layouts) == layoutsMax {
		d.layouts = nil
	}
	d.layouts = append(d.layouts, layout)
	return layout
}

// check decodes the layouts of a catalog that has been received. It also makes sure that every column
// index in a table's definition is in range, since later code uses them unchecked.
func (c *Catalog) check() (err error) {
	for i := range c.Tables {
		t := &c.Tables[i]
		t.Layout, err = cut.DecodeLayout(t.Columns)
		if err != nil {
			return err
		}
		if t.Def == nil || len(t.Def.Columns) != len(t.Layout.Columns) {
			return fmt.Errorf("table %q: %w", t.Name, pack.ErrMalformed)
		}
		columns := slices.Concat(t.Def.PrimaryKey, t.Def.Key)
		for _, index := range t.Def.Indexes {
			columns = append(columns, index.Columns...)
		}
		for _, key := range t.Def.ForeignKeys {
			columns = append(columns, key.Columns...)
		}
		if len(t.Def.Key) == 0 || slices.Min(columns) < 0 || slices.Max(columns) >= len(t.Def.Columns) {
			return fmt.Errorf("table %q: %w", t.Name, pack.ErrMalformed)
		}
	}
	return nil
}

// EncodeRow encodes a row that was asked for in a comparison, as the data of an SCSP (CSA) record. The
// row's layout is left out if it is the usual one, which the receiver knows from the Catalog.
func EncodeRow(usual, layout *cut.Layout, r *cut.Record) []byte {
	var spelled []byte
	if layout.ID != usual.ID {
		spelled = layout.Encoded
	}
	return appendRecord(pack.Bytes(nil, spelled), r, version.Version{})
}

// DecodeRow undoes EncodeRow.
func DecodeRow(usual *cut.Layout, data []byte) (layout *cut.Layout, record cut.Record, err error) {
	r := pack.NewReader(data)
	layout = usual
	if spelled := r.Bytes(); len(spelled) > 0 {
		layout, err = cut.DecodeLayout(spelled)
		if err != nil {
			return nil, cut.Record{}, err
		}
	}
	record = readRecord(r, layout, version.Version{})
	return layout, record, r.Close()
}
