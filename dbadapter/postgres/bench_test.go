package postgres

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/testkit"
)

const benchSchema = "CREATE TABLE kv (id bigint PRIMARY KEY, v text)"

// BenchmarkCapture takes turns between a captured table and a bare one, and
// reports the ratio of their speeds. Commits do not wait for the disk.
func BenchmarkCapture(b *testing.B) {
	for _, rows := range []int{1, 1000} {
		b.Run(fmt.Sprint(rows, "rows"), func(b *testing.B) {
			f := newFixture(b, benchSchema)
			f.exec("CREATE TABLE bare (LIKE kv INCLUDING ALL); SET synchronous_commit = off")
			var spent [2]time.Duration
			for n := 0; b.Loop(); n += rows {
				for i, table := range []string{"bare", "kv"} {
					start := time.Now()
					f.exec(fmt.Sprintf("INSERT INTO %s SELECT generate_series(%d, %d), repeat('x', 100)", table, n, n+rows-1))
					spent[i] += time.Since(start)
				}
			}
			b.ReportMetric(spent[0].Seconds()/spent[1].Seconds(), "x-bare")
		})
	}
}

// BenchmarkRows reports the best time of each stage that a transaction's rows go through.
func BenchmarkRows(b *testing.B) {
	for _, size := range []int{1, 1000} {
		b.Run(fmt.Sprint(size, "rows"), func(b *testing.B) {
			f := newFixture(b, benchSchema)
			table, value, spent := f.tables["kv"], strings.Repeat("x", 100), map[string]time.Duration{}
			timed := func(stage string, work func()) {
				start := time.Now()
				work()
				if d := time.Since(start); spent[stage] == 0 || d < spent[stage] {
					spent[stage] = d
				}
			}
			for n := 0; b.Loop(); n += 2 * size {
				var rows []dbadapter.Row
				for id := range 2 * size {
					rows = append(rows, row(n+id, value))
				}
				e, fresh := edit(table, rows[:size]...), edit(table, rows[size:]...)
				fresh.Fresh = true
				timed("insert", func() { f.apply(table, e) })
				timed("fresh", func() { f.apply(table, fresh) })
				timed("update", func() { f.apply(table, e) })
				timed("fetch", func() { f.found(table, e.Keys...) })
				f.exec(fmt.Sprintf("UPDATE kv SET v = '' WHERE id BETWEEN %d AND %d", n, n+size-1))
				timed("changes", func() { f.drain() })
			}
			for stage, d := range spent {
				b.ReportMetric(float64(d.Microseconds()), "µs/"+stage)
			}
		})
	}
}

func BenchmarkThousandTables(b *testing.B) {
	f := newFixture(b, `DO $$ BEGIN FOR i IN 1..1000 LOOP
		EXECUTE format('CREATE TABLE t%s (id serial PRIMARY KEY, a int UNIQUE, b int, c int, d int)', i); END LOOP; END $$`)
	b.Run("start", func(b *testing.B) {
		for b.Loop() {
			f.equal(f.capture(), "[]")
		}
	})
	b.Run("fingerprint", func(b *testing.B) {
		for b.Loop() {
			testkit.Must(f.db.watcher.schemaChanged(b.Context()))
		}
	})
	b.Run("poll", func(b *testing.B) {
		for b.Loop() {
			testkit.Must(f.db.watcher.poll(b.Context()))
		}
	})
}
