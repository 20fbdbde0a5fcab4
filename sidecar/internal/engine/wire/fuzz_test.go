package wire

import (
	"runtime"
	"strings"
	"testing"
	"time"
)

// FuzzLinkAllocation checks a link against the limits that docs/internals/protocol.md states: no length or
// count in a message makes room for much more than has arrived.
func FuzzLinkAllocation(f *testing.F) {
	hold := &Hold{Tables: map[string]Tolerance{"t": {Versions: 3, Delay: time.Second, Drift: []Drift{{Column: "c", Amount: 1}}}}}
	for _, body := range []Body{oneBatch, hold, &Changed{Tables: []string{"t"}}, &Clock{}, &Progress{Have: oneBatch.Have}, &Catalog{Tables: make([]TableInfo, 20)}} {
		f.Add(packBlock(encode(oneBatch), false), packBlock(encode(body), false))
	}
	f.Add(packBlock(make([]byte, blockBytesMax), true), packBlock(seven, false))
	emptyColumns := `{"tables":[{"columns":[` + strings.Repeat("0,", 5000) + `0]}]}`
	f.Add(packBlock(append([]byte{byte(kindCatalog), 0}, emptyColumns...), false), []byte{})
	const growthMax, slackBytes = 1000, 64 << 10
	f.Fuzz(func(t *testing.T, first, second []byte) {
		limit := slackBytes
		for _, data := range [][]byte{first, second} {
			if block, _, err := unpackBlock(data); err != nil {
				limit += blockBytesMax
			} else {
				limit += growthMax * len(block)
			}
		}
		var l Link
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		if l.take(first) == nil {
			_ = l.take(second)
		}
		runtime.ReadMemStats(&after)
		if used := int(after.TotalAlloc - before.TotalAlloc); used > limit {
			t.Fatalf("allocated %d bytes; the limit is %d", used, limit)
		}
	})
}
