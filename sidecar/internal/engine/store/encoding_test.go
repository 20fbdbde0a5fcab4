package store

import (
	"encoding/binary"
	"encoding/hex"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

func TestKeyComesBackFromItsPlace(t *testing.T) {
	values := rapid.OneOf(rapid.Map(rapid.Int64(), dbadapter.IntValue), rapid.Map(rapid.Float64(), dbadapter.FloatValue),
		rapid.Map(rapid.SliceOf(rapid.ByteMax(pageTag)), dbadapter.BlobValue))
	rapid.Check(t, func(t *rapid.T) {
		key := dbadapter.Key(dbadapter.NewRow(rapid.SliceOfN(values, 1, 3).Draw(t, "key")...))
		name, index := locate(nil, key)
		if got := (&page{name: string(name)}).keyAt(index); got != key {
			t.Fatalf("%x came back as %x", key, got)
		}
	})
}

func TestPageSurvivesItsEncoding(t *testing.T) {
	slots := rapid.Custom(func(t *rapid.T) slot {
		s := slot{Version: rapid.Make[version.Version]().Draw(t, "version"), marks: marks{
			shape: rapid.Uint8().Draw(t, "shape"), canonical: rapid.Bool().Draw(t, "canonical"),
			parked: rapid.Bool().Draw(t, "parked"), spilled: rapid.Bool().Draw(t, "spilled"),
		}}
		if s.Origin |= 1; !s.Erased {
			s.hash = rapid.Uint32().Draw(t, "hash")
		}
		return s
	})
	rapid.Check(t, func(t *rapid.T) {
		p := page{name: strings.Repeat("n", rapid.IntRange(nameBytesMax-1, nameBytesMax+2).Draw(t, "name"))}
		want := rapid.MapOfN(rapid.UintRange(0, 31), slots, 1, -1).Draw(t, "slots")
		for index, s := range want {
			p.set(index, s)
		}
		read := page{name: ledgerKey(keyPage, 1, p.name)[prefixBytes:]}
		if err := read.decode(p.encode()); err != nil || read.name != p.name {
			t.Fatalf("read page %q: %v", read.name, err)
		}
		for index := range uint(32) {
			if got, _ := read.get(index); got != want[index] {
				t.Fatalf("slot %d is %+v; want %+v", index, got, want[index])
			}
		}
	})
}

func samplePage() []byte {
	var p page
	p.set(0, slot{Version: version.Version{Origin: 9, Seq: 2, Stamp: 100}, hash: 7})
	p.set(2, slot{Version: version.Version{Origin: 9, Seq: 4, Stamp: 101, Erased: true}})
	return p.encode()
}

func TestStoredBytes(t *testing.T) {
	name, _ := locate(nil, dbadapter.Key(dbadapter.NewRow(dbadapter.IntValue(33))))
	for golden, got := range map[string][]byte{
		"0005" + "03" + "0000000000000009" + "04c801" + "00000007" + "0a" + "0402": samplePage(),
		"7000000001" + "05" + "8000000000000001":                                   []byte(ledgerKey(keyPage, 1, string(name))),
		"00026162" + "010163":                                                      encodeNames([]string{"ab", "ac"}),
	} {
		if hex.EncodeToString(got) != golden {
			t.Errorf("got %x; want %s", got, golden)
		}
	}
}

func FuzzPage(f *testing.F) {
	f.Add(samplePage())
	f.Fuzz(func(t *testing.T, value []byte) {
		var p, again page
		if p.decode(value) != nil || p.present == 0 {
			return
		}
		if err := again.decode(p.encode()); err != nil || !slices.Equal(p.slots, again.slots) {
			t.Fatalf("%+v came back as %+v: %v", p.slots, again.slots, err)
		}
		p.keyAt(0)
	})
}

func FuzzJournalNames(f *testing.F) {
	f.Add(encodeNames([]string{"", "ab", "abc", "b"}))
	f.Fuzz(func(t *testing.T, value []byte) {
		if names, err := decodeNames(nil, "", value); err == nil {
			if again, err := decodeNames(nil, "", encodeNames(names)); err != nil || !slices.Equal(names, again) {
				t.Fatalf("%q came back as %q: %v", names, again, err)
			}
		}
	})
}

var sampleSide = Side{systemLayout, cut.Record{
	Key: itemKey("k"), Version: version.Version{Origin: 9, Seq: 2, Stamp: 100},
	Row: dbadapter.NewRow(dbadapter.TextValue("k"), dbadapter.BlobValue([]byte("v"))),
}}

func requireWhole(t *testing.T, s Side) {
	if len(s.Row) > 0 && len(s.Values()) != len(s.Layout.Columns) {
		t.Fatalf("a row of %d columns is %x", len(s.Layout.Columns), s.Row)
	}
}

func FuzzHeld(f *testing.F) {
	f.Add(Held{sampleSide, "why"}.encode())
	f.Fuzz(func(t *testing.T, value []byte) {
		if h, err := new(sideReader).held(value); err == nil {
			requireWhole(t, h.Side)
		}
	})
}

func FuzzConflict(f *testing.F) {
	f.Add(sampleSide.append(sampleSide.append(binary.AppendVarint(pack.Bytes(nil, Concurrent), 1))))
	f.Fuzz(func(t *testing.T, value []byte) {
		if c, err := decodeConflict(Item{Value: value}); err == nil {
			requireWhole(t, c.Loser)
			requireWhole(t, c.Winner)
		}
	})
}

// FuzzRowEntries reads one value as each of the entries that a row may have beside its slot.
func FuzzRowEntries(f *testing.F) {
	owed := sampleSide.Version.Append(pack.Bytes(nil, sampleSide.Key))
	f.Add(owed)
	f.Add(binary.BigEndian.AppendUint64(owed, 7))
	f.Fuzz(func(t *testing.T, value []byte) {
		if key, base, err := decodeOwed(new(Table), value); err == nil {
			if k, b, err := decodeOwed(new(Table), base.Append(pack.Bytes(nil, key))); err != nil || k != key || b != base {
				t.Fatalf("%x at %+v came back as %x at %+v: %v", key, base, k, b, err)
			}
		}
		cells, err := decodeCells(value)
		if err != nil {
			return
		}
		value = nil
		for name, cell := range cells {
			value = binary.BigEndian.AppendUint64(cell.Version.Append(pack.Bytes(value, name)), cell.Hash)
		}
		if again, err := decodeCells(value); err != nil || !maps.Equal(cells, again) {
			t.Fatalf("%+v came back as %+v: %v", cells, again, err)
		}
	})
}
