// Package freshness lets a reader choose how fresh a table must be. Refresh fetches all that the
// other members have, Quasi waits only until a table is within its tolerance, and Tokens waits for
// the writes that one application made at another node.
package freshness

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/progress"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// Caches is this node's partial tables. A cache does not send its writes over the links:
// it forwards them to a full copy, where they get that copy's dots.
type Caches interface {
	// ForwardWrites forwards a partial table's writes, and returns a vector that covers them at the full copy.
	ForwardWrites(ctx context.Context, table string) (version.Vector, error)
	// CatchUp returns once reads of a partial table show the writes that a vector covers.
	CatchUp(ctx context.Context, table string, target version.Vector) error
}

// Service brings this node's tables up to date on demand, and knows whether they are within their tolerances.
type Service struct {
	core *core.Core
	// unmet lists the named peers that have not answered since the node started.
	unmet func() []string

	// registry remembers the list of members, which is good while the session and the vector of the
	// members table stay the same. These fields are used only inside Core.Do.
	registry        []members.Member
	registrySession *core.Session
	registryVector  version.Vector

	mu sync.Mutex
	// lostLinks counts the links that are known to have ended, anywhere in the cluster. Each loss
	// empties guaranteed, which has the tolerance that is guaranteed for each table, and signals
	// linkLost.
	lostLinks  int
	guaranteed map[string]wire.Tolerance
	linkLost   chan struct{}
}

// New returns a Service for Run to run. unmet lists the named peers that have not answered yet.
func New(c *core.Core, unmet func() []string) *Service {
	v := &Service{core: c, unmet: unmet, guaranteed: map[string]wire.Tolerance{}, linkLost: make(chan struct{}, 1)}
	tellLostLink.Handle(c.Mesh, func(context.Context, rpc.Node, struct{}) (struct{}, error) {
		v.noteLostLink()
		return struct{}{}, nil
	})
	return v
}

// Members lists the registry, from memory if it has not changed. Call it inside Core.Do, and do
// not change the result.
func (v *Service) Members(s *core.Session) ([]members.Member, error) {
	now := s.Store().Table(store.Members).Vector()
	if s != v.registrySession || !maps.Equal(now, v.registryVector) {
		all, err := members.List(s.Store())
		if err != nil {
			return nil, err
		}
		v.registry, v.registrySession, v.registryVector = all, s, maps.Clone(now)
	}
	return v.registry, nil
}

func digestOf(v version.Vector) uint64 { return xxh3.Hash(version.AppendDots(nil, v.Dots())) }

// AnswerRefreshes makes this node tell every Refresh, its own included, what it has of a table.
func AnswerRefreshes(c *core.Core, caches Caches) {
	progress.ForRefresh.Handle(c.Mesh, func(ctx context.Context, from rpc.Node, q progress.RefreshRequest) (progress.Report, progress.None, error) {
		if from.ID == c.Mesh.Self().ID {
			return progress.Report{}, progress.None{}, nil // this node's own writes are in its table already
		}
		report, err := reportForRefresh(ctx, c, caches, q)
		return report, progress.None{}, err
	})
}

func reportForRefresh(ctx context.Context, c *core.Core, caches Caches, q progress.RefreshRequest) (report progress.Report, err error) {
	partial := false
	err = c.Do(ctx, func(s *core.Session) error {
		if err := s.DrainAll(); err != nil {
			return err
		}
		t := s.Store().Table(q.Table)
		partial = t != nil && t.Partial()
		if t == nil || digestOf(t.Vector()) == q.Digest {
			report = progress.ReportOn(s)
		} else {
			report = progress.ReportOn(s, t)
		}
		return nil
	})
	if err == nil && partial {
		report.Have[q.Table], err = caches.ForwardWrites(ctx, q.Table)
	}
	return report, err
}

// Reach is who took part in a Refresh.
type Reach struct {
	// Reached has the keys of the members that answered, this node's among them.
	Reached []string
	// Unreached has the names of the others.
	Unreached []string
}

const (
	// AnswerTime is how long a member has to answer before it counts as not reached.
	AnswerTime = 2 * time.Second
	// coverTime is how long writes are waited for before the members are asked again.
	coverTime = time.Second
)

// Refresh returns once a table, given by its name in the cluster, has every write
// that any reachable member had committed when it was called.
func (v *Service) Refresh(ctx context.Context, table string) (Reach, error) {
	var target version.Vector
	for first := true; ; first = false {
		reach, all, err := v.survey(ctx, table)
		if err != nil {
			return reach, err
		}
		if first {
			target = all
		} else if !all.CoversAll(target) {
			// No reachable member has some of the target any more. Their writer has gone, or has restarted and
			// repeats them under another origin, so they would never arrive.
			target = all
		}
		covered, err := v.Cover(ctx, table, target, coverTime)
		if covered || err != nil {
			return reach, err
		}
	}
}

// survey asks every member what it has of a table, and returns who answered and all that they have
// between them.
func (v *Service) survey(ctx context.Context, table string) (reach Reach, all version.Vector, err error) {
	var registry []members.Member
	err = v.core.Do(ctx, func(s *core.Session) (err error) {
		if t := s.Store().Table(table); t != nil {
			all = t.Vector().Join(nil)
		}
		reach.Reached = []string{members.Self(s.Store()).Key}
		registry, err = v.Members(s)
		return err
	})
	if err != nil {
		return reach, nil, err
	}
	survey, err := progress.ForRefresh.Gather(ctx, v.core.Mesh, progress.RefreshRequest{Table: table, Digest: digestOf(all)}, AnswerTime)
	if err != nil {
		return reach, nil, err
	}
	all = all.Join(survey.Union()[table])
	for _, r := range survey.Replies[1:] {
		if r.Err == nil {
			reach.Reached = append(reach.Reached, r.Member)
		}
	}
	reach.Unreached = []string{}
	for _, m := range registry {
		if !slices.Contains(reach.Reached, m.Key) {
			reach.Unreached = append(reach.Unreached, m.Name)
		}
	}
	if len(registry) <= 1 && len(reach.Reached) == 1 {
		reach.Unreached = append(reach.Unreached, v.unmet()...)
	}
	return reach, all, nil
}

// Cover waits, for at most patience, until a table is fit to read and covers a vector. Running out
// of patience is not an error, but the end of ctx is.
func (v *Service) Cover(ctx context.Context, table string, target version.Vector, patience time.Duration) (covered bool, err error) {
	waitCtx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	_, err = progress.Await(waitCtx, v.core, progress.Goal{Frontier: version.Frontier{table: target}, Hurry: true, Then: func(s *core.Session) (bool, error) {
		t := s.Store().Table(table)
		if t == nil || t.Partial() {
			return false, fmt.Errorf("table %q no longer replicates here", table)
		}
		return t.FitToRead(), nil
	}})
	switch {
	case err != nil && ctx.Err() != nil:
		return false, fmt.Errorf("table %q has not caught up with the other members in time; try again, or allow longer with timeout=", table)
	case errors.Is(err, context.DeadlineExceeded):
		return false, nil
	}
	return err == nil, err
}
