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

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/peers"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

const (
	// answerTime is how long a node has to answer, and coverTime how long it waits
	// for what it lacks before the cluster is looked at again.
	answerTime = 5 * time.Second
	coverTime  = time.Second
	// graceTime is how long a member that is not linked has to dial in.
	graceTime = peers.RedialSoon + 500*time.Millisecond
	pollTime  = 25 * time.Millisecond
	// Merging makes writes of its own, such as those to the conflict log, so one pass
	// may not be enough. passesMax ends the wait even if an application never stops writing.
	passesMax = 3
)

// Waiter waits until all the nodes that can reach each other have each other's writes.
// The nodes answer it through AnswerWaits.
type Waiter struct {
	core         *core.Core
	peers        *peers.Peers
	lags         *LagTracker
	checkTunnels func(context.Context) error
}

// NewWaiter returns a Waiter that passes on to lags what it learns. checkTunnels must
// fail while two full copies of a table are joined only through caches, with no tunnel yet.
func NewWaiter(c *core.Core, p *peers.Peers, lags *LagTracker, checkTunnels func(context.Context) error) *Waiter {
	return &Waiter{core: c, peers: p, lags: lags, checkTunnels: checkTunnels}
}

// Wait returns once this node and every reachable member hold, on disk, all the
// writes that any of them had committed when it was called. If ctx ends first,
// the error says what was missing.
func (w *Waiter) Wait(ctx context.Context) (api.Waited, error) {
	began, missing := time.Now(), errors.New("the node is busy")
	var last cluster
	for passes := 0; ; {
		now, err := w.survey(ctx, began)
		if err == nil {
			err = cmp.Or(now.recovered(), now.forwarded())
		}
		if err == nil && now.hasCaches() {
			err = w.checkTunnels(ctx)
		}
		if err == nil && (passes == passesMax || passes > 0 && now.same(last)) {
			for _, r := range now.Replies[1:] {
				w.lags.learn(r.Report)
			}
			return now.waited, nil
		}
		if err == nil {
			err = w.spread(ctx, began, now, &missing)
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
func (w *Waiter) AwaitLinks(ctx context.Context) (unreached []string) {
	for began := time.Now(); ; time.Sleep(pollTime) {
		s, err := w.survey(ctx, began)
		if err == nil || ctx.Err() != nil || time.Since(began) > graceTime+answerTime {
			return s.waited.Unreached
		}
	}
}

// survey asks every node how it stands. It fails while links are being made.
func (w *Waiter) survey(ctx context.Context, began time.Time) (s cluster, err error) {
	var registry []members.Member
	if err := w.core.Do(ctx, func(session *core.Session) (err error) {
		registry, err = members.List(session.Store())
		return err
	}); err != nil {
		return s, err
	}
	found, err := forWait.Gather(ctx, w.core.Mesh, time.Since(began), answerTime)
	if err != nil {
		return s, err
	} else if found.Silent > 0 {
		return s, errors.New("a linked node does not answer")
	}
	s = cluster{Survey: found, waited: api.Waited{Unreached: []string{}}}
	if err := s.settled(); err != nil {
		return s, err
	}
	flowing := s.flowing()
	for _, r := range s.Replies {
		if flowing[r.ID] {
			s.waited.Members = append(s.waited.Members, r.Name)
		} else {
			s.waited.Held = append(s.waited.Held, r.Name)
		}
	}
	slices.Sort(s.waited.Members)
	slices.Sort(s.waited.Held)
	absent := s.Absent(registry)
	for _, m := range absent {
		s.waited.Unreached = append(s.waited.Unreached, m.Name)
	}
	for _, t := range w.peers.Targets() {
		if t.Peer == 0 && len(absent) == 0 {
			s.waited.Unreached = append(s.waited.Unreached, t.Address)
		}
	}
	// A node that has just started may not know who is about to dial it.
	if time.Since(began) < graceTime && w.mayDialIn(ctx, s.waited.Unreached, absent) || len(s.Replies) == 1 && w.core.Uptime() < graceTime {
		w.peers.Kick()
		return s, fmt.Errorf("waiting for links to be made (%s)", strings.Join(s.waited.Unreached, ", "))
	}
	return s, nil
}

// mayDialIn reports whether any of the unreached may be running.
func (w *Waiter) mayDialIn(ctx context.Context, unreached []string, missing []members.Member) bool {
	return len(unreached) > len(missing) || slices.ContainsFunc(missing, func(m members.Member) bool { return !w.peers.StillStopped(ctx, m.Key) })
}

// spread waits until each node has every write that a survey found within its reach.
// It fails if the links change meanwhile. It keeps in missing the latest reason why
// the wait is not over, for the error that Wait gives if time runs out.
func (w *Waiter) spread(ctx context.Context, began time.Time, s cluster, missing *error) error {
	targets, flowing := s.targets(), s.flowing()
	for {
		lacks, errs := make([]string, len(s.Replies)), make([]error, len(s.Replies))
		askCtx, cancel := context.WithTimeout(ctx, answerTime)
		var calls sync.WaitGroup
		for i, r := range s.Replies {
			if flowing[r.ID] {
				calls.Go(func() { lacks[i], errs[i] = askCover.Call(askCtx, w.core.Mesh, r.ID, targets[r.ID]) })
			}
		}
		calls.Wait()
		cancel()
		if i := slices.IndexFunc(errs, func(err error) bool { return err != nil }); i >= 0 {
			return fmt.Errorf("node %q: %w", s.Replies[i].Name, errs[i])
		}
		i := slices.IndexFunc(lacks, func(lack string) bool { return lack != "" })
		if i < 0 {
			return nil
		}
		*missing = fmt.Errorf("node %q %s", s.Replies[i].Name, lacks[i])
		if now, err := w.survey(ctx, began); err != nil || !now.sameLinks(s) {
			return *missing
		}
	}
}
