package store

import (
	"encoding/binary"
	"maps"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

var sampleRow = VersionedRow{systemLayout, cut.Record{
	Key: itemKey("k"), Version: version.Version{Origin: 9, Seq: 2, Stamp: 100},
	Row: dbadapter.NewRow(dbadapter.TextValue("k"), dbadapter.BlobValue([]byte("v"))),
}}

func requireWhole(t *testing.T, s VersionedRow) {
	if len(s.Row) > 0 && len(s.Values()) != len(s.Layout.Columns) {
		t.Fatalf("a row of %d columns is %x", len(s.Layout.Columns), s.Row)
	}
}

func FuzzKeptRow(f *testing.F) {
	f.Add(KeptRow{sampleRow, "why"}.encode())
	f.Fuzz(func(t *testing.T, value []byte) {
		if h, err := new(rowDecoder).kept(value); err == nil {
			requireWhole(t, h.VersionedRow)
		}
	})
}

func FuzzConflict(f *testing.F) {
	f.Add(sampleRow.append(sampleRow.append(binary.AppendVarint(pack.Bytes(nil, Concurrent), 1))))
	f.Fuzz(func(t *testing.T, value []byte) {
		if c, err := decodeConflict(Item{Value: value}); err == nil {
			requireWhole(t, c.Loser)
			requireWhole(t, c.Winner)
		}
	})
}

// FuzzRowEntries reads one value as each of the entries that a row may have beside its slot.
func FuzzRowEntries(f *testing.F) {
	outboxEntry := sampleRow.Version.Append(pack.Bytes(nil, sampleRow.Key))
	f.Add(outboxEntry)
	f.Add(binary.BigEndian.AppendUint64(outboxEntry, 7))
	f.Fuzz(func(t *testing.T, value []byte) {
		if key, base, err := decodeOutboxEntry(new(Table), value); err == nil {
			if k, b, err := decodeOutboxEntry(new(Table), base.Append(pack.Bytes(nil, key))); err != nil || k != key || b != base {
				t.Fatalf("%x at %+v came back as %x at %+v: %v", key, base, k, b, err)
			}
		}
		versions, err := decodeColumnVersions(value)
		if err != nil {
			return
		}
		value = nil
		for name, column := range versions {
			value = binary.BigEndian.AppendUint64(column.Version.Append(pack.Bytes(value, name)), column.Hash)
		}
		if again, err := decodeColumnVersions(value); err != nil || !maps.Equal(versions, again) {
			t.Fatalf("%+v came back as %+v: %v", versions, again, err)
		}
	})
}
