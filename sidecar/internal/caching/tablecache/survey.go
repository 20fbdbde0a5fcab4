package tablecache

import (
	"context"
	"errors"
	"slices"

	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/progress"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// survey is what the reachable nodes have of a table. The first reply is this node's, and the
// others are in the order in which they came.
type survey struct {
	replies []progress.Reply[offer]
	// table is the name of the table in the cluster.
	table string
	// have is what the full copies have between them.
	have version.Vector
	// feeders are the nodes that could supply a full copy over the links that exist.
	feeders []wire.NodeID
	// everyone says that all members have answered. wantsFull says that this node should have
	// a full copy.
	everyone, wantsFull bool
}

// mayPromote reports whether a cache should become a full copy, and can. It can if a complete
// copy is there to supply the rows, or if every member has answered and none has a full copy.
// With a fixed topology no link will be made for it, so the supplier must be one of the
// feeders.
func (c *table) mayPromote(v survey) bool {
	fixed, noCopy := c.core.Config().Topology == config.TopologyFixed, v.everyone
	for _, r := range v.replies {
		if r.Detail.Serves && (!fixed || slices.Contains(v.feeders, r.ID)) {
			return v.wantsFull
		}
		noCopy = noCopy && !r.Detail.Full
	}
	return v.wantsFull && noCopy
}

func (c *table) survey(ctx context.Context) (v survey, err error) {
	found, err := askOffer.Gather(ctx, c.core.Mesh, c.tableRef, coverTime)
	if err != nil {
		return v, err
	} else if found.Replies[0].Err != nil {
		return v, found.Replies[0].Err
	}
	v = survey{replies: found.Replies, table: c.tableRef.Table, have: found.Union()[c.tableRef.Table]}
	err = c.do(ctx, func(*store.Store) error {
		registry, err := c.freshness.Members(c.session)
		// A node that knows no other member may only have yet to meet them.
		v.everyone = len(registry) > 1 && len(found.Absent(registry)) == 0
		if c.settings.Replicas > 0 {
			c.placed = c.place(v.replies, found.Silent == 0)
		}
		v.wantsFull = !config.Table{Strategy: c.strategy}.MayCache() || slices.Contains(c.placed, v.replies[0].Member)
		return err
	})
	if err == nil && v.wantsFull && !v.replies[0].Detail.Full {
		v.feeders = c.feeders(ctx, c.tableRef.Table)
	}
	return v, err
}

var errNoFeeder = errors.New("it is still a cache, as no link leads to a complete copy but through nodes that do not replicate the table, or links that are paused")

// reconsider waits a while, and fails with errRoleChanged if the cache should change its
// strategy or become a full copy.
func (c *table) reconsider(ctx context.Context, _ *source) error {
	if c.settings.Strategy != config.StrategyAuto && c.settings.Replicas == 0 && c.settings.MayCache() {
		<-ctx.Done()
		return nil
	}
	wait, overdue := min(reviewTime, c.planEvery()), !config.Table{Strategy: c.strategy}.MayCache()
	if overdue {
		c.report(errNoFeeder)
		wait = min(wait, retryMax)
	}
	pause(ctx, nil, wait)
	if err := c.replan(ctx); err != nil || c.settings.Replicas == 0 && !overdue {
		return err
	}
	v, err := c.survey(ctx)
	if err == nil && c.mayPromote(v) {
		return errRoleChanged
	}
	return err
}
