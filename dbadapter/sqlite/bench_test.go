package sqlite

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/testkit"
)

const benchRows = 1000 // in each transaction

var benchValue = strings.Repeat("x", 100)

func reportRows(b *testing.B) { b.ReportMetric(float64(b.N*benchRows)/b.Elapsed().Seconds(), "rows/s") }

func (f *fixture) insertMany() {
	f.exec(fmt.Sprintf(`WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT %d) INSERT INTO t (v) SELECT '%s' FROM n`, benchRows, benchValue))
}

func BenchmarkApply(b *testing.B) {
	f := newFixture(b, kv)
	table, _ := f.capture("t", 1)
	e := dbadapter.Edit{Columns: []int{0, 1}, Keys: make([]dbadapter.Key, benchRows), Rows: make([]dbadapter.Row, benchRows)}
	value := dbadapter.TextValue(benchValue)
	for id := int64(0); b.Loop(); {
		for i := range e.Rows {
			id++
			e.Rows[i] = e.Rows[i][:0].Append(dbadapter.IntValue(id))
			e.Keys[i], e.Rows[i] = dbadapter.Key(e.Rows[i]), e.Rows[i].Append(value)
		}
		f.write(table, e)
	}
	reportRows(b)
}

func BenchmarkDrain(b *testing.B) {
	f := newFixture(b, kv)
	table, _ := f.capture("t", 1)
	for b.Loop() {
		b.StopTimer()
		f.insertMany()
		b.StartTimer()
		f.transact(func(tx dbadapter.Tx) error {
			log, err := tx.Changes(nil, benchRows)
			testkit.Check(b, err)
			testkit.Check(b, tx.Fetch(table, keys(log), func(int, dbadapter.Row) bool { return true }))
			return tx.Forget(log.Mark)
		})
	}
	reportRows(b)
}

// BenchmarkApplication inserts as an application does, by a prepared statement.
func BenchmarkApplication(b *testing.B) {
	for _, captured := range []bool{false, true} {
		b.Run(fmt.Sprint("captured=", captured), func(b *testing.B) {
			f := newFixture(b, kv)
			if captured {
				f.capture("t", 1)
			}
			for b.Loop() {
				tx, err := f.app.Begin()
				testkit.Check(b, err)
				insert, err := tx.Prepare("INSERT INTO t (v) VALUES (?)")
				for i := 0; i < benchRows && err == nil; i++ {
					_, err = insert.Exec(benchValue)
				}
				testkit.Check(b, err)
				testkit.Check(b, tx.Commit())
			}
			reportRows(b)
		})
	}
}

// BenchmarkWake times from the start of a commit until Wait reports it.
func BenchmarkWake(b *testing.B) {
	f := newFixture(b, kv)
	f.capture("t", 1)
	var delays []time.Duration
	for b.Loop() {
		started := make(chan time.Time, 1)
		time.AfterFunc(10*time.Millisecond, func() {
			started <- time.Now()
			if _, err := f.app.Exec("INSERT INTO t (v) VALUES ('x')"); err != nil {
				b.Error(err)
			}
		})
		f.await(func(n dbadapter.News) bool { return n.Changes })
		delays = append(delays, time.Since(<-started))
	}
	slices.Sort(delays)
	b.ReportMetric(float64(delays[len(delays)/2].Microseconds()), "p50-µs")
	b.ReportMetric(float64(delays[len(delays)*99/100].Microseconds()), "p99-µs")
}

func BenchmarkStartWith1000Tables(b *testing.B) {
	f := newFixture(b, "BEGIN;"+join(sequence(1000), ";", func(_, i int) string {
		return fmt.Sprintf("CREATE TABLE t%d (id INTEGER PRIMARY KEY, v TEXT UNIQUE)", i)
	})+";COMMIT")
	start := func() {
		tables, err := f.db.Describe(b.Context())
		testkit.Check(b, err)
		for i, t := range tables {
			t.Key, t.Number = t.PrimaryKey, uint32(i+1)
			_, err := f.db.Capture(b.Context(), t)
			testkit.Check(b, err)
		}
	}
	began := time.Now()
	start()
	first := time.Since(began)
	for b.Loop() {
		start()
	}
	b.ReportMetric(first.Seconds(), "first-s")
}
