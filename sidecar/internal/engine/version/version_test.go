package version

import (
	"encoding/hex"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
)

// Small ranges make ties common.
var (
	dots = rapid.Custom(func(t *rapid.T) Dot {
		return Dot{Origin(rapid.Uint64Range(1, 4).Draw(t, "origin")), rapid.Uint32Range(1, 6).Draw(t, "seq")}
	})
	vectors  = rapid.Map(rapid.SliceOf(dots), func(dots []Dot) (v Vector) { v.Add(dots...); return v })
	versions = rapid.Custom(func(t *rapid.T) Version {
		d, stamp := dots.Draw(t, "dot"), rapid.Int64Range(1, 4).Draw(t, "stamp")
		return Version{Origin: d.Origin, Seq: d.Seq, Stamp: stamp, Erased: (stamp+int64(d.Seq))%3 == 0}
	})
)

func TestAnyOrderOfArrivalGivesOneWinner(t *testing.T) {
	merge := func(arrivals []Version) (local Version) {
		for _, v := range arrivals {
			if Judge(local, v, false).Replace {
				local = v
			}
		}
		return local
	}
	rapid.Check(t, func(t *rapid.T) {
		all := rapid.SliceOfN(versions, 1, 8).Draw(t, "versions")
		winner := merge(all)
		if other := merge(rapid.Permutation(slices.Concat(all, all)).Draw(t, "order")); other != winner {
			t.Fatalf("%v or %v wins, by the order", winner, other)
		}
		if slices.ContainsFunc(all, func(v Version) bool { return v.Stamp > winner.Stamp }) {
			t.Fatalf("%v beat a later stamp", winner)
		}
	})
}

func TestBothSidesAgreeOnAConflict(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a, b := versions.Draw(t, "a"), versions.Draw(t, "b")
		here, there := Judge(a, b, false), Judge(b, a, false)
		if here.Conflict != there.Conflict || (here.Replace != there.Replace) != (a != b) || Judge(a, b, true).Conflict {
			t.Fatalf("%+v here and %+v there", here, there)
		}
		x, y := Claim{a, "x"}, Claim{b, "y"}
		if order := x.Compare(y); order == 0 || order != -y.Compare(x) {
			t.Fatalf("claims compare as %d and %d", order, y.Compare(x))
		}
	})
}

func TestCellsHaveOneOrder(t *testing.T) {
	cells := rapid.OneOf(
		rapid.Map(versions, func(v Version) Cell { return Cell{Version: v} }),
		rapid.Map(rapid.Uint64Range(0, 3), func(hash uint64) Cell { return Cell{Hash: hash} }))
	rapid.Check(t, func(t *rapid.T) {
		all := rapid.SliceOfN(cells, 1, 6).Draw(t, "cells")
		if a, b := slices.MaxFunc(all, Cell.Compare), slices.MaxFunc(rapid.Permutation(all).Draw(t, "order"), Cell.Compare); a != b {
			t.Fatalf("%v or %v wins, by the order", a, b)
		}
	})
}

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
