package digest

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/rowcast/rowcast/dbadapter"
)

func TestDescentFindsExactlyTheLeavesThatDiffer(t *testing.T) {
	rows := rapid.MapOf(rapid.Map(rapid.StringN(1, 2, -1), func(s string) dbadapter.Key { return dbadapter.Key(s) }), rapid.Uint64Range(1, 1000))
	rapid.Check(t, func(t *rapid.T) {
		depth := rapid.IntRange(0, DepthMax).Draw(t, "depth")
		a, b := New(depth), New(depth)
		for key, hash := range rows.Draw(t, "common") {
			a.Add(key, hash)
			b.Add(key, hash)
		}
		var want []uint32
		for key, hash := range rows.Draw(t, "extra") {
			a.Add(key, hash)
			want = append(want, a.Leaf(key))
		}
		for !a.Done() {
			bits, err := b.Compare(a.Sums())
			if err != nil || a.Narrow(bits) != nil {
				t.Fatalf("the descent broke: %v", err)
			}
		}
		want = slices.Compact(slices.Sorted(slices.Values(want)))
		if !slices.Equal(a.Differing(), want) || !slices.Equal(b.Differing(), want) {
			t.Fatalf("found %v and %v; want %v", a.Differing(), b.Differing(), want)
		}
	})
}

func FuzzDescent(f *testing.F) {
	f.Add(1, []byte("12345678"), []byte{3, 0})
	f.Fuzz(func(t *testing.T, depth int, sums, bits []byte) {
		tree := New(depth)
		if _, err := tree.Compare(sums); err == nil && tree.Narrow(bits) == nil && !slices.IsSorted(tree.Differing()) {
			t.Fatalf("out of order: %v", tree.Differing())
		}
	})
}
