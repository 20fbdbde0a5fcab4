package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

func TestLimitOfARow(t *testing.T) {
	t.Parallel()
	for _, first := range sized([]lab.Engine{sqlite}, []lab.Engine{sqlite, postgres}) {
		t.Run(string(first), func(t *testing.T) {
			a, b := pair(t, first, map[lab.Engine]lab.Engine{sqlite: postgres, postgres: sqlite}[first], tableT)
			text := map[lab.Engine]string{sqlite: "hex(zeroblob(%d / 2))", postgres: "repeat('0', %d)"}[first]
			const lengths = "SELECT id, length(v) FROM t ORDER BY id"
			a.exec("INSERT INTO t VALUES (1, 'small'), (2, " + fmt.Sprintf(text, 50_000_000) + ")")
			awaitRows(t, b, "SELECT id FROM t ORDER BY id", "1", "2")
			wantRows(t, b, lengths, "1|5", "2|50000000")

			testkit.Check(t, a.openTransaction("DELETE FROM t WHERE id = 2; INSERT INTO t VALUES (3, 'beside'); UPDATE t SET v = "+fmt.Sprintf(text, 128<<20)+" WHERE id = 1").Commit())
			awaitRows(t, b, "SELECT id FROM t ORDER BY id", "1", "3")
			wantRows(t, b, allOfT, "1|small", "3|beside")
			awaitProblemWith(a, "table t", "id=1", "over the limit of 128 MiB")
			awaitProblemWith(b, "table t", "1 parked")
			wantText(t, b.conflicts().Parked[0].Reason, "over the limit of 128 MiB")

			// The large row has no other copy, so a write that never saw it must not replace it.
			b.exec("UPDATE t SET v = 'unaware' WHERE id = 1")
			awaitProblemWith(a, "table t", "1 parked")
			wantRows(t, a, lengths, fmt.Sprint("1|", 128<<20), "3|6")
			a.exec("UPDATE t SET v = 'small again' WHERE id = 1")
			awaitRows(t, b, allOfT, "1|small again", "3|beside")
			awaitNoProblems(a, b)
			if strings.Contains(a.Log(), "lost the link") {
				t.Error("the link broke")
			}
		})
	}
}

// wideTable has a row with values in its last two columns: more would not fit a PostgreSQL page.
func wideTable(name string, columns int) string {
	definitions := []string{"id INTEGER PRIMARY KEY"}
	for i := 2; i <= columns; i++ {
		definitions = append(definitions, fmt.Sprintf("c%d INTEGER", i))
	}
	return fmt.Sprintf("CREATE TABLE %s(%s); INSERT INTO %[1]s(id, c%[3]d, c%[4]d) VALUES (1, %[3]d, %[4]d)", name, strings.Join(definitions, ", "), columns-1, columns)
}

func TestLimitOfColumns(t *testing.T) {
	t.Parallel()
	a, b, c := newSite(t, "a", sqlite, wideTable("widest", 2000), wideTable("wide", 1600)), newSite(t, "b", sqlite), newSite(t, "c", postgres)
	startLine(a, b, c)
	wantEqual(t, "wide", a, b, c)
	c.exec("UPDATE wide SET c1600 = -1")
	b.exec("UPDATE widest SET c2000 = -1")
	awaitRows(t, a, "SELECT wide.c1600, widest.c2000, widest.c1999 FROM wide, widest", "-1|-1|1999")
	awaitLog(t, c, "widest", "at most 1600")
}

func manyTables(t testing.TB, name string, engine lab.Engine, count int) *site {
	s := newSite(t, name, engine)
	for from := 0; from < count; from += 100 { // PostgreSQL has room for only so many locks
		var statements strings.Builder
		for i := from; i < min(from+100, count); i++ {
			fmt.Fprintf(&statements, "CREATE TABLE t%04d(id INTEGER PRIMARY KEY, v TEXT); INSERT INTO t%04[1]d VALUES (1, 'old');", i)
		}
		testkit.Check(t, s.openTransaction(statements.String()).Commit())
	}
	return s
}

func TestLimitAThousandTables(t *testing.T) {
	t.Parallel()
	a, b := manyTables(t, "a", sqlite, 1000), newSite(t, "b", sqlite)
	startLine(a, b)
	b.exec("UPDATE t0999 SET v = 'new'")
	awaitRows(t, a, "SELECT t0000.v, t0999.v FROM t0000, t0999", "old|new")
	wantRows(t, b, "SELECT v FROM t0500", "old")
	if tables := len(b.status().Tables); tables != 1000 {
		t.Errorf("%d tables replicate, want 1000", tables)
	}
}

// BenchmarkTables gives a node's CPU time: to install, to start again, to idle, and to send a write.
func BenchmarkTables(b *testing.B) {
	for _, engine := range []lab.Engine{sqlite, postgres} {
		for _, count := range []int{1, 1000} {
			b.Run(fmt.Sprint(engine, "-", count), func(b *testing.B) {
				node, peer := manyTables(b, "a", engine, count), newSite(b, "b", sqlite)
				measure := func(unit string, per float64, work func()) {
					began, before := time.Now(), node.Usage().CPU
					if !node.Running() {
						before = 0
					}
					work()
					b.ReportMetric(float64((node.Usage().CPU-before).Milliseconds())/per, "cpu-ms/"+unit)
					b.ReportMetric(float64(time.Since(began).Milliseconds())/per, "ms/"+unit)
				}
				measure("install", 1, node.start)
				node.stop()
				measure("start", 1, node.start)
				link(peer, node)
				measure("join", 1, func() { peer.start(); settle(peer) })
				time.Sleep(3 * time.Second)
				measure("idle-s", 10, func() { time.Sleep(10 * time.Second) })
				measure("write", 300, func() {
					for i := range 300 {
						node.exec("UPDATE t0000 SET v = $1", fmt.Sprint(i))
						awaitRows(b, peer, "SELECT v FROM t0000", fmt.Sprint(i))
					}
				})
			})
		}
	}
}
