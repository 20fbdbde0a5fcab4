package core

import (
	"maps"
	"slices"

	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// followTolerances tells the replica of options that have changed since its last step.
func (s *Session) followTolerances() {
	cfg := s.core.config.Load()
	if cfg == s.followed && slices.Equal(s.Store().Tables(), s.followedTables) {
		return
	}
	lazy := map[string]wire.Tolerance{}
	for name := range cfg.Tables {
		if cfg.Table(name).Strategy == config.StrategyLazy {
			lazy[cfg.SharedTable(name)] = Tolerance(*cfg, name)
		}
	}
	for _, t := range s.UserTables() {
		if name, held := t.Def().Name, s.core.pauses.Table; held != nil && held(name, t.Name()) {
			lazy[t.Name()] = wire.Tolerance{}
		} else if cfg.Table(name).Strategy == config.StrategyLazy || s.chosenLazy[t.Name()] { // perhaps by a shared setting
			lazy[t.Name()] = Tolerance(*cfg, name)
		}
	}
	s.followed, s.followedTables = cfg, s.Store().Tables()
	s.Laziness().Tolerate(lazy)
}

// ChooseLazy says whether auto has chosen lazy for a table, given by its name in the cluster.
func (s *Session) ChooseLazy(table string, lazy bool) {
	if s.chosenLazy[table] == lazy {
		return
	} else if s.chosenLazy == nil {
		s.chosenLazy = map[string]bool{}
	}
	s.chosenLazy[table], s.followed = lazy, nil
	s.post(func() {}) // the next step follows it
}

// Tolerance is what a node's options tolerate of the table with a local name.
func Tolerance(cfg config.Config, table string) wire.Tolerance {
	bounds := cfg.Table(table).Tolerate
	t := wire.Tolerance{Versions: bounds.Versions, Delay: bounds.Delay}
	for _, column := range slices.Sorted(maps.Keys(bounds.Drift)) {
		drift := bounds.Drift[column]
		t.Drift = append(t.Drift, wire.Drift{Column: cfg.SharedColumn(table, column), Amount: drift.Amount, Percent: drift.Percent})
	}
	return t
}
