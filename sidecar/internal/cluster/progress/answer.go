package progress

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/peers"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// nodeState is what a Waiter needs to know of a node besides its Report. It is sent as JSON.
type nodeState struct {
	// Shares has the tables that replicate with each neighbour.
	Shares map[wire.NodeID][]string `json:"shares"`
	// Paused are the neighbours whose links carry none of the user's rows.
	Paused []wire.NodeID `json:"paused,omitempty"`
	// Meeting says that the node has a link that is still being made.
	Meeting bool `json:"meeting,omitempty"`
	// Caches says that at least one of its tables is a cache.
	Caches bool `json:"caches,omitempty"`
	// Stranded names a cache that has writes to forward, and finds no full copy to take them.
	Stranded string `json:"stranded,omitempty"`
	// Recovering names a table that is being searched for writes that its triggers missed.
	Recovering string `json:"recovering,omitempty"`
	// Stalled says why a table, or the node, makes no progress.
	Stalled string `json:"stalled,omitempty"`
}

// Repairs tells of repairs that may yet change rows, so that a wait does not end before
// they do. Both methods are called inside Core.Do, and return a table's name or nothing.
type Repairs interface {
	// Recovering names a table that is being searched for writes that its triggers missed.
	Recovering(*core.Session) string
	// Refetching names a table whose parked rows are being asked for again.
	Refetching(*core.Session) string
}

// Caches is this node's partial tables, whose writes do not travel by its links.
type Caches interface {
	// Sync forwards their writes to full copies, and checks the rows that they hold.
	// It names a table that has writes to forward and no full copy to take them.
	Sync(context.Context) (stranded string, err error)
}

// waitAnswerer is a node's part in a wait, whichever node began it.
type waitAnswerer struct {
	core    *core.Core
	peers   *peers.Peers
	repairs Repairs
	caches  Caches
	// schemaReadAt is when a wait last had the schema read. It is used inside Core.Do.
	schemaReadAt time.Duration
}

// AnswerWaits makes this node answer every Waiter, its own included.
func AnswerWaits(c *core.Core, p *peers.Peers, repairs Repairs, caches Caches) {
	a := &waitAnswerer{core: c, peers: p, repairs: repairs, caches: caches}
	forWait.Handle(c.Mesh, a.report)
	askCover.Handle(c.Mesh, a.cover)
}

func (a *waitAnswerer) report(ctx context.Context, _ rpc.Node, waited time.Duration) (report Report, state nodeState, err error) {
	began := a.core.Uptime() - waited
	state.Meeting = waited < graceTime && a.peers.Untried(time.Now().Add(-waited))
	if state.Meeting {
		a.peers.Kick()
	}
	state.Stranded, err = a.caches.Sync(ctx)
	if err != nil {
		return report, state, err
	}
	// A table that was created just before the wait began is part of what must arrive,
	// so the schema is read once for each wait. The next Do runs only after that.
	err = a.core.Do(ctx, func(s *core.Session) error {
		if a.schemaReadAt < began {
			a.schemaReadAt = s.Now()
			s.RereadSchema()
		}
		return nil
	})
	if err != nil {
		return report, state, err
	}
	err = a.core.Do(ctx, func(s *core.Session) error {
		if err := s.DrainAll(); err != nil {
			return err
		}
		report = Report{Member: members.Self(s.Store()).Key, Have: s.Store().Frontier()}
		a.describe(s, &state)
		return nil
	})
	return report, state, err
}

// describe adds what the session knows of repairs, caches and links.
func (a *waitAnswerer) describe(s *core.Session, state *nodeState) {
	state.Recovering = a.repairs.Recovering(s)
	state.Caches = slices.ContainsFunc(s.UserTables(), (*store.Table).Partial)
	if stalls := s.Stalls(s.Now()); len(stalls) > 0 {
		state.Stalled = stalls[0].String()
	} else if table := a.repairs.Refetching(s); table != "" {
		state.Stalled = fmt.Sprintf("the parked rows of table %s are being asked for again", table)
	}
	state.Shares = map[wire.NodeID][]string{}
	for _, p := range s.Peers() {
		state.Meeting = state.Meeting || !p.Link.Met()
		state.Shares[p.ID] = []string{}
		if p.Link.Paused() {
			state.Paused = append(state.Paused, p.ID)
		}
		for _, t := range p.Link.Shared() {
			state.Shares[p.ID] = append(state.Shares[p.ID], t.Name())
		}
	}
}

// cover waits a moment until this node has a frontier on disk, and otherwise says what it lacks.
func (a *waitAnswerer) cover(ctx context.Context, _ rpc.Node, target version.Frontier) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, coverTime)
	defer cancel()
	obstacle := "is busy"
	lacks, err := Await(ctx, a.core, Goal{Frontier: target, Hurry: true, Ready: true, Then: func(s *core.Session) (bool, error) {
		obstacle = "cannot write to its database, which is locked"
		return true, s.Store().Flush(dbadapter.Durable)
	}})
	if errors.Is(err, context.DeadlineExceeded) {
		return cmp.Or(lacks, obstacle), nil
	}
	return "", err
}
