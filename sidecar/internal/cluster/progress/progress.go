// Package progress waits until the nodes that can reach each other hold each
// other's writes.
package progress

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/peers"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// report is how a node stands once it has drained its log.
type report struct {
	Member string           `json:"member"`
	Have   version.Frontier `json:"have"`
	// Shares has the tables that replicate with each neighbour.
	Shares map[wire.NodeID][]string `json:"shares"`
	// Paused are the neighbours whose links carry none of the user's rows.
	Paused []wire.NodeID `json:"paused,omitempty"`
	// Meeting says that the node has a link that is still being made.
	Meeting bool `json:"meeting,omitempty"`
	// Caches says that it holds some table in part.
	Caches bool `json:"caches,omitempty"`
	// Stranded names such a table with writes for which it finds no full copy.
	Stranded string `json:"stranded,omitempty"`
	// Recovering names a table that is being searched for writes that went unlogged.
	Recovering string `json:"recovering,omitempty"`
	// Stalled says why a table, or the node, makes no progress.
	Stalled string `json:"stalled,omitempty"`
}

// askReport's request is when the wait began, as a time before now.
const askReport rpc.Method[time.Duration, report] = "barrier.report"

// askCover's answer is what the node still lacks, in words, or nothing.
const askCover rpc.Method[version.Frontier, string] = "barrier.cover"

const (
	// answerTime is how long a node has to answer, and coverTime how long it waits
	// for what it lacks before the cluster is looked at again.
	answerTime = 5 * time.Second
	coverTime  = time.Second
	// graceTime is how long a member that is not linked has to dial in.
	graceTime = peers.RedialSoon + 500*time.Millisecond
	pollTime  = 25 * time.Millisecond
	// passesMax allows for the writes that merging itself makes, such as the
	// conflict log's, without chasing an application that never stops.
	passesMax = 3
)

// Barrier is one node's part.
type Barrier struct {
	// Recovering gives report.Recovering, inside Core.Do. Set it before the node runs.
	Recovering func(*core.Session) string
	// Refetching names a table whose parked rows are being asked for again. Set it likewise.
	Refetching func(*core.Session) string
	// SyncCaches brings the partial tables level with their full copies, and gives report.Stranded. Set it likewise.
	SyncCaches func(context.Context) (stranded string, err error)
	// CheckTunnels fails while caches keep full copies apart. Set it likewise.
	CheckTunnels func(context.Context) error

	core  *core.Core
	peers *peers.Peers
	// refreshed is when a report last had the schema read. It is used inside Core.Do.
	refreshed time.Duration
}

// New makes the node answer the waits of others.
func New(c *core.Core, p *peers.Peers) *Barrier {
	b := &Barrier{core: c, peers: p}
	askReport.Handle(c.Mesh, b.report)
	askCover.Handle(c.Mesh, b.cover)
	return b
}

func (b *Barrier) report(ctx context.Context, _ rpc.Node, waited time.Duration) (r report, err error) {
	began := b.core.Uptime() - waited
	r.Meeting = waited < graceTime && b.peers.Untried(time.Now().Add(-waited))
	if r.Meeting {
		b.peers.Kick()
	}
	r.Stranded, err = b.SyncCaches(ctx)
	if err != nil {
		return r, err
	}
	err = b.core.Do(ctx, func(s *core.Session) error {
		// A table that was created a moment ago is part of what has been written.
		if b.refreshed < began {
			b.refreshed = s.Now()
			return dbadapter.ErrSchemaChanged
		}
		if err := s.DrainAll(); err != nil {
			return err
		}
		r.Member, r.Have, r.Shares = members.Self(s.Store()).Key, s.Store().Frontier(), map[wire.NodeID][]string{}
		r.Recovering, r.Caches = b.Recovering(s), slices.ContainsFunc(s.UserTables(), (*store.Table).Partial)
		if stalls := s.Stalls(s.Now()); len(stalls) > 0 {
			r.Stalled = stalls[0].String()
		} else if table := b.Refetching(s); table != "" {
			r.Stalled = fmt.Sprintf("the parked rows of table %s are being asked for again", table)
		}
		for _, p := range s.Peers() {
			r.Meeting = r.Meeting || !p.Link.Met()
			r.Shares[p.ID] = []string{}
			if p.Link.Paused() {
				r.Paused = append(r.Paused, p.ID)
			}
			for _, t := range p.Link.Shared() {
				r.Shares[p.ID] = append(r.Shares[p.ID], t.Name())
			}
		}
		return nil
	})
	return r, err
}

func (b *Barrier) cover(ctx context.Context, _ rpc.Node, target version.Frontier) (lacks string, err error) {
	ctx, cancel := context.WithTimeout(ctx, coverTime)
	defer cancel()
	lacks = "is busy"
	err = b.core.Await(ctx, func(s *core.Session) (bool, error) {
		for _, t := range s.UserTables() {
			s.Laziness().Want(t, target[t.Name()])
		}
		lacks = b.lacks(s, target)
		if lacks != "" {
			return false, nil
		}
		lacks = "cannot write to its database, which is locked"
		return true, s.Store().Flush(dbadapter.Durable)
	})
	if errors.Is(err, context.DeadlineExceeded) {
		return lacks, nil
	}
	return "", err
}

