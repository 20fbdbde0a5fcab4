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
		a, b := newTree(depth), newTree(depth)
		for key, hash := range rows.Draw(t, "common") {
			a.add(key, hash)
			b.add(key, hash)
		}
		var want []uint32
		for key, hash := range rows.Draw(t, "extra") {
			a.add(key, hash)
			want = append(want, a.leaf(key))
		}
		for !a.done() {
			bits, err := b.compare(a.sums())
			if err != nil || a.narrow(bits) != nil {
				t.Fatalf("the descent broke: %v", err)
			}
		}
		want = slices.Compact(slices.Sorted(slices.Values(want)))
		if !slices.Equal(a.differing, want) || !slices.Equal(b.differing, want) {
			t.Fatalf("found %v and %v; want %v", a.differing, b.differing, want)
		}
	})
}

// Each level takes as much of the peer's bytes as it expects, or what is left.
func FuzzDescent(f *testing.F) {
	f.Add(1, []byte("12345678"), []byte{1, 3, 0})
	f.Add(2, slices.Repeat([]byte("12345678"), 1+16+256), []byte{1, 0, 4, 0xff, 0xff})
	f.Fuzz(func(t *testing.T, depth int, sums, bits []byte) {
		take := func(from *[]byte, n int) (taken []byte) {
			n = min(n, len(*from))
			taken, *from = (*from)[:n], (*from)[n:]
			return taken
		}
		taker, offerer := newTree(depth), newTree(depth)
		for err := error(nil); err == nil && !taker.done(); {
			_, err = taker.compare(take(&sums, 8*len(taker.children())))
		}
		for err := error(nil); err == nil && !offerer.done(); {
			err = offerer.narrow(take(&bits, (len(offerer.sums())/8+7)/8))
		}
		for _, end := range []*tree{taker, offerer} {
			if found := end.differing; !slices.IsSorted(found) || len(found) > 0 && int(slices.Max(found)) >= len(end.leaves) {
				t.Fatalf("among %d leaves, these differ: %v", len(end.leaves), found)
			}
		}
	})
}
