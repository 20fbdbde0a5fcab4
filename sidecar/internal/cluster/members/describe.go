package members

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/engine/replica"
)

// Routes adds the routes that list and remove members. lags gives each member's lag, by its key.
func (r *Roster) Routes(w *web.Server, lags func(context.Context) map[string]replica.Lag) {
	web.JSON(w, "GET /v1/members", func(request *http.Request) ([]api.Member, error) {
		return r.Describe(lags(request.Context())), nil
	})
	web.JSON(w, "DELETE /v1/members/{member}", func(request *http.Request) (api.Removed, error) {
		key, err := r.Remove(request.Context(), request.PathValue("member"))
		return api.Removed{ID: key}, err
	})
}

// Describe lists the members as the API shows them, given their lags by key.
func (r *Roster) Describe(lags map[string]replica.Lag) []api.Member {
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
		if lag := lags[n.Key]; !n.Self {
			described[i].LagSeconds, described[i].LagRows = max(n.Away, lag.Time).Seconds(), lag.Rows
		}
	}
	return described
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
