package core

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/suggest"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/merge"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/database"
)

// This file turns a node's options into what they say of each table, and checks the tables
// that they name.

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
	// Needed says that the node cannot start without the table. A glob or an exclusion that
	// matches nothing is only worth a warning.
	Needed bool
}

// MissingTables lists the names in the options that match none of a database's tables. A
// database with no tables passes, since it is yet to get them from the cluster.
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
