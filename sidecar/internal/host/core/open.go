package core

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"time"

	"github.com/rowcast/rowcast/internal/release"
	"github.com/rowcast/rowcast/sidecar/internal/engine/keyalias"
	"github.com/rowcast/rowcast/sidecar/internal/engine/replica"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/database"
	"github.com/rowcast/rowcast/sidecar/internal/host/queue"
)

// open opens the database, and installs capture.
func (c *Core) open(ctx context.Context, first bool) (s *Session, err error) {
	db, err := c.openDatabase(ctx, first)
	if err != nil {
		return nil, err
	}
	// The store's context outlives ctx a little, so that a node that stops can still record
	// how far it has read the change log.
	storeCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	disarm := context.AfterFunc(ctx, func() { time.AfterFunc(stopGrace, cancel) })
	closeDB := func() {
		disarm()
		cancel()
		if err := db.Close(); err != nil {
			c.Logger.Debug("close the database", "error", err)
		}
	}
	aliases := keyalias.Keep(db)
	st, err := c.install(storeCtx, db, aliases, first)
	if err != nil {
		closeDB()
		return nil, err
	}
	s = c.newSession(ctx, db, st, closeDB)
	s.aliases = aliases
	if err := s.stepUntilUsable(); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

// stepUntilUsable takes the replica's first step, which installs the triggers. If that fails
// for one table, it steps on until the table is suspended, so that the others can replicate.
func (s *Session) stepUntilUsable() error {
	const pause, timeMax = 20 * time.Millisecond, 10 * time.Second
	for began := s.Now(); ; time.Sleep(pause) {
		if _, err := s.step(); err != nil || s.replica.Usable() {
			return err
		}
		if !s.replica.HasFailingTable() || s.Now() > began+timeMax || s.ctx.Err() != nil {
			return fmt.Errorf("install the triggers: %w", s.replica.LastFailure())
		}
	}
}

// stopGrace is how long a stopping node lets the database finish what it is doing.
const stopGrace = 3 * time.Second

func (c *Core) install(ctx context.Context, db database.Database, aliases *keyalias.Database, first bool) (*store.Store, error) {
	installed, err := db.Installed(ctx)
	if err != nil {
		return nil, err
	}
	// Check the options before installing anything, so that a mistake in them leaves the
	// database as it was.
	if first && !installed {
		if err := c.checkNames(ctx, db, func(string) bool { return false }); err != nil {
			return nil, err
		}
	}
	if err := db.Install(ctx); err != nil {
		return nil, err
	}
	host, _ := os.Hostname()
	st, err := store.Open(ctx, aliases, store.Options{
		Name: c.Config().Node, DefaultName: cmp.Or(host, "node"), Settings: c.settings,
		Now: time.Now, Random: rand.Uint64, Logger: c.Logger, Validate: c.opts.Validate, Applied: c.opts.Applied,
	})
	if err == nil && c.opts.Opening != nil {
		err = c.opts.Opening(st)
	}
	if err == nil && first && installed {
		err = c.checkNames(ctx, db, func(table string) bool { return st.Schema().Knew(c.Config().SharedTable(table)) })
	}
	return st, err
}

func (c *Core) newSession(ctx context.Context, db database.Database, st *store.Store, closeDB func()) *Session {
	s := &Session{core: c, DB: db, ID: wire.NodeID(rand.Uint64()>>1 | 1), closeDB: closeDB, events: queue.NewQueue[func()](), ended: make(chan struct{})}
	s.ctx, s.stop = context.WithCancelCause(ctx)
	var groups []string
	for _, g := range c.Config().ServerGroups() {
		groups = append(groups, strings.ToLower(g.Name))
	}
	s.replica = replica.New(st, replica.Options{
		ID: s.ID, Release: release.Version(), Joins: c.openMode(true) == database.Create, Groups: groups, GroupsOf: c.GroupsOf, Paused: c.pauses.Link, Settings: c.settings,
		Now: time.Now, Random: rand.Uint64, Logger: c.Logger,
	})
	return s
}

func (c *Core) openDatabase(ctx context.Context, first bool) (database.Database, error) {
	if c.opts.Open != nil {
		return c.opts.Open()
	}
	return database.Open(ctx, c.Config(), c.openMode(first), c.Logger)
}

func (c *Core) openMode(first bool) database.Mode {
	for _, group := range c.Config().ServerGroups() {
		if first && (len(group.Peers) > 0 || c.Config().MDNS) {
			return database.Create
		}
	}
	return database.Existing
}
