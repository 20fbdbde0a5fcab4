// Package purge drops what a node no longer needs: tombstones that every member
// has or that are past the horizon, and conflicts that are past their retention.
package purge

import (
	"context"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/progress"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/schedule"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

const (
	// answerTime is how long the members have to answer, and coverTime how long
	// this node then waits for what they had.
	answerTime = 10 * time.Second
	coverTime  = 5 * time.Second
)

// Job makes the node answer the purges of others, and returns its own.
func Job(c *core.Core) schedule.Job {
	progress.ForPurge.Handle(c.Mesh, func(ctx context.Context, _ rpc.Node, _ progress.None) (report progress.Report, _ progress.None, err error) {
		err = c.Do(ctx, func(s *core.Session) error {
			if err := s.DrainAll(); err != nil {
				return err
			}
			// The asker drops tombstones on the strength of this answer, so a crash must not take it back.
			report = progress.ReportOn(s, s.Store().Tables()...)
			return s.Store().Flush(dbadapter.Durable)
		})
		return report, progress.None{}, err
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
			stable = nil // the database was opened again, and may now be a backup that lacks those writes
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

// findStable finds the writes that every member has, whose tombstones nobody needs any more.
// It leaves out a table in which this node lacks a write that some member has, because that
// write may be one that a tombstone has yet to beat. It finds nothing unless all members answer.
// session is this node's ID at the time, which changes if its database is opened again.
func findStable(ctx context.Context, c *core.Core) (stable version.Frontier, session wire.NodeID, err error) {
	session = c.Mesh.Self().ID
	survey, err := progress.ForPurge.Gather(ctx, c.Mesh, progress.None{}, answerTime)
	if err != nil || !survey.Complete() {
		return nil, session, err
	}
	all := survey.Union()
	coverCtx, cancel := context.WithTimeout(ctx, coverTime)
	defer cancel()
	_, _ = progress.Await(coverCtx, c, progress.Goal{Frontier: all}) // a table that still lags is left out below
	err = c.Do(ctx, func(s *core.Session) error {
		registry, err := members.List(s.Store())
		if err != nil || !s.Store().Table(store.Members).Vector().CoversAll(all[store.Members]) {
			return err
		}
		if len(survey.Absent(registry)) > 0 {
			return nil
		}
		stable = version.Frontier{}
		for _, t := range s.Store().Tables() {
			if t.Vector().CoversAll(all[t.Name()]) {
				stable[t.Name()] = survey.Common(t.Name())
				s.Store().InitialCopy().End(t)
			}
		}
		return nil
	})
	return stable, session, err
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

// expire drops a table's conflicts that are past their retention. Parked rows stay,
// because they are not kept in the conflict log.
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
