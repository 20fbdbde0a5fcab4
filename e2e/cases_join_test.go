package e2e

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

// scribble keeps updating, deleting and inserting rows of t with ids up to a number.
func scribble(s *site, rows int) *busyApp {
	return keepWriting(s.t, func(n int) error {
		time.Sleep(sized(5*time.Millisecond, time.Millisecond))
		statement := fmt.Sprintf("INSERT INTO t VALUES (%d, '%s%d') ON CONFLICT (id) DO UPDATE SET v = excluded.v", 1+rand.N(rows), s.Name, n)
		if n%4 == 0 {
			statement = fmt.Sprint("DELETE FROM t WHERE id = ", 1+rand.N(rows))
		}
		_, err := s.db.Exec(statement)
		return err
	})
}

func TestCase30_JoiningWhileOthersWrite(t *testing.T) {
	enginePairs(t, func(t *testing.T, first, second lab.Engine) {
		rows := sized(10_000, 100_000)
		a, b, c := newSite(t, "a", first, tableT), newSite(t, "b", second), newSite(t, "c", second)
		a.fill(1, rows)
		startLine(a, b)
		a.links[b].SetDelay(sized(200*time.Millisecond, 5*time.Second))
		onA, onB := scribble(a, rows), scribble(b, rows)
		onB.awaitCommits(10)
		link(c, a)
		c.start()
		awaitRows(t, c, "SELECT count(*) > 0 FROM t WHERE v LIKE 'b%'", "1")
		testkit.Check(t, c.AwaitOK(patient(t), "/readyz"))
		onA.stop()
		onB.stop()
		a.links[b].SetDelay(0)
		settle(c)
		if got := wantEqual(t, "t", a, b, c); got < rows/2 {
			t.Errorf("only %d rows are left", got)
		}
	})
}

func TestCase31_KillsDuringTheFirstCopy(t *testing.T) {
	enginePairs(t, func(t *testing.T, first, second lab.Engine) {
		rows := sized(40_000, 200_000)
		a, b := newSite(t, "a", first, tableT), newSite(t, "b", second)
		a.fill(1, rows)
		proxy := link(b, a)
		// The link breaks a little further on in each round, so that the kills fall inside the copy.
		proxy.CutAfter(0)
		start(a, b)
		partial := 0
		for round := 0; b.countOfT() < rows; round++ {
			before := b.countOfT()
			proxy.Heal()
			proxy.SetDelay(10 * time.Millisecond)
			proxy.CutAfter(int64(400_000 + rand.N(100_000)))
			eventually(t, func() error {
				return unless(proxy.IsCut() || b.countOfT() > before, "the copy does not go on from %d rows", before)
			})
			time.Sleep(rand.N(30 * time.Millisecond))
			victim := []*site{b, a}[round%2]
			victim.Kill()
			proxy.Cut()
			victim.start()
			code, _, err := b.Get(patient(t), "/readyz")
			testkit.Check(t, err)
			if b.countOfT() < rows {
				partial++
				if code == http.StatusOK {
					t.Fatalf("b is ready with %d rows of %d", b.countOfT(), rows)
				}
			}
			if round > rows/1000 {
				t.Fatalf("the copy does not resume: %d rows after %d rounds", b.countOfT(), round)
			}
		}
		if partial == 0 {
			t.Fatal("no kill fell inside the copy")
		}
		proxy.Heal()
		settle(b)
		if got := wantEqual(t, "t", a, b); got != rows {
			t.Errorf("%d rows, want %d", got, rows)
		}
	})
}

// countOfT is zero while the table does not exist.
func (s *site) countOfT() (rows int) {
	_ = s.db.QueryRow("SELECT count(*) FROM t").Scan(&rows)
	return rows
}
