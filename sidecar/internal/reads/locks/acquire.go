package locks

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/reads/freshness"
	"github.com/rowcast/rowcast/sidecar/internal/reads/lease"
)

// Missing says what to do if an earlier holder's writes are out of reach.
type Missing string

// The choices. The zero value refuses the lock if writes are known to be missing. If they only may
// be, it grants the lock and names their writers.
const (
	MissingRefuse Missing = "refuse"
	MissingAllow  Missing = "allow"
)

// Options say which lock is wanted.
type Options struct {
	Table string
	// Row is empty for the whole table.
	Row       dbadapter.Key
	Exclusive bool
	Term      time.Duration
	// Wait is how long to wait for the lock, and Timeout how long then for current data.
	Wait, Timeout time.Duration
	Missing       Missing
}

// Lease is a lock that this node holds. It is safe for concurrent use.
type Lease struct {
	Fence int64
	// Unreached are the members that did not answer, and OutOfReach the earlier
	// holders among them whose writes may be missing.
	Unreached, OutOfReach []string

	service *Service
	table   string
	home    wire.NodeID
	request lease.Request
	release lease.Release
	// until is when the lease is no longer trusted, by the core's clock.
	until atomic.Int64
}

const (
	// callTime is how long the home has to answer.
	callTime = lease.AskInterval + freshness.AnswerTime
	// settleTime is how long a request that may not wait for a lock still waits for a home to be
	// chosen.
	settleTime = time.Second
	// releasedWritesTime is how long to wait for writes that an earlier holder released, but that no
	// reachable member has just reported.
	releasedWritesTime = time.Second
)

// Acquire takes a lock, and brings the table up to date under it.
func (l *Service) Acquire(ctx context.Context, o Options) (*Lease, error) {
	held := &Lease{service: l, table: o.Table}
	held.request = lease.Request{ID: rand.Uint64(), Row: fmt.Sprintf("%x", string(o.Row)), Exclusive: o.Exclusive, Term: o.Term}
	held.release.ID = held.request.ID
	answer, err := held.await(ctx, o.Wait)
	if err == nil {
		err = held.catchUp(ctx, answer, o)
	}
	if err != nil && held.home != 0 && (o.Wait > 0 || !errors.Is(err, ErrLocked)) {
		// Nothing was written under it, and the next in the queue need not wait for its expiry.
		held.tellHome(context.WithoutCancel(ctx), lease.Release{ID: held.request.ID}, settleTime)
	}
	if err != nil {
		return nil, err
	}
	return held, nil
}

// await asks the home until it grants, or the wait is over.
func (h *Lease) await(ctx context.Context, wait time.Duration) (answer lease.Answer, err error) {
	l, began := h.service, time.Now()
	for {
		// The last request takes no place in the queue, and gives up the one that it had.
		left := wait - time.Since(began)
		h.request.Wait = left > 0
		sent := l.core.Uptime()
		answer, err = h.ask(ctx, left)
		switch {
		case err == nil && answer.Verdict == lease.Granted:
			h.Fence = answer.Fence
			h.until.Store(int64(h.request.TrustedUntil(sent)))
			l.mu.Lock()
			l.fence = max(l.fence, answer.Fence)
			l.mu.Unlock()
			return answer, nil
		case ctx.Err() != nil:
			return answer, ctx.Err()
		case err == nil && !h.request.Wait:
			return answer, refusal(h.table, answer)
		case err == nil, errors.Is(err, errWaitOver):
		case time.Since(began) >= max(wait, settleTime):
			return answer, err
		default:
			time.Sleep(retryMin)
		}
	}
}

var errWaitOver = errors.New("the wait is over")

func refusal(table string, answer lease.Answer) error {
	switch answer.Verdict {
	case lease.Locked:
		return fmt.Errorf("table %q is %w: node %q holds the lock or is ahead in the queue; wait your turn with wait=", table, ErrLocked, nameOf(answer.Blocker))
	case lease.Recovering:
		return fmt.Errorf("the home of table %q has just started or moved, and grants nothing until older leases have run out; try again within %s, or use wait=", table, lease.Recovery)
	}
	return fmt.Errorf("table %q has too many locks and requests for them; try again later", table)
}

// ask makes one request, which may wait at the home for as long as is left.
func (h *Lease) ask(ctx context.Context, left time.Duration) (answer lease.Answer, err error) {
	l := h.service
	if h.home == 0 {
		h.home, err = l.findHome(ctx, h.table)
		if err != nil {
			return answer, err
		}
	}
	patience, last := callTime, left > 0 && left < callTime
	if last {
		patience = left
	}
	callCtx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	h.request.Member, _ = l.known()
	answer, err = askAcquire.Call(callCtx, l.core.Mesh, h.home, about[lease.Request]{h.table, h.request})
	if err == nil || ctx.Err() != nil {
		return answer, err
	}
	if last && callCtx.Err() != nil {
		return answer, errWaitOver
	}
	l.mu.Lock()
	delete(l.nodes, h.table)
	l.mu.Unlock()
	h.home = 0
	return answer, fmt.Errorf("ask the home of table %q: %w", h.table, err)
}

