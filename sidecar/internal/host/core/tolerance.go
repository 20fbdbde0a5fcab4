package core

import (
	"maps"
	"slices"

	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// followTolerances tells the replica which tables are lazy or paused, if the options or the
// tables have changed since it was last told.
func (s *Session) followTolerances() {
	cfg := s.core.config.Load()
	if cfg == s.followed && s.Store().RefreshedAt() == s.followedRefresh {
		return
	}
	lazy := map[string]wire.Tolerance{}
	for name := range cfg.Tables {
		if cfg.Table(name).Strategy == config.StrategyLazy {
			lazy[cfg.SharedTable(name)] = Tolerance(*cfg, name)
		}
	}
	for _, t := range s.UserTables() {
		if name, paused := t.Def().Name, s.core.pauses.Table; paused != nil && paused(name, t.Name()) {
			lazy[t.Name()] = wire.Tolerance{}
		} else if cfg.Table(name).Strategy == config.StrategyLazy || s.chosenLazy[t.Name()] { // perhaps by a shared setting
			lazy[t.Name()] = Tolerance(*cfg, name)
		}
	}
	s.followed, s.followedRefresh = cfg, s.Store().RefreshedAt()
	s.Laziness().Tolerate(lazy)
}

// ChooseLazy records whether the strategy auto has chosen lazy for a table, given by its name
// in the cluster.
func (s *Session) ChooseLazy(table string, lazy bool) {
	if s.chosenLazy[table] == lazy {
		return
	} else if s.chosenLazy == nil {
		s.chosenLazy = map[string]bool{}
	}
	s.chosenLazy[table], s.followed = lazy, nil
	// An empty event causes a step, which tells the replica.
	s.post(func() {})
}

// Tolerance is how far a node's options let the table with a local name fall behind.
func Tolerance(cfg config.Config, table string) wire.Tolerance {
	bounds := cfg.Table(table).Tolerate
	t := wire.Tolerance{Versions: bounds.Versions, Delay: bounds.Delay}
	for _, column := range slices.Sorted(maps.Keys(bounds.Drift)) {
		drift := bounds.Drift[column]
		t.Drift = append(t.Drift, wire.Drift{Column: cfg.SharedColumn(table, column), Amount: drift.Amount, Percent: drift.Percent})
	}
	return t
}
