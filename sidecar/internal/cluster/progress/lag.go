package progress

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/engine/replica"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

const (
	// Each lagInterval, a node asks at most asksPerInterval members what they have,
	// so that the work does not grow with the size of the cluster.
	lagInterval     = time.Second
	asksPerInterval = 4
	// askDelayMax is the longest between questions to a member that stays behind.
	askDelayMax = 15 * time.Second
	// measurePatience is how long Lags waits for this node's database.
	measurePatience = 300 * time.Millisecond
)

// LagTracker knows how far each member is behind this node, so that a status or a scrape
// need not ask anyone. A neighbour says what it has as part of replication. Any other
// member is asked in the background, and only while it is not known to have all that
// this node has, so an idle cluster sends nothing. It is safe for concurrent use.
type LagTracker struct {
	core   *core.Core
	roster *members.Roster

	// mu may be taken inside Core.Peek, and so is never held around it.
	mu sync.Mutex
	// known goes by the member's key, and outlasts its restarts.
	known map[string]*knownMember
	// asked goes by the ID of a running node.
	asked map[wire.NodeID]lastAsk
}

// knownMember is what this node has learned of another member.
type knownMember struct {
	// have is the member's last Report, and all that has been heard from it since.
	have version.Frontier
	// tables are those of which it has a full copy. It is empty until the member has said so.
	tables map[string]bool
	lag    replica.Lag
}

// lastAsk is when a running node was last asked, and how that went.
type lastAsk struct {
	at time.Time
	// delay is how long to leave it alone. It grows while the answers bring nothing new.
	delay time.Duration
	// state is the one in which it last answered. In another state it may have other tables.
	state api.MemberState
}

// NewLagTracker makes this node answer the trackers of others, and returns its own for Run to run.
func NewLagTracker(c *core.Core, roster *members.Roster) *LagTracker {
	forLag.Handle(c.Mesh, func(ctx context.Context, _ rpc.Node, _ None) (report Report, _ None, err error) {
		err = c.Peek(ctx, func(s *core.Session) { report = ReportOn(s, s.UserTables()...) })
		return report, None{}, err
	})
	return &LagTracker{core: c, roster: roster, known: map[string]*knownMember{}, asked: map[wire.NodeID]lastAsk{}}
}

// Lags gives each other member's lag, by its key. It sends nothing to any node.
func (lt *LagTracker) Lags(ctx context.Context) map[string]replica.Lag {
	ctx, cancel := context.WithTimeout(ctx, measurePatience)
	defer cancel()
	nodes := lt.others()
	_ = lt.core.Peek(ctx, func(s *core.Session) { // if the database is busy, the last figures are given
		for _, n := range nodes {
			lt.measure(s, n)
		}
	})
	lt.mu.Lock()
	defer lt.mu.Unlock()
	lags := make(map[string]replica.Lag, len(lt.known))
	for key, m := range lt.known {
		lags[key] = m.lag
	}
	return lags
}

// Run keeps the tracker up to date until ctx ends.
func (lt *LagTracker) Run(ctx context.Context) {
	var askers sync.WaitGroup
	defer askers.Wait()
	// level is how things stood when every reachable member was last found to have everything.
	// Until that changes there is nothing to measure, which keeps an idle node with many tables cheap.
	type moment struct {
		session *core.Session
		changes uint64
		roster  <-chan struct{}
	}
	var level moment
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(lagInterval):
		}
		rosterChanged := lt.roster.Changed()
		nodes := lt.others()
		var unsure []members.Node
		_ = lt.core.Peek(ctx, func(s *core.Session) { // without a database there is nothing to compare with
			now := moment{s, s.Store().ChangeCount(), rosterChanged}
			if now == level {
				return
			}
			level = now
			for _, n := range nodes {
				behind, mustAsk := lt.measure(s, n)
				if n.Reachable && mustAsk {
					unsure = append(unsure, n)
				}
				if n.Reachable && (behind || mustAsk) {
					level = moment{}
				}
			}
		})
		for _, n := range lt.takeTurns(nodes, unsure) {
			askers.Go(func() { lt.ask(ctx, n) })
		}
	}
}

