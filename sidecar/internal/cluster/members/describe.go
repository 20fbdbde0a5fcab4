package members

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// holding is what a member has of each of the user's tables that it replicates.
type holding struct {
	Key  string           `json:"key"`
	Have version.Frontier `json:"have"`
}

const askHolding rpc.Method[struct{}, holding] = "members.holding"

// patience is how long a description waits for the members, and then for this
// node's database. One that is slower is judged by what it said last.
const patience = 300 * time.Millisecond

func (r *Roster) holding(ctx context.Context, _ rpc.Node, _ struct{}) (h holding, err error) {
	err = r.core.Peek(ctx, func(s *core.Session) { h = holdingOf(s) })
	return h, err
}

func holdingOf(s *core.Session) holding {
	h := holding{Key: Self(s.Store()).Key, Have: version.Frontier{}}
	for _, t := range s.UserTables() {
		if !t.Partial() {
			h.Have[t.Name()] = t.Vector().Join(nil)
		}
	}
	return h
}

// Routes adds the API.
func (r *Roster) Routes(w *web.Server) {
	web.JSON(w, "GET /v1/members", func(request *http.Request) ([]api.Member, error) { return r.Describe(request.Context()), nil })
	web.JSON(w, "DELETE /v1/members/{member}", func(request *http.Request) (api.Removed, error) {
		key, err := r.Remove(request.Context(), request.PathValue("member"))
		return api.Removed{ID: key}, err
	})
}

// Describe lists the members, each with its lag behind this node.
func (r *Roster) Describe(ctx context.Context) []api.Member {
	asking, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	replies, _, _ := askHolding.Broadcast(asking, r.core.Mesh, struct{}{})
	r.mu.Lock()
	for _, reply := range replies {
		if reply.Err == nil {
			r.holdings[reply.Answer.Key] = reply.Answer
		}
	}
	r.mu.Unlock()

	nodes := r.Nodes()
	described := make([]api.Member, len(nodes))
	for i, n := range nodes {
		described[i] = api.Member{
			ID: n.Key, Name: n.Name, Engine: n.Engine, Version: n.Release, Addresses: append([]string{}, n.Addresses...), Groups: append([]string{}, n.Groups...),
			Self: n.Self, State: n.State, Reachable: n.Reachable, LastSeen: n.Seen.UTC(), Neighbours: []string{},
		}
		for _, other := range nodes {
			if slices.Contains(n.Links, other.ID) {
				described[i].Neighbours = append(described[i].Neighbours, other.Name)
			}
		}
	}
	measuring, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	_ = r.core.Peek(measuring, func(s *core.Session) { // if the database is busy, the last measure stands
		own := holdingOf(s).Have
		for _, n := range nodes {
			if !n.Self {
				r.measure(s, own, n)
			}
		}
	})
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, n := range nodes {
		if lag := r.lags[n.Key]; !n.Self {
			described[i].LagSeconds, described[i].LagRows = max(n.Away, lag.Time).Seconds(), lag.Rows
		}
	}
	return described
}

// measure finds how far a member is behind. One that has said nothing lacks everything.
func (r *Roster) measure(s *core.Session, own version.Frontier, n Node) {
	r.mu.Lock()
	defer r.mu.Unlock()
	said := r.holdings[n.Key].Have
	have := version.Frontier{}
	have.Merge(said)
	for _, p := range s.Peers() {
		if p.ID == n.ID {
			have.Merge(p.Link.Heard())
		}
	}
	counts := func(table string) bool {
		_, mine := own[table]
		_, theirs := said[table]
		return mine && (theirs || len(said) == 0) && !slices.Contains(n.Caches, table)
	}
	lag := s.Lag(s.Now(), have, counts)
	for table, vector := range own {
		if lag.Time == 0 && counts(table) && !have[table].CoversAll(vector) {
			lag.Time = s.Now() // what it lacks is older than this run
		}
	}
	r.lags[n.Key] = lag
}

// Problems says what is wrong with the membership, and whether this node is cut off.
func (r *Roster) Problems() (problems []string, cutOff bool) {
	nodes, reachable := r.Nodes(), 0
	var running Node
	for _, n := range nodes {
		switch {
		case n.State == api.MemberFailed:
			problems = append(problems, fmt.Sprintf("member %s has failed: it has been unreachable for over %s; if it is gone for good, run rowcast members remove", n.Name, r.core.Config().FailAfter))
		case !n.Reachable:
		case n.Key == running.Key:
			problems = append(problems, fmt.Sprintf("two running nodes are named %s, and one's database is a copy of the other's; no row is harmed, but give one another name with --node", n.Name))
		case n.Name == running.Name:
			problems = append(problems, fmt.Sprintf("two running nodes are named %s; no row is harmed, but give one another name with --node", n.Name))
		}
		if n.Reachable {
			running, reachable = n, reachable+1
		}
	}
	cutOff = reachable == 1 && len(nodes) > 1
	if cutOff {
		problems = append(problems, "this node is cut off from every other member; it keeps taking writes, and will catch up when a link returns")
	}
	return slices.Compact(problems), cutOff
}

// settleTime is how long the links have to mend before a problem is logged.
const settleTime = 2 * time.Second

// watch logs problems as they arise, and notices those that only time brings.
func (r *Roster) watch(ctx context.Context) {
	var logged []string
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(settleTime):
		}
		r.update(func() {})
		changed := r.Changed()
		problems, _ := r.Problems()
		for _, problem := range problems {
			if !slices.Contains(logged, problem) {
				r.core.Logger.Warn(problem)
			}
		}
		logged = problems
		select {
		case <-ctx.Done():
		case <-changed:
		case <-time.After(min(r.core.Config().FailAfter, time.Minute)):
		}
	}
}
