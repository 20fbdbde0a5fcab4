//go:build unix

package postgres

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/testkit"
)

// These benchmarks set the adapter's own arrays, COPY and statement cache beside what
// pgx offers for the same job. Where pgx catches up, our code should go.

const comparedRows = 1000

// measureCPU runs work as a benchmark, and adds the CPU time of this process. Unlike
// the time on the clock, that leaves out the server and whatever else the machine does.
func measureCPU(b *testing.B, name string, work func()) {
	used := func() time.Duration {
		var usage syscall.Rusage
		testkit.Check(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	b.Run(name, func(b *testing.B) {
		b.ReportAllocs()
		before := used()
		for b.Loop() {
			work()
		}
		b.ReportMetric(float64(used()-before)/float64(b.N), "cpu-ns/op")
	})
}

func comparedBatch() (batch []item) {
	for id := range comparedRows {
		batch = append(batch, item{id, row(1_000_000+id, strings.Repeat("x", 100))})
	}
	return batch
}

func BenchmarkBesidePgxEncodeArrays(b *testing.B) {
	batch := comparedBatch()
	var s scratch
	columns := []*column{{element: int8Element}, {element: textElement}}
	measureCPU(b, "ours", func() { s.params(columns, batch) })

	types := pgtype.NewMap()
	ids, texts := make(pgtype.FlatArray[pgtype.Int8], comparedRows), make(pgtype.FlatArray[[]byte], comparedRows)
	var encodedIDs, encodedTexts []byte
	measureCPU(b, "pgx", func() {
		for i, it := range batch {
			id, rest, _ := it.row.Next()
			text, _, _ := rest.Next()
			ids[i], texts[i] = pgtype.Int8{Int64: id.Int, Valid: true}, text.Bytes
		}
		encodedIDs = testkit.Must(types.Encode(pgtype.Int8ArrayOID, pgtype.BinaryFormatCode, ids, encodedIDs[:0]))
		encodedTexts = testkit.Must(types.Encode(pgtype.TextArrayOID, pgtype.BinaryFormatCode, texts, encodedTexts[:0]))
	})
}

func BenchmarkBesidePgxParseArray(b *testing.B) {
	literal := []byte("{" + strings.Repeat("1000000,", comparedRows-1) + "1000000}")
	var elements [][]byte
	measureCPU(b, "ours", func() { elements, _, _ = parseArray(elements[:0], literal) })

	types := pgtype.NewMap()
	var scanned pgtype.FlatArray[[]byte]
	measureCPU(b, "pgx", func() {
		testkit.Check(b, types.Scan(pgtype.TextArrayOID, pgtype.TextFormatCode, literal, &scanned))
	})
}

func BenchmarkBesidePgxCopy(b *testing.B) {
	f, batch, ctx := newFixture(b, benchSchema), comparedBatch(), b.Context()
	table := f.tables["kv"]
	measureCPU(b, "ours", func() {
		x := testkit.Must(f.db.Begin(ctx, dbadapter.Lazy)).(*tx)
		defer x.Rollback()
		f.ok(x.copy(testkit.Must(x.enter(table)).writer(sequenceOf(2)), batch))
	})

	conn := testkit.Must(pgx.Connect(ctx, f.url))
	defer conn.Close(ctx)
	values := make([]any, 2)
	measureCPU(b, "pgx", func() {
		x := testkit.Must(conn.Begin(ctx))
		defer x.Rollback(ctx)
		testkit.Must(x.CopyFrom(ctx, pgx.Identifier{"kv"}, []string{"id", "v"}, pgx.CopyFromSlice(len(batch), func(i int) ([]any, error) {
			id, rest, _ := batch[i].row.Next()
			text, _, _ := rest.Next()
			values[0], values[1] = id.Int, text.Bytes
			return values, nil
		})))
	})
}

// Each round trip has five prepared statements, as that of a small transaction has.
func BenchmarkBesidePgxStatements(b *testing.B) {
	f, ctx := newFixture(b, benchSchema), b.Context()
	var statements []string
	for i := range 5 {
		statements = append(statements, fmt.Sprintf("SELECT $1::int8 + %d", i))
	}
	theirs := testkit.Must(pgx.Connect(ctx, f.url))
	defer theirs.Close(ctx)

	ours := newConn(theirs.PgConn())
	measureCPU(b, "ours", func() {
		for _, sql := range statements {
			ours.later(sql, int8Param(1))
		}
		f.ok(ours.run(ctx))
	})
	measureCPU(b, "pgx", func() {
		var batch pgx.Batch
		for _, sql := range statements {
			batch.Queue(sql, int64(1))
		}
		f.ok(theirs.SendBatch(ctx, &batch).Close())
	})
}
