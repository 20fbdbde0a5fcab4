// Package tunnel links the full copies of a table that can reach each other only through
// caches. A cache does not pass on the table's changes, so without a tunnel those copies would
// never converge. To the replica a tunnel is a link like any other. Its packets travel in
// calls, which the caches on its way forward.
package tunnel

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/queue"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

const (
	askLinks   rpc.Method[struct{}, nodeLinks] = "tunnel.standing"
	tellReview rpc.Method[struct{}, struct{}]  = "tunnel.review"
)

const (
	// answerTime is how long the members have to answer.
	answerTime = 5 * time.Second
	// reviewPause follows each change, so that a burst of changes causes only one review.
	reviewPause = 100 * time.Millisecond
	// reviewTime is the longest time between reviews. It catches the changes that no node
	// reports.
	reviewTime = time.Minute
)

// Service opens and accepts this node's tunnels, and forwards the packets of others' tunnels.
type Service struct {
	core      *core.Core
	roster    *members.Roster
	ctx       context.Context // ends with Run
	stop      context.CancelFunc
	workers   sync.WaitGroup
	reviewNow chan struct{}

	mu       sync.Mutex
	conns    map[uint64]*conn
	problems []string
}

// New makes the node carry and accept the tunnels of others.
func New(c *core.Core, r *members.Roster) *Service {
	sv := &Service{core: c, roster: r, reviewNow: make(chan struct{}, 1), conns: map[uint64]*conn{}}
	sv.ctx, sv.stop = context.WithCancel(context.Background())
	askCarry.Handle(c.Mesh, sv.carry)
	askLinks.Handle(c.Mesh, sv.nodeLinks)
	tellReview.Handle(c.Mesh, func(context.Context, rpc.Node, struct{}) (struct{}, error) {
		queue.Signal(sv.reviewNow)
		return struct{}{}, nil
	})
	return sv
}

func (sv *Service) nodeLinks(ctx context.Context, _ rpc.Node, _ struct{}) (st nodeLinks, err error) {
	err = sv.core.Do(ctx, func(s *core.Session) error {
		st = nodeLinks{Name: s.Store().Name(), Copies: map[string][]string{}, Links: map[wire.NodeID][]string{}}
		tables := s.UserTables()
		for _, t := range tables {
			if t.Partial() {
				st.Caches = append(st.Caches, t.Name())
			} else {
				st.Copies[t.Name()] = sv.core.GroupsOf(t.Def().Name)
			}
		}
		for _, p := range s.Peers() {
			if p.Link.Met() && p.Tunnelled {
				st.Tunnels = append(st.Tunnels, p.ID)
			} else if p.Link.Met() {
				st.Links[p.ID] = nil
				for _, t := range tables {
					// Ask about the conflict log, since a link carries that even for a table
					// which one end only caches.
					if p.Link.Shares(store.ConflictLog(t.Name())) {
						st.Links[p.ID] = append(st.Links[p.ID], t.Name())
					}
				}
			}
		}
		return nil
	})
	return st, err
}

// survey asks every node for its tables and links. If some do not answer, it returns an error
// along with what the others said.
func (sv *Service) survey(ctx context.Context) (topology, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	replies, silent, err := askLinks.Broadcast(ctx, sv.core.Mesh, struct{}{})
	if silent > 0 {
		err = errors.New("a linked node does not answer")
	}
	c := topology{}
	for _, r := range replies {
		if r.Err != nil {
			err = fmt.Errorf("node %q: %w", r.Name, r.Err)
		} else {
			c[r.ID] = r.Answer
		}
	}
	return c, err
}

// Run keeps the tunnels that this node should open, until ctx ends.
func (sv *Service) Run(ctx context.Context) {
	defer func() {
		sv.mu.Lock()
		sv.stop()
		sv.mu.Unlock()
		sv.workers.Wait()
	}()
	sv.workers.Go(func() { sv.watchLinks(ctx) })
	opened := map[wire.NodeID]*conn{}
	for retry := reviewPause; ctx.Err() == nil; {
		changed, wait := sv.roster.Changed(), reviewTime
		if sv.review(ctx, opened) {
			retry = reviewPause
		} else {
			wait, retry = retry, min(2*retry, reviewTime)
		}
		select {
		case <-ctx.Done():
		case <-changed:
		case <-sv.reviewNow:
		case <-time.After(wait):
		}
		select {
		case <-ctx.Done():
		case <-time.After(reviewPause):
		}
	}
}

