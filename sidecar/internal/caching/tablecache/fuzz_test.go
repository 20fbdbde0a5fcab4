package tablecache

import (
	"slices"
	"testing"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/caching/planner"
)

func FuzzWrites(f *testing.F) {
	const now, far = time.Minute, 1000 * time.Hour
	f.Add(encodeWrites([]planner.Event{{At: time.Second, Key: 7, Bytes: 300, Delay: 20 * time.Millisecond}, {At: 2 * time.Second}}, now, 0))
	f.Fuzz(func(t *testing.T, answer []byte) {
		writes, err := decodeWrites(answer, now)
		if len(writes) > len(answer)/7+1 {
			t.Fatalf("%d bytes gave %d writes", len(answer), len(writes))
		}
		// Times that overflowed are no whole milliseconds.
		if err != nil || slices.ContainsFunc(writes, func(e planner.Event) bool {
			return e.At.Abs() > far || e.Delay.Abs() > far || e.At%time.Millisecond != 0 || e.Delay%time.Millisecond != 0
		}) {
			return
		}
		slices.Reverse(writes)
		again, err := decodeWrites(encodeWrites(writes, now, 0), now)
		slices.Reverse(again)
		if err != nil || !slices.Equal(again, writes) {
			t.Fatalf("%+v came back as %+v: %v", writes, again, err)
		}
	})
}
