package version

import (
	"encoding/hex"
	"maps"
	"testing"

	"pgregory.net/rapid"

	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
)

// Small ranges make ties common.
var (
	dots = rapid.Custom(func(t *rapid.T) Dot {
		return Dot{Origin(rapid.Uint64Range(1, 4).Draw(t, "origin")), rapid.Uint32Range(1, 6).Draw(t, "seq")}
	})
	vectors = rapid.Map(rapid.SliceOf(dots), func(dots []Dot) (v Vector) { v.Add(dots...); return v })
)

func TestWriteBeatsWhatItReplacedAndAnyReissueOfThat(t *testing.T) {
	stamps := rapid.Int64Range(1, 100)
	rapid.Check(t, func(t *rapid.T) {
		time, replaced, floor := stamps.Draw(t, "time"), stamps.Draw(t, "replaced"), stamps.Draw(t, "floor")
		write, reissue := Stamp(time, replaced, floor), Stamp(0, replaced, floor)
		if write < time || write <= reissue || reissue <= max(replaced, floor) {
			t.Fatalf("the write has %d and the reissue %d", write, reissue)
		}
	})
}

func TestVectorsFormALattice(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		v, w, d := vectors.Draw(t, "v"), vectors.Draw(t, "w"), dots.Draw(t, "dot")
		if v.Join(w).Covers(d) != (v.Covers(d) || w.Covers(d)) || v.Meet(w).Covers(d) != (v.Covers(d) && w.Covers(d)) {
			t.Fatalf("join %v, meet %v", v.Join(w), v.Meet(w))
		}
		caughtUp := w.Join(nil)
		caughtUp.Add(v.Beyond(w)...)
		if !maps.Equal(caughtUp, v.Join(w)) || w.CoversAll(v) != (v.Beyond(w) == nil) {
			t.Fatalf("beyond is %v", v.Beyond(w))
		}
	})
}

func TestVersionBytes(t *testing.T) {
	const golden = "0102030405060708ac02d00f01"
	v := Version{Origin: 0x0102030405060708, Seq: 300, Stamp: 1000, Erased: true}
	if got := v.Append(nil); hex.EncodeToString(got) != golden || Read(pack.NewReader(got)) != v {
		t.Errorf("%v is %x; want %s", v, got, golden)
	}
}

func FuzzVectorText(f *testing.F) {
	text, _ := Vector{1: 2, 1 << 63: 300}.MarshalText()
	f.Add(text)
	f.Fuzz(func(t *testing.T, text []byte) {
		var v, again Vector
		if v.UnmarshalText(text) != nil {
			return
		}
		text, _ = v.MarshalText()
		if err := again.UnmarshalText(text); err != nil || !maps.Equal(v, again) {
			t.Fatalf("%v came back as %v: %v", v, again, err)
		}
	})
}
