package merge

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Small ranges make ties common.
var versions = rapid.Custom(func(t *rapid.T) version.Version {
	seq, stamp := rapid.Uint32Range(1, 6).Draw(t, "seq"), rapid.Int64Range(1, 4).Draw(t, "stamp")
	origin := version.Origin(rapid.Uint64Range(1, 4).Draw(t, "origin"))
	return version.Version{Origin: origin, Seq: seq, Stamp: stamp, Erased: (stamp+int64(seq))%3 == 0}
})

func meet(local, remote version.Version) Decision {
	return Decide(&Facts{Local: Row{Version: local}, Remote: Row{Version: remote}}, Policy{})
}

func TestAnyOrderOfArrivalGivesOneWinner(t *testing.T) {
	winnerOf := func(arrivals []version.Version) (local version.Version) {
		for _, v := range arrivals {
			if meet(local, v).Outcome == TakeRemote {
				local = v
			}
		}
		return local
	}
	rapid.Check(t, func(t *rapid.T) {
		all := rapid.SliceOfN(versions, 1, 8).Draw(t, "versions")
		winner := winnerOf(all)
		if other := winnerOf(rapid.Permutation(slices.Concat(all, all)).Draw(t, "order")); other != winner {
			t.Fatalf("%v or %v wins, by the order", winner, other)
		}
		if slices.ContainsFunc(all, func(v version.Version) bool { return v.Stamp > winner.Stamp }) {
			t.Fatalf("%v beat a later stamp", winner)
		}
	})
}

func TestBothSidesAgreeOnAConflict(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a, b := versions.Draw(t, "a"), versions.Draw(t, "b")
		here, there := meet(a, b), meet(b, a)
		if here.Log.Has(LogLocal) != there.Log.Has(LogRemote) || (here.Outcome != there.Outcome) != (a != b) {
			t.Fatalf("%+v here and %+v there", here, there)
		}
		if d := Decide(&Facts{Local: Row{Version: a, SeenByOther: true}, Remote: Row{Version: b}}, Policy{}); d.Log != 0 {
			t.Fatalf("a version that was seen is logged: %+v", d)
		}
		if x, y := (Claim{a, "x"}), (Claim{b, "y"}); x.Beats(y) == y.Beats(x) {
			t.Fatalf("both claims win, or neither: %+v, %+v", x, y)
		}
	})
}

// values has NULL, and pairs that a policy might take for equal: the same size, or the same length.
var values = []dbadapter.Value{{}, dbadapter.IntValue(-1), dbadapter.IntValue(1), dbadapter.TextValue("a"), dbadapter.TextValue("b"), dbadapter.TextValue("ab")}

// One version of a column has one value, but two baselines may have different ones.
var cells = rapid.OneOf(
	rapid.Map(versions, func(v version.Version) Cell { return cellOf(v, (v.Stamp+int64(v.Origin))%int64(len(values))) }),
	rapid.Map(rapid.Int64Range(0, int64(len(values))-1), func(n int64) Cell { return cellOf(version.Version{}, n) }))

func cellOf(v version.Version, n int64) Cell {
	return Cell{Value: values[n], Hash: uint64(n), Version: v}
}

// This holds every registered policy, so a new one is checked without a test of its own.
func TestEachPolicyKeepsOneValueInAnyOrder(t *testing.T) {
	for _, name := range Names() {
		policy := Named(name)
		if !policy.ComparesColumns() {
			continue
		}
		keptOf := func(arrivals []Cell) Cell {
			kept := arrivals[0]
			for _, c := range arrivals[1:] {
				if policy.Choose(Column{Sent: true, Local: kept, Remote: c}) == Remote {
					kept = c
				}
			}
			return kept
		}
		t.Run(name, rapid.MakeCheck(func(t *rapid.T) {
			all := rapid.SliceOfN(cells, 1, 6).Draw(t, "cells")
			if a, b := keptOf(all), keptOf(rapid.Permutation(all).Draw(t, "order")); a.Hash != b.Hash {
				t.Fatalf("%+v or %+v stays, by the order", a, b)
			}
		}))
	}
}

// Two nodes meet the same two values from opposite sides, and must keep the same one.
func TestEachPolicyPicksOneValueFromEitherSide(t *testing.T) {
	for _, name := range Names() {
		policy := Named(name)
		if !policy.ComparesColumns() {
			continue
		}
		for i := range int64(len(values)) {
			for j := range i {
				a, b := cellOf(version.Version{}, i), cellOf(version.Version{}, j)
				here := policy.Choose(Column{Sent: true, Local: a, Remote: b})
				there := policy.Choose(Column{Sent: true, Local: b, Remote: a})
				if (here == Remote) == (there == Remote) {
					t.Errorf("%s: two nodes do not agree whether %v or %v stays", name, a.Value, b.Value)
				}
			}
		}
	}
}
