package e2e

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

// measurePairs runs a benchmark for each pairing of engines.
func measurePairs(b *testing.B, measure func(b *testing.B, first, second lab.Engine)) {
	for _, first := range []lab.Engine{sqlite, postgres} {
		for _, second := range []lab.Engine{sqlite, postgres} {
			b.Run(fmt.Sprintf("%s-%s", first, second), func(b *testing.B) { measure(b, first, second) })
		}
	}
}

// measuredPair is two linked sites whose sidecars have no race detector and no proxy between them.
func measuredPair(b *testing.B, first, second lab.Engine) (from, to *site) {
	from, to = newSite(b, "from", first, tableT), newSite(b, "to", second, tableT)
	from.Program, to.Program = plainProgram(b), plainProgram(b)
	linkDirect(to, from, "")
	return from, to
}

// BenchmarkFirstCopy copies a million rows to a node that has none, and fails if a sidecar needs 256 MB.
func BenchmarkFirstCopy(b *testing.B) {
	const rows, megabytesMax = 1_000_000, 256
	measurePairs(b, func(b *testing.B, first, second lab.Engine) {
		var peak int64
		for b.Loop() {
			b.StopTimer()
			from, to := measuredPair(b, first, second)
			from.fill(1, rows)
			from.start()
			b.StartTimer()
			to.start()
			settle(to)
			b.StopTimer()
			wantEqual(b, "t", from, to)
			from.stop()
			to.stop()
			peak = max(peak, from.Usage().PeakRSSBytes, to.Usage().PeakRSSBytes)
			b.StartTimer()
		}
		b.ReportMetric(float64(rows*b.N)/b.Elapsed().Seconds(), "rows/s")
		b.ReportMetric(float64(peak)/1e6, "peak-RSS-MB")
		if peak > megabytesMax*1e6 {
			b.Errorf("a sidecar took %d MB, want under %d", peak/1e6, megabytesMax)
		}
	})
}

// BenchmarkThroughput times 100 transactions of 1,000 inserts, from the first commit until the last is visible.
func BenchmarkThroughput(b *testing.B) {
	const transactions, rowsEach = 100, 1000
	measurePairs(b, func(b *testing.B, first, second lab.Engine) {
		from, to := measuredPair(b, first, second)
		start(from, to)
		settle(from, to)
		rows := 0
		for b.Loop() {
			for range transactions {
				from.fill(rows+1, rows+rowsEach)
				rows += rowsEach
			}
			awaitID(b, to, rows, 2*time.Millisecond)
		}
		b.ReportMetric(float64(rows)/b.Elapsed().Seconds(), "rows/s")
		wantEqual(b, "t", from, to)
	})
}

// BenchmarkCommitToVisible times single inserts, each from its commit until a reader on the other node sees it.
func BenchmarkCommitToVisible(b *testing.B) {
	measurePairs(b, func(b *testing.B, first, second lab.Engine) {
		from, to := measuredPair(b, first, second)
		start(from, to)
		settle(from, to)
		var delays []time.Duration
		for id := 0; b.Loop(); id++ {
			from.exec("INSERT INTO t VALUES ($1, 'x')", id)
			committed := time.Now()
			awaitID(b, to, id, 200*time.Microsecond)
			delays = append(delays, time.Since(committed))
		}
		slices.Sort(delays)
		b.ReportMetric(delays[len(delays)/2].Seconds()*1000, "p50-ms")
		b.ReportMetric(delays[len(delays)*99/100].Seconds()*1000, "p99-ms")
	})
}

// awaitID polls at a steady pace, where eventually would back off and blur the measurement.
func awaitID(b *testing.B, s *site, id int, pause time.Duration) {
	ctx := patient(b)
	for found := 0; ; time.Sleep(pause) {
		testkit.Check(b, s.db.QueryRowContext(ctx, "SELECT count(*) FROM t WHERE id = $1", id).Scan(&found))
		if found > 0 {
			return
		}
	}
}
