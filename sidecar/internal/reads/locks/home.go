package locks

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
	"github.com/rowcast/rowcast/sidecar/internal/reads/lease"
)

// home is a table whose locks this node grants. Service.mu guards it.
type home struct {
	locks *lease.Table
	// ceiling is on disk, and no fence may pass it.
	ceiling int64
	// released is closed, and replaced, at each release.
	released chan struct{}
}

// A fence is the number that comes with a grant, and is greater than that of every earlier grant.
// fencesReserved is how many of them one write to the disk allows. Fences start from the clock in
// microseconds, so they stay within a second of it. They therefore keep growing even if the home
// is restored from a backup and no other member remembers them.
const fencesReserved = 1_000_000

// home returns a table's locks, and starts granting them first if need be.
func (l *Service) home(ctx context.Context, table string) (h *home, err error) {
	h = l.ready(table)
	if h != nil {
		return h, nil
	}
	err = l.exclusively(ctx, func() (err error) {
		h = l.ready(table)
		if h == nil {
			h, err = l.startGranting(ctx, table)
		}
		return err
	})
	return h, err
}

func (l *Service) ready(table string) *home {
	l.mu.Lock()
	defer l.mu.Unlock()
	if h := l.homes[table]; h != nil && h.locks.Fence() < h.ceiling {
		return h
	}
	return nil
}

// startGranting starts granting, or reserves more fences.
func (l *Service) startGranting(ctx context.Context, table string) (*home, error) {
	reach, err := l.freshness.Refresh(ctx, store.Settings)
	if err != nil {
		return nil, err
	}
	p, err := l.poll(ctx, homeViewRequest{Table: table})
	if err != nil {
		return nil, err
	}
	self, all := p.replies[0].Answer.Member, p.replies[0].Answer.Claims
	if err := all.checkMayGrant(self, table); err != nil {
		return nil, err
	}
	if _, err := p.find(self); err != nil {
		return nil, err
	}
	own, _ := all.winner(table)
	everyone, _ := p.members()
	// This node's database may be a backup from before the home moved. Only the other members can tell
	// it so, and so it must reach most of them.
	if own.Started && len(reach.Reached) <= len(reach.Unreached) {
		return nil, fmt.Errorf("node %q, the home of table %q, has started again and grants nothing until it reaches most members; it does not reach %s",
			nameOf(self), table, strings.Join(reach.Unreached, ", "))
	}
	fence := max(time.Now().UnixMicro(), all.successor(table, self).Ceiling)
	for _, r := range p.replies {
		fence = max(fence, r.Answer.Fence)
	}
	first := !own.Started && own.Term == 1 && len(all) == 1
	own.Started, own.Ceiling = true, fence+fencesReserved
	if err := l.save(ctx, own); err != nil {
		return nil, err
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.claims.checkMayGrant(self, table); err != nil {
		return nil, err
	}
	h := l.homes[table]
	if h == nil {
		h = &home{locks: lease.New(fence), released: make(chan struct{})}
		if !first {
			h.locks = lease.Recover(l.core.Uptime(), fence, everyone)
		}
		l.core.Logger.Info("this node grants a table's locks", "table", table)
	}
	l.homes[table], h.ceiling = h, own.Ceiling
	return h, nil
}

// about is a message about one table's locks.
type about[Body any] struct {
	Table string `json:"table"`
	Body  Body   `json:"body"`
}

const (
	askAcquire rpc.Method[about[lease.Request], lease.Answer] = "locks.acquire"
	askRenew   rpc.Method[about[uint64], bool]                = "locks.renew"
	askRelease rpc.Method[about[lease.Release], struct{}]     = "locks.release"
)

// grant answers a request for a lock. A request that has to wait is kept until it is worth
// repeating, and is then refused. It is never granted after such a wait, because the holder counts
// its lease from when it asked.
func (l *Service) grant(ctx context.Context, _ rpc.Node, q about[lease.Request]) (lease.Answer, error) {
	h, err := l.home(ctx, q.Table)
	if err != nil {
		return lease.Answer{}, err
	}
	l.mu.Lock()
	if l.homes[q.Table] != h || h.locks.Fence() >= h.ceiling {
		l.mu.Unlock()
		return lease.Answer{Verdict: lease.Recovering}, nil
	}
	now := l.core.Uptime()
	answer := h.locks.Acquire(now, q.Body)
	released, pause := h.released, h.locks.NextChange(now)-now
	l.mu.Unlock()
	if answer.Verdict != lease.Granted && q.Body.Wait {
		select {
		case <-released:
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
	return answer, nil
}

func (l *Service) extend(_ context.Context, _ rpc.Node, q about[uint64]) (bool, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	h := l.homes[q.Table]
	return h != nil && h.locks.Renew(l.core.Uptime(), q.Body), nil
}

func (l *Service) takeBack(_ context.Context, _ rpc.Node, q about[lease.Release]) (struct{}, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if h := l.homes[q.Table]; h != nil {
		h.locks.Release(l.core.Uptime(), q.Body)
		close(h.released)
		h.released = make(chan struct{})
	}
	return struct{}{}, nil
}
