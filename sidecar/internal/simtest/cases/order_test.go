package cases

import (
	"fmt"
	"slices"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
)

func permutations(items []int) (all [][]int) {
	if len(items) == 0 {
		return [][]int{nil}
	}
	for i, first := range items {
		for _, rest := range permutations(slices.Delete(slices.Clone(items), i, i+1)) {
			all = append(all, append([]int{first}, rest...))
		}
	}
	return all
}

// sent is a cut, and what its writer had when it made it.
type sent struct {
	cut  *cut.Cut
	from store.Sender
}

// write runs a statement on one node, and applies its cut to the others.
func (n *node) write(statement string, others []*node) (s sent) {
	var latest *cut.Cut
	n.Subscribe(func(c store.Commit) { latest = c.Cut })
	n.exec(statement)
	testkit.Check(n.t, n.Drain())
	s.cut = latest
	s.from.Seen = n.Frontier()
	for _, other := range others {
		testkit.Check(n.t, other.Apply(s.cut, s.from))
	}
	return s
}

// Each write has a node of its own, so that no vector can pass one off as a duplicate of a later one.
func TestCase05_EveryOrderOfArrival(t *testing.T) {
	story := []string{
		"INSERT INTO t VALUES (%d, 'first')", "UPDATE t SET v = 'updated' WHERE id = %d",
		"DELETE FROM t WHERE id = %d", "INSERT INTO t VALUES (%d, 'again')",
	}
	for _, engine := range []lab.Engine{lab.SQLite, lab.Postgres} {
		t.Run(string(engine), func(t *testing.T) {
			var writers []*node
			for i := range story {
				writers = append(writers, newNode(t, fmt.Sprint("w", i), engine))
			}
			readers := []*node{newNode(t, "sqlite", lab.SQLite), newNode(t, "postgres", lab.Postgres)}
			for id, order := range permutations([]int{0, 1, 2, 3}) {
				var cuts []sent
				for i, statement := range story {
					cuts = append(cuts, writers[i].write(fmt.Sprintf(statement, id), writers))
				}
				for _, b := range readers {
					for _, i := range append(order, order[id%4], order[0]) {
						testkit.Check(t, b.Apply(cuts[i].cut, cuts[i].from))
					}
					b.wantRows(fmt.Sprint("SELECT v FROM t WHERE id = ", id), "again")
				}
			}
			for _, b := range readers {
				b.wantRows("SELECT count(*) FROM t", "24")
			}
		})
	}
}
