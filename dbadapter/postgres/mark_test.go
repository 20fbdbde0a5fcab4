package postgres

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestSpansAgreeWithSets(t *testing.T) {
	const size = 16
	spansOf := func(set uint) (s spans) {
		for xid := range uint64(size) {
			if set>>xid&1 == 0 {
				continue
			}
			if xid > 0 && set>>(xid-1)&1 == 1 {
				s[len(s)-1].to.xid++
			} else {
				s = append(s, span{position{xid: xid}, position{xid: xid + 1}})
			}
		}
		return s
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 10_000 {
		a, b := random.UintN(1<<size), random.UintN(1<<size)
		if got := spansOf(a).without(spansOf(b)); !slices.Equal(got, spansOf(a&^b)) {
			t.Fatalf("%b without %b = %v", a, b, got)
		}
		if got := spansOf(a).within(spansOf(b)); !slices.Equal(got, spansOf(a&b)) {
			t.Fatalf("%b within %b = %v", a, b, got)
		}
	}
}
