package ledger

import (
	"encoding/hex"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

func TestKeyComesBackFromItsPlace(t *testing.T) {
	values := rapid.OneOf(rapid.Map(rapid.Int64(), dbadapter.IntValue), rapid.Map(rapid.Float64(), dbadapter.FloatValue),
		rapid.Map(rapid.SliceOf(rapid.ByteMax(pageTag)), dbadapter.BlobValue))
	rapid.Check(t, func(t *rapid.T) {
		key := dbadapter.Key(dbadapter.NewRow(rapid.SliceOfN(values, 1, 3).Draw(t, "key")...))
		name, index := Locate(nil, key)
		if got := (&Page{Name: string(name)}).KeyAt(index); got != key {
			t.Fatalf("%x came back as %x", key, got)
		}
	})
}

func TestPageSurvivesItsEncoding(t *testing.T) {
	slots := rapid.Custom(func(t *rapid.T) Slot {
		s := Slot{Version: rapid.Make[version.Version]().Draw(t, "version"), Marks: Marks{
			Shape: rapid.Uint8().Draw(t, "shape"), Canonical: rapid.Bool().Draw(t, "canonical"),
			Parked: rapid.Bool().Draw(t, "parked"), HasExtraColumns: rapid.Bool().Draw(t, "extra columns"),
		}}
		s.Origin |= 1
		if !s.Erased {
			s.Hash = rapid.Uint32().Draw(t, "hash")
		}
		return s
	})
	rapid.Check(t, func(t *rapid.T) {
		p := Page{Name: strings.Repeat("n", rapid.IntRange(nameBytesMax-1, nameBytesMax+2).Draw(t, "name"))}
		want := rapid.MapOfN(rapid.UintRange(0, 31), slots, 1, -1).Draw(t, "slots")
		for index, s := range want {
			p.Set(index, s)
		}
		read := Page{Name: Key(Pages, 1, p.Name)[PrefixBytes:]}
		if err := read.Decode(p.Encode()); err != nil || read.Name != p.Name {
			t.Fatalf("read page %q: %v", read.Name, err)
		}
		for index := range uint(32) {
			if got, _ := read.Get(index); got != want[index] {
				t.Fatalf("slot %d is %+v; want %+v", index, got, want[index])
			}
		}
	})
}

func samplePage() []byte {
	var p Page
	p.Set(0, Slot{Version: version.Version{Origin: 9, Seq: 2, Stamp: 100}, Hash: 7})
	p.Set(2, Slot{Version: version.Version{Origin: 9, Seq: 4, Stamp: 101, Erased: true}})
	return p.Encode()
}

func TestStoredBytes(t *testing.T) {
	name, _ := Locate(nil, dbadapter.Key(dbadapter.NewRow(dbadapter.IntValue(33))))
	for golden, got := range map[string][]byte{
		"0005" + "03" + "0000000000000009" + "04c801" + "00000007" + "0a" + "0402": samplePage(),
		"7000000001" + "05" + "8000000000000001":                                   []byte(Key(Pages, 1, string(name))),
		"00026162" + "010163":                                                      EncodeNames([]string{"ab", "ac"}),
	} {
		if hex.EncodeToString(got) != golden {
			t.Errorf("got %x; want %s", got, golden)
		}
	}
}

func FuzzPage(f *testing.F) {
	f.Add(samplePage())
	f.Fuzz(func(t *testing.T, value []byte) {
		var p, again Page
		if p.Decode(value) != nil || p.Present == 0 {
			return
		}
		if err := again.Decode(p.Encode()); err != nil || !slices.Equal(p.Slots, again.Slots) {
			t.Fatalf("%+v came back as %+v: %v", p.Slots, again.Slots, err)
		}
		p.KeyAt(0)
	})
}

func FuzzJournalNames(f *testing.F) {
	f.Add(EncodeNames([]string{"", "ab", "abc", "b"}))
	f.Fuzz(func(t *testing.T, value []byte) {
		if names, err := DecodeNames(nil, "", value); err == nil {
			if again, err := DecodeNames(nil, "", EncodeNames(names)); err != nil || !slices.Equal(names, again) {
				t.Fatalf("%q came back as %q: %v", names, again, err)
			}
		}
	})
}
