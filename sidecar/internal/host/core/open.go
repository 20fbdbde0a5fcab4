package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/release"
	"github.com/rowcast/rowcast/internal/suggest"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/keyalias"
	"github.com/rowcast/rowcast/sidecar/internal/engine/merge"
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
	// The store outlives ctx a little, to record its last drain.
	storeCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	disarm := context.AfterFunc(ctx, func() { time.AfterFunc(stopGrace, cancel) })
	closeDB := func() {
		disarm()
		cancel()
		if err := db.Close(); err != nil {
			c.Logger.Debug("close the database", "error", err)
		}
	}
	spelled := keyalias.Keep(db)
	st, err := c.install(storeCtx, db, spelled, first)
	if err != nil {
		closeDB()
		return nil, err
	}
	s = c.newSession(ctx, db, st, closeDB)
	s.aliases = spelled
	if err := s.stepUntilUsable(); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

// stepUntilUsable takes the first step. If one table fails, it goes on until that is suspended.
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

func (c *Core) install(ctx context.Context, db database.Database, spelled *keyalias.Database, first bool) (*store.Store, error) {
	installed, err := db.Installed(ctx)
	if err != nil {
		return nil, err
	}
	// A mistake in the options leaves the database as it was.
	if first && !installed {
		if err := c.checkNames(ctx, db, func(string) bool { return false }); err != nil {
			return nil, err
		}
	}
	if err := db.Install(ctx); err != nil {
		return nil, err
	}
	host, _ := os.Hostname()
	st, err := store.Open(ctx, spelled, store.Options{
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

func (c *Core) settings(table string) store.TableSettings { return Settings(c.Config(), table) }

// Settings is what a node's options say of the table with a local name.
func Settings(cfg config.Config, table string) store.TableSettings {
	t := cfg.Table(table)
	return store.TableSettings{
		Exclude: !cfg.Replicates(table),
		Name:    cfg.SharedTable(table),
		Column:  func(local string) string { return cfg.SharedColumn(table, local) },
		Key:     t.Key,
		Policy:  merge.Named(t.Merge),
		Cache:   t.MayCache() && t.Strategy != config.StrategyAuto,
	}
}

// GroupsOf names the server groups that have the table with a local name.
func (c *Core) GroupsOf(table string) (names []string) {
	for _, g := range c.Config().ServerGroups() {
		if g.Has(table) {
			names = append(names, strings.ToLower(g.Name))
		}
	}
	return names
}

// checkNames refuses options that name a table which the database neither has nor ever had.
func (c *Core) checkNames(ctx context.Context, db database.Database, knew func(table string) bool) error {
	defs, err := db.Describe(ctx)
	if err != nil {
		return err
	}
	for _, missing := range MissingTables(c.Config(), defs) {
		if knew(missing.Name) {
			continue
		} else if missing.Needed {
			return errors.New(missing.Problem)
		}
		c.Logger.Warn(missing.Problem)
	}
	return nil
}

// Missing is a name in the options that matches no table.
type Missing struct {
	Name, Problem string
	// Needed says that it is neither a glob nor an exclusion.
	Needed bool
}

// MissingTables checks the options against a database's tables. One with no
// tables is yet to get the cluster's.
func MissingTables(cfg config.Config, defs []*dbadapter.Table) (missing []Missing) {
	var tables []string
	for _, def := range defs {
		tables = append(tables, def.Name)
	}
	named := slices.Concat(cfg.Include, slices.Sorted(maps.Keys(cfg.Tables)))
	for _, g := range cfg.Groups {
		named = append(named, g.Tables...)
	}
	for i, name := range append(named, cfg.Exclude...) {
		if only := (config.Group{Tables: []string{name}}); tables == nil || slices.ContainsFunc(tables, only.Has) {
			continue
		}
		problem := fmt.Sprintf("the database has no table %q", name)
		if nearest := suggest.Nearest(name, tables); nearest != "" {
			problem += fmt.Sprintf("; did you mean %q?", nearest)
		} else {
			problem += "; create it first, or take it out of the options"
		}
		missing = append(missing, Missing{name, problem, i < len(named) && !strings.ContainsAny(name, "*?[")})
	}
	return missing
}
