package sidecar

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/rowcast/rowcast/internal/release"
	"github.com/rowcast/rowcast/scsp"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/engine/replica"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

const (
	// statusPatience is how long a status waits for the database, or for other nodes.
	statusPatience = 2 * time.Second
)

func (n *Node) serveStatus() {
	web.JSON(n.web, "GET /healthz", func(*http.Request) (string, error) {
		if n.core.Err() != nil {
			// This route is open to all, so the cause stays in the status and the log.
			return "", core.ErrUnavailable
		}
		return "ok", nil
	})
	web.JSON(n.web, "GET /readyz", func(*http.Request) (api.CopyState, error) {
		if state := n.core.Copy(); state != api.CopyReady {
			return "", fmt.Errorf("not ready: %s", state)
		}
		return api.CopyReady, nil
	})
	web.JSON(n.web, "GET /v1/status", func(r *http.Request) (api.Status, error) { return n.Status(r.Context()), nil })
}

// Status says how the node stands. What it cannot find out is among the Problems.
func (n *Node) Status(ctx context.Context) api.Status {
	status := api.Status{
		Node: n.core.Mesh.Self().Name, Version: release.Version(), Copy: n.core.Copy(),
		Problems: []string{}, Members: []api.Member{}, Links: []api.Link{}, Tables: []api.Table{}, Skipped: []api.Skip{},
	}
	status.Schedules = n.jobs.Status()
	status.Ready = status.Copy == api.CopyReady
	local, cancel := context.WithTimeout(ctx, statusPatience)
	defer cancel()
	err := n.core.Peek(local, func(s *core.Session) {
		describe(s, &status)
		n.auditor.Describe(s, &status)
	})
	if err == nil {
		err = n.core.Do(local, func(s *core.Session) (err error) {
			status.Backlog, err = s.DB.Backlog(s.Context())
			return err
		})
	}
	if local.Err() != nil && err != nil {
		status.Problems = append(status.Problems, "the database is busy or does not answer, so this status is incomplete")
	} else if err != nil {
		status.Problems = append(status.Problems, err.Error())
	}
	status.Problems = append(status.Problems, n.ids.Problems()...)
	status.Problems = append(status.Problems, n.databaseWarnings(local)...)
	n.describeFreshness(ctx, &status)
	for i, t := range status.Tables {
		status.Tables[i].Strategy = n.core.Config().Table(t.Name).Strategy
	}
	n.describeTargets(&status)
	n.describeRecentFailure(&status)
	n.describeCluster(ctx, &status)
	status.Problems = append([]string{}, status.Problems...) // a list in JSON, even if empty
	return status
}

