// Package purge drops what a node no longer needs: tombstones that every member
// has or that are past the horizon, and conflicts that are past their retention.
package purge

import (
	"context"
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/schedule"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// holding is what a member has on disk, once it has drained its log.
type holding struct {
	Member string `json:"member"`
	// Have has an entry for each of its tables, even an empty one.
	Have version.Frontier `json:"have"`
}

const askHolding rpc.Method[struct{}, holding] = "upkeep.holding"

const (
	// answerTime is how long the members have to answer, and coverTime how long
	// this node then waits for what they had.
	answerTime = 10 * time.Second
	coverTime  = 5 * time.Second
)

// Job makes the node answer the purges of others, and returns its own.
func Job(c *core.Core) schedule.Job {
	askHolding.Handle(c.Mesh, func(ctx context.Context, _ rpc.Node, _ struct{}) (h holding, err error) {
		err = c.Do(ctx, func(s *core.Session) error {
			if err := s.DrainAll(); err != nil {
				return err
			}
			h = holding{Member: members.Self(s.Store()).Key, Have: version.Frontier{}}
			for _, t := range s.Store().Tables() {
				if !t.Partial() {
					h.Have[t.Name()] = t.Vector().Join(nil)
				}
			}
			return s.Store().Flush(dbadapter.Durable)
		})
		return h, err
	})
	return schedule.Job{Name: "purge", When: func(c config.Config) string { return c.Schedule.Purge }, Run: func(ctx context.Context) error { return run(ctx, c) }}
}

func run(ctx context.Context, c *core.Core) error {
	var names []string
	err := c.Do(ctx, func(s *core.Session) error {
		for _, t := range s.Store().Tables() {
			names = append(names, t.Name())
		}
		return nil
	})
	if err != nil {
		return err
	}
	stable, session, err := findStable(ctx, c)
	if err != nil {
		return err
	}
	var done tally
	for _, name := range names {
		if c.Mesh.Self().ID != session {
			stable = nil // what answers now may be a restored copy
		}
		if err := done.purge(ctx, c, name, stable[name]); err != nil {
			return err
		}
		if err := done.expire(ctx, c, name); err != nil {
			return err
		}
	}
	if done != (tally{}) {
		c.Logger.Info("purged", "tombstones", done.tombstones, "conflicts", done.conflicts)
	}
	return nil
}

// findStable gives, for each table of which this node has all that the members
// have, what every one of them has. It gives nothing unless all answer.
func findStable(ctx context.Context, c *core.Core) (stable version.Frontier, session wire.NodeID, err error) {
	session = c.Mesh.Self().ID
	askCtx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	replies, silent, err := askHolding.Broadcast(askCtx, c.Mesh, struct{}{})
	if err != nil || silent > 0 || slices.ContainsFunc(replies, func(r rpc.Reply[holding]) bool { return r.Err != nil }) {
		return nil, session, err
	}
	all := version.Frontier{}
	for _, r := range replies {
		all.Merge(r.Answer.Have)
	}
	coverCtx, cancel := context.WithTimeout(ctx, coverTime)
	defer cancel()
	_ = c.Await(coverCtx, func(s *core.Session) (bool, error) { // a table that still lags is left out below
		return !slices.ContainsFunc(s.Store().Tables(), func(t *store.Table) bool { return !t.Partial() && !t.Vector().CoversAll(all[t.Name()]) }), nil
	})
	err = c.Do(ctx, func(s *core.Session) error {
		registry, err := members.List(s.Store())
		if err != nil || !s.Store().Table(store.Members).Vector().CoversAll(all[store.Members]) {
			return err
		}
		for _, m := range registry {
			if !slices.ContainsFunc(replies, func(r rpc.Reply[holding]) bool { return r.Answer.Member == m.Key }) {
				return nil
			}
		}
		stable = version.Frontier{}
		for _, t := range s.Store().Tables() {
			if t.Vector().CoversAll(all[t.Name()]) {
				stable[t.Name()] = common(replies, t.Name())
				s.Store().InitialCopy().End(t)
			}
		}
		return nil
	})
	return stable, session, err
}

// common is what all the members that have a table have of it.
func common(replies []rpc.Reply[holding], table string) version.Vector {
	met := replies[0].Answer.Have[table]
	for _, r := range replies[1:] {
		if have, ok := r.Answer.Have[table]; ok {
			met = met.Meet(have)
		}
	}
	return met
}

// tally counts what a run has dropped.
type tally struct{ tombstones, conflicts int64 }

// pagePause leaves the database to the application between pages.
const pagePause = 10 * time.Millisecond

// inPages calls page with each cursor that it returns, for as long as the table replicates.
func inPages(ctx context.Context, c *core.Core, table string, page func(s *core.Session, t *store.Table, cursor string) (next string, err error)) error {
	for cursor := ""; ; time.Sleep(pagePause) {
		var next string
		err := c.Do(ctx, func(s *core.Session) (err error) {
			next = ""
			if s.Store().Table(table) != nil {
				next, err = page(s, s.Store().Table(table), cursor)
			}
			return err
		})
		cursor = next
		if err != nil || next == "" {
			return err
		}
	}
}

func (done *tally) purge(ctx context.Context, c *core.Core, table string, stable version.Vector) error {
	horizon := time.Now().Add(-c.Config().TombstoneHorizon).UnixMicro()
	return inPages(ctx, c, table, func(s *core.Session, t *store.Table, cursor string) (string, error) {
		if t.InCaptureGap() || t.Partial() {
			return "", nil // a recovery needs the tombstones, and a cache has only unsent ones
		}
		before := s.Store().Stats().Purged
		next, err := s.Store().Purges().Purge(t, stable, horizon, cursor)
		if purged := s.Store().Stats().Purged - before; purged > 0 {
			done.tombstones += purged
			s.Purged(t)
		}
		return next, err
	})
}

// expire leaves parked rows alone: they are not in the conflict log's table.
func (done *tally) expire(ctx context.Context, c *core.Core, table string) error {
	oldest := time.Now().Add(-c.Config().ConflictRetention).UnixMicro()
	return inPages(ctx, c, table, func(s *core.Session, t *store.Table, cursor string) (string, error) {
		if t.IsSystem() {
			return "", nil
		}
		conflicts, next, err := s.Store().Conflicts().List(t, cursor)
		var expired []string
		for _, conflict := range conflicts {
			if conflict.Time < oldest {
				expired = append(expired, conflict.ID)
			}
		}
		if err == nil && expired != nil {
			if err = s.Store().Conflicts().Dismiss(t, expired); err == nil {
				done.conflicts += int64(len(expired))
			}
		}
		return next, err
	})
}