// findHome returns the node that grants a table's locks, having one chosen if there is none.
func (l *Service) findHome(ctx context.Context, table string) (wire.NodeID, error) {
	l.mu.Lock()
	node := l.nodes[table]
	l.mu.Unlock()
	if node != 0 {
		return node, nil
	}
	p, err := l.poll(ctx, homeViewRequest{Table: table})
	if err != nil {
		return 0, err
	}
	winner, chosen := p.claims().winner(table)
	if !chosen {
		winner.Member, err = p.candidate()
		if err != nil {
			return 0, err
		}
	}
	node, err = p.find(winner.Member)
	if err != nil {
		return 0, err
	}
	if !chosen {
		callCtx, cancel := context.WithTimeout(ctx, callTime)
		defer cancel()
		if _, err := askElect.Call(callCtx, l.core.Mesh, node, table); err != nil {
			return 0, err
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.nodes[table] = node
	return node, nil
}

// catchUp brings the table up to date, and renews the lease for as long as that takes.
func (h *Lease) catchUp(ctx context.Context, answer lease.Answer, o Options) error {
	ctx, cancel := context.WithTimeout(ctx, o.Timeout)
	defer cancel()
	done := make(chan error, 1)
	go func() { done <- h.collect(ctx, answer, o.Missing) }()
	renewals := time.NewTicker(o.Term / 3)
	defer renewals.Stop()
	for {
		select {
		case err := <-done:
			if err == nil && h.Left() < o.Term*9/10 {
				err = h.renew(ctx)
			}
			return err
		case <-renewals.C:
			_ = h.renew(ctx) // the one at the end decides
		}
	}
}

// collect fetches the writes of earlier holders, and works out whose are out of reach.
func (h *Lease) collect(ctx context.Context, answer lease.Answer, missing Missing) error {
	l := h.service
	reach, err := l.freshness.Refresh(ctx, h.table)
	if err == nil {
		_, err = l.freshness.Cover(ctx, h.table, answer.Frontier, releasedWritesTime)
	}
	var lacking []version.Dot
	var registry []members.Member
	if err == nil {
		err = l.core.Do(ctx, func(s *core.Session) (err error) {
			if t := s.Store().Table(h.table); t != nil {
				lacking = answer.Frontier.Beyond(t.Vector())
			}
			registry, err = l.freshness.Members(s)
			return err
		})
	}
	if err != nil {
		return err
	}
	for _, dot := range lacking {
		h.OutOfReach = append(h.OutOfReach, members.Author(registry, dot.Origin))
	}
	for _, debt := range answer.Debts {
		owed := !slices.Contains(reach.Reached, debt.Member) && slices.ContainsFunc(registry, func(m members.Member) bool { return m.Key == debt.Member })
		if owed {
			h.OutOfReach = append(h.OutOfReach, nameOf(debt.Member))
		}
		// The debt is settled if its writes have arrived or its member was removed. It is also settled by
		// an exclusive lock on the same rows, whose holder is told what is missing and goes on without it.
		if !owed || h.request.Exclusive && (h.request.Row == "" || h.request.Row == debt.Row) {
			h.release.Settled = append(h.release.Settled, debt)
		}
	}
	if h.request.Exclusive && h.request.Row == "" {
		h.release.Forgone.Add(lacking...)
	}
	h.Unreached, h.OutOfReach = reach.Unreached, slices.Compact(slices.Sorted(slices.Values(h.OutOfReach)))
	if lacking != nil && missing != MissingAllow || h.OutOfReach != nil && missing == MissingRefuse {
		return fmt.Errorf("what %s wrote to table %q under its lock is out of reach; bring that node back, or go on without it with missing=allow",
			strings.Join(h.OutOfReach, ", "), h.table)
	}
	return nil
}

// Left is for how long the lease may still be trusted.
func (h *Lease) Left() time.Duration { return time.Duration(h.until.Load()) - h.service.core.Uptime() }

// Renew extends a lease that is still trusted. After an error other than ErrLost it holds for as long as it did.
func (h *Lease) Renew(ctx context.Context) error {
	if h.Left() <= 0 {
		return fmt.Errorf("%w: it was not renewed in time", ErrLost)
	}
	return h.renew(ctx)
}

func (h *Lease) renew(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, freshness.AnswerTime)
	defer cancel()
	c := h.service.core
	sent := c.Uptime()
	renewed, err := askRenew.Call(ctx, c.Mesh, h.home, about[uint64]{h.table, h.request.ID})
	if err != nil {
		return fmt.Errorf("renew the lease at the home of table %q: %w", h.table, err)
	}
	if !renewed {
		h.until.Store(0)
		return fmt.Errorf("%w: it has expired at the home of table %q, or the home has moved", ErrLost, h.table)
	}
	h.until.Store(int64(h.request.TrustedUntil(sent)))
	return nil
}

// Release gives the lock up. If the home is not told, the lease expires there.
func (h *Lease) Release(ctx context.Context) {
	h.until.Store(0)
	ctx, release := context.WithoutCancel(ctx), h.release
	if h.request.Exclusive || release.Settled != nil {
		drainCtx, cancel := context.WithTimeout(ctx, freshness.AnswerTime)
		defer cancel()
		release.Unsure = nil != h.service.core.Do(drainCtx, func(s *core.Session) error {
			if err := s.DrainAll(); err != nil {
				return err
			}
			if t := s.Store().Table(h.table); t != nil {
				release.Frontier = t.Vector().Join(nil)
			}
			// The cuts must be recorded before the home hears of them. After a crash, an unrecorded cut is
			// made again under another origin, and the next holder would wait for it in vain.
			return s.Store().Flush(dbadapter.Lazy)
		})
	}
	h.tellHome(ctx, release, freshness.AnswerTime)
}

func (h *Lease) tellHome(ctx context.Context, release lease.Release, patience time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	c := h.service.core
	if _, err := askRelease.Call(ctx, c.Mesh, h.home, about[lease.Release]{h.table, release}); err != nil {
		c.Logger.Debug("release a lock", "table", h.table, "error", err)
	}
}