func describe(s *core.Session, status *api.Status) {
	st, stats := s.Store(), s.Store().Stats()
	status.Engine, status.NotCarried = string(st.Engine()), s.NotCarried()
	status.RowsCaptured, status.RowsApplied = stats.Drained, stats.Applied
	problem := func(text string) { status.Problems = append(status.Problems, text) }
	for _, stall := range s.Stalls(s.Now()) {
		status.Stalls = append(status.Stalls, api.Stall{Table: stall.Table, Seconds: stall.For.Seconds(), Cause: stall.Cause})
		problem(stall.String())
	}
	mismatches := map[string][]string{}
	for _, p := range s.Peers() {
		neighbour, ok := s.Neighbour(s.Now(), p.Link)
		if !ok {
			continue
		}
		status.Links = append(status.Links, describeLink(p, neighbour))
		for _, m := range neighbour.Mismatches {
			mismatches[m.Table] = append(mismatches[m.Table], fmt.Sprintf("node %s %s", neighbour.Name, m.How))
			problem(fmt.Sprintf("schema mismatch in table %s: node %s %s", m.Table, neighbour.Name, m.How))
		}
		if neighbour.Skew.Abs() > replica.SkewMax {
			problem(fmt.Sprintf("the clock of node %s differs from this one's by %s, so the wrong write may win a conflict; set both clocks", neighbour.Name, neighbour.Skew.Abs().Round(time.Second)))
		}
	}
	for _, t := range s.UserTables() {
		def := t.Def()
		table := api.Table{Name: def.Name, Key: def.Names(def.Key), Conflicts: t.Conflicts().Rows(), Parked: t.Parked(), Partial: t.Partial(), Unkeyed: t.Unkeyed(), Mismatches: mismatches[t.Name()]}
		status.Tables, status.Conflicts, status.Parked = append(status.Tables, table), status.Conflicts+table.Conflicts, status.Parked+table.Parked
		if table.Unkeyed > 0 {
			problem(fmt.Sprintf("table %s has rows that are not replicated (%d), as they have NULL in the key (%s); give them a value there", def.Name, table.Unkeyed, strings.Join(table.Key, ", ")))
		}
		for _, key := range t.Oversize() {
			problem(fmt.Sprintf("table %s has a row (%.200s) that is not replicated, as it is over the limit of %d MiB; make it smaller", def.Name, core.NamedKey(t, key), store.RowBytesMax>>20))
		}
		if table.Parked > 0 {
			problem(fmt.Sprintf("table %s cannot hold some rows from other nodes (%d parked); rowcast conflicts shows them and why", def.Name, table.Parked))
		}
	}
	for _, skipped := range st.Schema().Skipped() {
		status.Skipped = append(status.Skipped, api.Skip{Table: skipped.Table, Reason: skipped.Reason})
	}
}

func describeLink(p *core.Peer, neighbour replica.Neighbour) api.Link {
	counters := p.Counters()
	link := api.Link{
		Node: neighbour.Name, Address: p.Address, Transport: transportName(p.Reliable), Up: true,
		Carries: neighbour.Eager, InSync: !neighbour.Ahead && !neighbour.Behind,
		LagSeconds: neighbour.Lag.Time.Seconds(), LagRows: neighbour.Lag.Rows,
		RTTSeconds: counters.RTT.Seconds(), Resends: counters.Resends, Traffic: map[string]api.Traffic{},
	}
	for name, traffic := range map[string]scsp.Traffic{"hello": counters.Hello, "ca": counters.CA, "csus": counters.CSUS, "csu_request": counters.CSURequest, "csu_reply": counters.CSUReply} {
		link.Traffic[name] = api.Traffic(traffic)
	}
	if p.Tunnelled {
		link.Transport = "tunnel"
	}
	if p.Link.Paused() {
		link.Held, link.Carries, link.InSync = "held by the peer", false, false
	}
	if neighbour.Receiving {
		link.Progress = (*api.Progress)(&neighbour.Copy)
	}
	return link
}

func transportName(reliable bool) string {
	if reliable {
		return "websocket"
	}
	return "udp"
}

// describeTargets adds the named peers that there is no link to.
func (n *Node) describeTargets(status *api.Status) {
	for _, t := range n.peers.Targets() {
		if n.core.Mesh.Linked(t.Peer) {
			continue
		}
		link := api.Link{Node: t.Name, Address: t.Address, Transport: transportName(!strings.HasPrefix(t.Address, "udp://"))}
		if t.Err != nil {
			link.Error = t.Err.Error()
			status.Problems = append(status.Problems, fmt.Sprintf("cannot reach the peer at %s: %v", t.Address, t.Err))
		}
		status.Links = append(status.Links, link)
	}
}

// describeRecentFailure tells of a failure of the database until the node has caught
// up since. A full disk lets the database open, and fails the next large write.
func (n *Node) describeRecentFailure(status *api.Status) {
	behind := len(status.Links) == 0 || slices.ContainsFunc(status.Links, func(l api.Link) bool { return !l.InSync })
	if err := n.core.RecentFailure(); err != nil && behind {
		status.Problems = append(status.Problems, fmt.Sprintf("the database is open again, but failed in the last minute: %v", err))
	}
}