func (lt *LagTracker) others() []members.Node {
	return slices.DeleteFunc(lt.roster.Nodes(), func(n members.Node) bool { return n.Self })
}

// member finds or adds a member's record. lt.mu is held.
func (lt *LagTracker) member(key string) *knownMember {
	if lt.known[key] == nil {
		lt.known[key] = &knownMember{have: version.Frontier{}}
	}
	return lt.known[key]
}

// measure works out a member's lag, over the tables of which both nodes have a full copy.
// A member that has said nothing is taken to lack everything. mustAsk says that no link
// will bring what there is to learn about it.
func (lt *LagTracker) measure(s *core.Session, n members.Node) (behind, mustAsk bool) {
	lt.mu.Lock()
	defer lt.mu.Unlock()
	m, linked := lt.member(n.Key), map[string]bool{}
	for _, p := range s.Peers() {
		if p.ID != n.ID {
			continue
		}
		m.have.Merge(p.Link.Heard())
		for _, t := range p.Link.Shared() {
			linked[t.Name()] = !p.Link.Paused()
		}
	}
	counted := map[string]bool{}
	mustAsk = lt.asked[n.ID].state != n.State
	for _, t := range s.UserTables() {
		name := t.Name()
		theirs := m.tables[name] || len(m.tables) == 0 || linked[name]
		if t.Partial() || !theirs || slices.Contains(n.Caches, name) {
			continue
		}
		counted[name] = true
		if !m.have[name].CoversAll(t.Vector()) {
			behind, mustAsk = true, mustAsk || !linked[name]
		}
	}
	m.lag = s.Lag(s.Now(), m.have, func(table string) bool { return counted[table] })
	if behind && m.lag.Time == 0 {
		m.lag.Time = s.Now() // what it lacks is older than this run
	}
	return behind, mustAsk
}

// takeTurns picks those of the unsure members that have waited longest to be asked.
// It also forgets the nodes that are no longer among all.
func (lt *LagTracker) takeTurns(all, unsure []members.Node) []members.Node {
	lt.mu.Lock()
	defer lt.mu.Unlock()
	maps.DeleteFunc(lt.asked, func(id wire.NodeID, _ lastAsk) bool {
		return !slices.ContainsFunc(all, func(n members.Node) bool { return n.ID == id })
	})
	due := slices.DeleteFunc(unsure, func(n members.Node) bool { return time.Since(lt.asked[n.ID].at) < lt.asked[n.ID].delay })
	slices.SortStableFunc(due, func(a, b members.Node) int { return lt.asked[a.ID].at.Compare(lt.asked[b.ID].at) })
	due = due[:min(len(due), asksPerInterval)]
	for _, n := range due {
		last := lt.asked[n.ID]
		last.at, last.delay = time.Now(), min(max(2*last.delay, lagInterval), askDelayMax)
		lt.asked[n.ID] = last
	}
	return due
}

func (lt *LagTracker) ask(ctx context.Context, n members.Node) {
	ctx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	reply := forLag.ask(ctx, lt.core.Mesh, rpc.Node{ID: n.ID, Name: n.Name}, None{})
	if reply.Err != nil {
		return // it is judged by what it said last, and asked again later
	}
	lt.mu.Lock()
	defer lt.mu.Unlock()
	m, last := lt.member(reply.Member), lt.asked[n.ID]
	if last.state == "" {
		// This run's first answer replaces what was known, since its database may have been restored from a backup.
		m.have = version.Frontier{}
	}
	m.tables = map[string]bool{}
	for table, vector := range reply.Have {
		m.tables[table] = true
		if !m.have[table].CoversAll(vector) {
			last.delay = 0
		}
	}
	m.have.Merge(reply.Have)
	last.state = n.State
	lt.asked[n.ID] = last
}

// learn takes in a Report that was gathered for another purpose.
func (lt *LagTracker) learn(r Report) {
	lt.mu.Lock()
	defer lt.mu.Unlock()
	lt.member(r.Member).have.Merge(r.Have)
}
