package tablecache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/progress"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

const (
	// unknownDistance is the distance to a node that has no coordinates yet.
	unknownDistance = time.Duration(math.MaxInt64)
	// A change of source has every row checked, so it must save gainMin and a quarter of the round trip.
	gainMin = 2 * time.Millisecond
	// A cache looks for a nearer source this often at first, and ever more seldom.
	seekMin, seekMax = time.Second, time.Minute
)

func (c *table) distance(to wire.NodeID) time.Duration {
	if estimate, known := c.latency.Estimate(c.session.ID, to); known {
		return estimate
	}
	return unknownDistance
}

func (c *table) nearer(other, present wire.NodeID) bool {
	there, here := c.distance(other), c.distance(present)
	return here != unknownDistance && there < here-max(here/4, gainMin)
}

// drawbacks ranks a full copy as a source: less is better. Lacking a baseline counts for more
// than being lazy.
func (v survey) drawbacks(r progress.Reply[offer]) (n int) {
	have := r.Have[v.table]
	if !have.CoversAll(v.have.Baselines()) || len(have) == 0 && len(v.have) > 0 {
		n += 2
	}
	if r.Detail.Lazy {
		n++
	}
	return n
}

// sources lists the complete copies: those with the fewest drawbacks first, and among them the
// nearest. Until all have coordinates, the order of their answers stands in for distance.
func (c *table) sources(v survey) []progress.Reply[offer] {
	copies := slices.DeleteFunc(slices.Clone(v.replies[1:]), func(r progress.Reply[offer]) bool { return !r.Detail.Serves })
	if len(copies) < 2 {
		return copies
	}
	distances := map[wire.NodeID]time.Duration{}
	for _, r := range copies {
		distances[r.ID] = c.distance(r.ID)
		if distances[r.ID] == unknownDistance {
			clear(distances)
			break
		}
	}
	slices.SortStableFunc(copies, func(a, b progress.Reply[offer]) int {
		return cmp.Or(v.drawbacks(a)-v.drawbacks(b), cmp.Compare(distances[a.ID], distances[b.ID]))
	})
	return copies
}

// seekNearer fails with errRoleChanged once another copy is clearly the better source. It asks
// no node unless the coordinates show one to be nearer.
func (c *table) seekNearer(ctx context.Context, from *source) error {
	for delay := seekMin; ctx.Err() == nil; {
		changed := c.roster.Changed()
		pause(ctx, nil, seekMin)
		if slices.ContainsFunc(c.roster.Nodes(), func(n members.Node) bool {
			return n.Reachable && !n.Self && n.ID != from.node.ID && !slices.Contains(n.Caches, c.tableRef.Table) && c.nearer(n.ID, from.node.ID)
		}) {
			if v, err := c.survey(ctx); err == nil {
				if best := c.sources(v); len(best) > 1 && best[0].ID != from.refusedBy && c.nearer(best[0].ID, from.node.ID) {
					return errRoleChanged
				}
			}
		}
		pause(ctx, changed, delay)
		delay = min(2*delay, seekMax)
	}
	return nil
}

// nearest subscribes to the best source that will have it.
func (c *table) nearest(ctx context.Context, v survey) (*source, error) {
	copies := c.sources(v)
	request := subscribeRequest{tableRef: c.tableRef, Layout: c.layout.Encoded}
	if err := c.do(ctx, func(*store.Store) error {
		request.Key, request.Notify = c.stored.Def().Key, c.strategy == config.StrategyInvalidate
		return nil
	}); err != nil {
		return nil, err
	}
	failure := errNoCopy
	if slices.ContainsFunc(v.replies[1:], func(r progress.Reply[offer]) bool { return r.Detail.Full }) {
		failure = errors.New("no full copy of the table is complete just now")
	}
	for i, r := range copies {
		askCtx, cancel := context.WithTimeout(ctx, answerTime)
		began := time.Now()
		answer, err := askSubscribe.Call(askCtx, c.core.Mesh, r.ID, request)
		cancel()
		from := &source{node: r.Node, id: answer.ID, rows: answer.Rows, roundTrip: time.Since(began)}
		if i > 0 {
			from.refusedBy = copies[0].ID
		}
		if err == nil {
			from.layout, err = cut.DecodeLayout(answer.Layout)
		}
		if err == nil {
			from.ctx, from.end = context.WithCancelCause(ctx)
			return from, nil
		}
		failure = fmt.Errorf("the full copy at node %q: %w", r.Name, err)
	}
	return nil, failure
}