// review opens the tunnels that are missing and ends those that are no longer needed. It
// reports whether every node answered. If not, it ends none.
func (sv *Service) review(ctx context.Context, opened map[wire.NodeID]*conn) (settled bool) {
	var c topology
	var err error
	if sv.mayNeedTunnel() {
		c, err = sv.survey(ctx)
	}
	p, self := c.plan(), sv.core.Mesh.Self().ID
	sv.setProblems(p.problems)
	mine := slices.DeleteFunc(p.paths, func(way path) bool { return way[0] != self })
	maps.DeleteFunc(opened, func(end wire.NodeID, tunnel *conn) bool {
		if err == nil && !slices.ContainsFunc(mine, func(way path) bool { return way.end() == end }) {
			tunnel.end(core.ErrSpare)
		}
		return tunnel.ctx.Err() != nil
	})
	for _, way := range mine {
		if opened[way.end()] == nil {
			var through []string
			for _, id := range way[1 : len(way)-1] {
				through = append(through, c[id].Name)
			}
			opened[way.end()] = sv.start(rand.Uint64(), way, strings.Join(through, ", "), true)
		}
	}
	return err == nil
}

// mayNeedTunnel reports whether a neighbour has other links, and caches a table that this node
// does not. Only then can a tunnel start here, so other nodes need not survey the cluster.
func (sv *Service) mayNeedTunnel() bool {
	nodes := sv.roster.Nodes()
	self := nodes[slices.IndexFunc(nodes, func(n members.Node) bool { return n.Self })]
	return slices.ContainsFunc(nodes, func(n members.Node) bool {
		return len(n.Links) > 1 && slices.Contains(self.Links, n.ID) &&
			slices.ContainsFunc(n.Caches, func(table string) bool { return !slices.Contains(self.Caches, table) })
	})
}

// watchLinks asks every node to review its tunnels when this node is a cache and its links
// come to share other tables. The roster does not report such a change.
func (sv *Service) watchLinks(ctx context.Context) {
	var before []int
	for ctx.Err() == nil {
		changed := sv.core.Changed()
		var now []int
		due := false
		err := sv.core.Await(ctx, func(s *core.Session) (bool, error) {
			now = now[:0]
			for _, p := range s.Peers() {
				now = append(now, len(p.Link.Shared()))
			}
			if slices.Equal(now, before) {
				return false, nil
			}
			before, due = now, len(now) > 1 && slices.ContainsFunc(s.UserTables(), (*store.Table).Partial)
			return true, nil
		})
		if due {
			sv.reviewAll(ctx)
		} else if err != nil {
			select {
			case <-ctx.Done():
			case <-changed:
			}
		}
	}
}

func (sv *Service) reviewAll(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	_, _, _ = tellReview.Broadcast(ctx, sv.core.Mesh, struct{}{}) // one that misses it reviews in time
}

func (sv *Service) setProblems(problems []string) {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	for _, problem := range problems {
		if !slices.Contains(sv.problems, problem) {
			sv.core.Logger.Warn(problem)
		}
	}
	sv.problems = problems
}

// Problems names the full copies that no tunnel can join.
func (sv *Service) Problems() []string {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	return sv.problems
}

// Check fails unless every tunnel that the reachable nodes need is up.
func (sv *Service) Check(ctx context.Context) error {
	c, err := sv.survey(ctx)
	if err != nil {
		return err
	}
	p := c.plan()
	if len(p.problems) > 0 {
		return errors.New(p.problems[0])
	}
	for _, way := range p.paths {
		if from, to := c[way[0]], c[way.end()]; !slices.Contains(from.Tunnels, way.end()) || !slices.Contains(to.Tunnels, way[0]) {
			sv.reviewAll(ctx)
			return fmt.Errorf("nodes %q and %q are still being linked through the caches between them", from.Name, to.Name)
		}
	}
	return nil
}

// Feeders lists the full copies of a table that this node is linked to, or would be if it had one.
func (sv *Service) Feeders(ctx context.Context, table string) (feeders []wire.NodeID) {
	// A node that does not answer could not supply the table either.
	c, _ := sv.survey(ctx)
	self := sv.core.Mesh.Self().ID
	for _, way := range c.pathsToCopies(self, table) {
		feeders = append(feeders, way.end())
	}
	return feeders
}