func (b *Barrier) lacks(s *core.Session, target version.Frontier) string {
	if state := b.core.Copy(); state != api.CopyReady {
		return "is " + string(state)
	}
	for _, t := range s.Store().Tables() {
		if t.Vector().CoversAll(target[t.Name()]) {
			continue
		}
		if t.IsSystem() {
			return "lacks changes to rowcast's own tables"
		}
		return fmt.Sprintf("lacks changes to table %q", t.Def().Name)
	}
	return ""
}

// Wait returns once this node and every reachable member hold, on disk, all the
// writes that any of them had committed when it was called. If ctx ends first,
// the error says what was missing.
func (b *Barrier) Wait(ctx context.Context) (api.Waited, error) {
	began, missing := time.Now(), errors.New("the node is busy")
	var last survey
	for passes := 0; ; {
		now, err := b.survey(ctx, began)
		if err == nil {
			err = cmp.Or(now.recovered(), now.handedOver())
		}
		if err == nil && now.hasCaches() {
			err = b.CheckTunnels(ctx)
		}
		if err == nil && (passes == passesMax || passes > 0 && now.same(last)) {
			return now.waited, nil
		}
		if err == nil {
			err = b.spread(ctx, began, now, &missing)
		}
		if err == nil {
			last, passes = now, passes+1
			continue
		}
		if ctx.Err() == nil {
			missing = err
		}
		select {
		case <-ctx.Done():
			return api.Waited{}, fmt.Errorf("not in sync after %s: %w", time.Since(began).Round(100*time.Millisecond), missing)
		case <-time.After(pollTime):
		}
	}
}

// AwaitLinks gives the links that are being made a moment, and names the members
// and peers that are then out of reach.
func (b *Barrier) AwaitLinks(ctx context.Context) (unreached []string) {
	for began := time.Now(); ; time.Sleep(pollTime) {
		s, err := b.survey(ctx, began)
		if err == nil || ctx.Err() != nil || time.Since(began) > graceTime+answerTime {
			return s.waited.Unreached
		}
	}
}

// survey asks every node how it stands. It fails while links are being made.
func (b *Barrier) survey(ctx context.Context, began time.Time) (s survey, err error) {
	var registry []members.Member
	if err := b.core.Do(ctx, func(session *core.Session) (err error) {
		registry, err = members.List(session.Store())
		return err
	}); err != nil {
		return s, err
	}
	askCtx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	replies, silent, err := askReport.Broadcast(askCtx, b.core.Mesh, time.Since(began))
	if err != nil {
		return s, err
	} else if silent > 0 {
		return s, errors.New("a linked node does not answer")
	}
	s = survey{replies: replies, waited: api.Waited{Unreached: []string{}}}
	if err := s.settled(); err != nil {
		return s, err
	}
	flowing := s.flowing()
	for _, r := range replies {
		if flowing[r.ID] {
			s.waited.Members = append(s.waited.Members, r.Name)
		} else {
			s.waited.Held = append(s.waited.Held, r.Name)
		}
		registry = slices.DeleteFunc(registry, func(m members.Member) bool { return m.Key == r.Answer.Member })
	}
	slices.Sort(s.waited.Members)
	slices.Sort(s.waited.Held)
	for _, m := range registry {
		s.waited.Unreached = append(s.waited.Unreached, m.Name)
	}
	for _, t := range b.peers.Targets() {
		if t.Peer == 0 && len(registry) == 0 {
			s.waited.Unreached = append(s.waited.Unreached, t.Address)
		}
	}
	// A node that has just started may not know who is about to dial it.
	if time.Since(began) < graceTime && b.mayDialIn(ctx, s.waited.Unreached, registry) || len(replies) == 1 && b.core.Uptime() < graceTime {
		b.peers.Kick()
		return s, fmt.Errorf("waiting for links to be made (%s)", strings.Join(s.waited.Unreached, ", "))
	}
	return s, nil
}

// mayDialIn reports whether any of the unreached may be running.
func (b *Barrier) mayDialIn(ctx context.Context, unreached []string, missing []members.Member) bool {
	return len(unreached) > len(missing) || slices.ContainsFunc(missing, func(m members.Member) bool { return !b.peers.StillStopped(ctx, m.Key) })
}

// spread waits until each node has what a survey found for it. It fails if the
// links change meanwhile, and keeps missing up to date.
func (b *Barrier) spread(ctx context.Context, began time.Time, s survey, missing *error) error {
	targets, flowing := s.targets(), s.flowing()
	for {
		lacks, errs := make([]string, len(s.replies)), make([]error, len(s.replies))
		askCtx, cancel := context.WithTimeout(ctx, answerTime)
		var calls sync.WaitGroup
		for i, r := range s.replies {
			if flowing[r.ID] {
				calls.Go(func() { lacks[i], errs[i] = askCover.Call(askCtx, b.core.Mesh, r.ID, targets[r.ID]) })
			}
		}
		calls.Wait()
		cancel()
		if i := slices.IndexFunc(errs, func(err error) bool { return err != nil }); i >= 0 {
			return fmt.Errorf("node %q: %w", s.replies[i].Name, errs[i])
		}
		i := slices.IndexFunc(lacks, func(lack string) bool { return lack != "" })
		if i < 0 {
			return nil
		}
		*missing = fmt.Errorf("node %q %s", s.replies[i].Name, lacks[i])
		if now, err := b.survey(ctx, began); err != nil || !now.sameLinks(s) {
			return *missing
		}
	}
}
