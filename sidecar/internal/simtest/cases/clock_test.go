package cases

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/internal/engine/replica"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// An end is one of two replicas that hand each other their messages.
type end struct {
	*node
	replica *replica.Replica
	link    *replica.Link
	outbox  []wire.Envelope
}

func newEnd(n *node, id, peer wire.NodeID) *end {
	groups := []string{"all"}
	e := &end{node: n, replica: replica.New(n.Store, replica.Options{
		ID: id, Groups: groups, GroupsOf: func(string) []string { return groups }, Settings: settings,
		Now: n.now, Random: rand.Uint64, Logger: n.logger(),
	})}
	e.link = e.replica.Up(peer, replica.Transport{
		Send:  func(m wire.Envelope) { e.outbox = append(e.outbox, m) },
		Close: func(reason error) { n.t.Fatal("the link was closed: ", reason) },
	})
	return e
}

var began = time.Now()

// converse steps both ends until neither has had anything to say for some rounds.
func converse(a, b *end) {
	for quiet := 0; quiet < 5; quiet++ {
		for _, pair := range [][2]*end{{a, b}, {b, a}} {
			from, to := pair[0], pair[1]
			from.replica.Notice(dbadapter.News{Changes: true})
			_, err := from.replica.Step(time.Since(began))
			testkit.Check(from.t, err)
			for _, m := range from.outbox {
				to.replica.Receive(to.link, m)
				quiet = 0
			}
			from.outbox = nil
		}
	}
}

func (e *end) wantSkew(want time.Duration) {
	e.t.Helper()
	if peer, _ := e.replica.Neighbour(0, e.link); (peer.Skew - want).Abs() > replica.SkewMax {
		e.t.Fatalf("%s finds its peer's clock %s ahead, want %s", e.Name(), peer.Skew, want)
	}
}

func TestFaultAClockIsADayWrong(t *testing.T) {
	const day = 24 * time.Hour
	fast := newNode(t, "fast", lab.SQLite)
	fast.ahead = day
	a, b := newEnd(fast, 1, 2), newEnd(newNode(t, "right", lab.Postgres), 2, 1)
	// The database's clock stamps the writes, and is as wrong as the sidecar's.
	a.exec("INSERT INTO t VALUES (1, 'from tomorrow'); UPDATE _rowcast_changes SET day = day + 1")
	converse(a, b)
	a.wantSkew(-day)
	b.wantSkew(day)
	for _, e := range []*end{a, b} {
		if !strings.Contains(e.log.String(), "set both clocks") {
			t.Errorf("%s gave no warning:\n%s", e.Name(), &e.log)
		}
	}
	b.wantRows("SELECT v FROM t", "from tomorrow")
	b.exec("UPDATE t SET v = 'overwritten today'")
	converse(a, b)
	a.wantRows("SELECT v FROM t", "overwritten today")

	for _, fast.ahead = range []time.Duration{0, -day} {
		converse(a, b)
		a.wantSkew(-fast.ahead)
		b.wantSkew(fast.ahead)
	}
}
