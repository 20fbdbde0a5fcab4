package wire

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"testing"

	"pgregory.net/rapid"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

var (
	oneColumn = &cut.Layout{Columns: []cut.Column{{Column: dbadapter.Column{Name: "id"}}}, ID: 1, Encoded: []byte(`[{"name":"id"}]`)}
	seven     = dbadapter.NewRow(dbadapter.IntValue(7))
	oneRecord = cut.Record{Key: dbadapter.Key(seven), Version: version.Version{Origin: 9, Seq: 2, Stamp: 100, Born: true}, Row: seven}
	oneBatch  = &Batch{Transfer: true, Have: version.Frontier{"t": {9: 2}}, Cut: &cut.Cut{Deltas: []cut.Delta{{
		Table: "t", Advance: []version.Dot{{Origin: 9, Seq: 2}}, Sections: []cut.Section{{Layout: oneColumn, Records: []cut.Record{oneRecord}}},
	}}}}
)

func encode(body Body) []byte {
	return new(encoder).append(nil, Envelope{CatalogVersion: 1, Body: body})
}

func TestMessageBytes(t *testing.T) {
	const dot, text = "000000000000000902", "0174"
	for golden, body := range map[string]Body{
		"0301" + "05" + "01" + text + "01" + dot: &Progress{Batches: 5, Have: oneBatch.Have},
		"0401" + "01" + "01" + text + "01" + dot + "00" + "01" + text + "01" + dot + "00" + "00" + "01" +
			"000f" + hex.EncodeToString(oneColumn.Encoded) + "01" + "0e" + dot + "c801" + "02010e" + "02010e": oneBatch,
		"0601" + hex.EncodeToString([]byte(`{}`)):                        &Pull{},
		"0b01" + hex.EncodeToString([]byte(`{"group":2,"bits":"AQ=="}`)): &Differ{Group: 2, Bits: []byte{1}},
	} {
		if got := hex.EncodeToString(encode(body)); got != golden {
			t.Errorf("%T is\n%s; want\n%s", body, got, golden)
		}
	}
}

func TestBatchesSurviveTheCodec(t *testing.T) {
	layout := cut.NewLayout(oneColumn.Columns)
	records := rapid.Custom(func(t *rapid.T) cut.Record {
		r := cut.Record{Key: dbadapter.Key(rapid.String().Draw(t, "key")), Version: version.Version{
			Origin: version.Origin(rapid.Uint64Min(1).Draw(t, "origin")), Seq: rapid.Uint32().Draw(t, "seq"),
			Stamp: rapid.Int64().Draw(t, "stamp"), Erased: rapid.Bool().Draw(t, "erased"), Born: rapid.Bool().Draw(t, "born"),
		}}
		if !r.Version.Erased {
			r.Row = dbadapter.NewRow(dbadapter.BlobValue(rapid.SliceOf(rapid.Byte()).Draw(t, "value")))
		}
		return r
	})
	rapid.Check(t, func(t *rapid.T) {
		var e encoder
		var d decoder
		for range 2 { // the second time, the layout goes by its number
			sent := &Batch{Have: oneBatch.Have, Missing: version.Frontier{"u": {3: 4}}, Piece: rapid.Bool().Draw(t, "piece"), Cut: new(cut.Cut)}
			for _, r := range rapid.SliceOf(records).Draw(t, "records") {
				sent.Cut.Delta("t").Add(layout, r)
			}
			if got, err := d.decode(e.append(nil, Envelope{Body: sent})); err != nil || !reflect.DeepEqual(got.Body, sent) {
				t.Fatalf("got %+v, %v", got.Body, err)
			}
		}
	})
}

func FuzzMessage(f *testing.F) {
	def := &dbadapter.Table{Name: "t", Columns: []dbadapter.Column{{Name: "id"}}, Key: []int{0}}
	for _, body := range []Body{
		oneBatch, &Progress{Have: oneBatch.Have}, &Greeting{Name: "a"}, &Route{}, &Pull{}, &Offer{Tables: []string{"t"}},
		&Catalog{Tables: []TableInfo{{Name: "t", Def: def, Columns: oneColumn.Encoded}}, Have: oneBatch.Have},
		&Grant{Resume: map[string]*cut.Resume{"t": {Stage: cut.StageRows}}}, &Compare{}, &Digests{}, &Differ{}, &Compared{}, &RPC{Data: seven},
	} {
		f.Add(encode(body))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		m, err := new(decoder).decode(message)
		if err != nil || m.Body == nil {
			return
		}
		again, err := new(decoder).decode(encode(m.Body))
		if err != nil || !bytes.Equal(encode(again.Body), encode(m.Body)) {
			t.Fatalf("%+v came back as %+v: %v", m.Body, again.Body, err)
		}
	})
}

func FuzzBlock(f *testing.F) {
	f.Add(packBlock(seven, false))
	f.Add(packBlock(bytes.Repeat(seven, 1000), true))
	f.Fuzz(func(t *testing.T, data []byte) {
		if block, _, err := unpackBlock(data); err == nil && len(block) > max(blockBytesMax, len(data)) {
			t.Fatalf("%d bytes grew to %d", len(data), len(block))
		}
		if block, more, err := unpackBlock(packBlock(data, true)); err != nil || !more || !bytes.Equal(block, data) {
			t.Fatalf("came back as %x: %v", block, err)
		}
	})
}

func FuzzRow(f *testing.F) {
	f.Add(EncodeRow(oneColumn, oneColumn, &oneRecord))
	f.Add(EncodeRow(&cut.Layout{}, oneColumn, &oneRecord))
	f.Fuzz(func(t *testing.T, data []byte) {
		layout, record, err := DecodeRow(oneColumn, data)
		if err == nil && !record.Version.Erased && len(record.Row.Values(nil)) < len(layout.Columns) {
			t.Fatalf("a row of %d columns is %x", len(layout.Columns), record.Row)
		}
	})
}
