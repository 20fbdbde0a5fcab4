// Package settings joins a node's own options with those that the cluster
// shares, which are rows of a system table, and keeps the result in force.
package settings

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"sync"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

//lint:file-ignore SA1019 Package config deprecates these names for other programs. They exist for this file.

// prefix sets options apart from what other services keep in the table.
const prefix = "config/"

// Settings keeps the joined options in force. It is safe for concurrent use.
type Settings struct {
	core *core.Core

	mu      sync.Mutex
	own     config.Config
	shared  map[string]string
	refused map[string]error
}

// New takes the core's options for the node's own.
func New(c *core.Core) *Settings { return &Settings{core: c, own: c.Config()} }

// Run follows the cluster's settings until ctx ends.
func (s *Settings) Run(ctx context.Context) {
	s.core.Watch(ctx, store.Settings, func(session *core.Session) error { return s.Read(session.Store()) })
}

// Read puts the settings that a store has in force.
func (s *Settings) Read(st *store.Store) error {
	shared, err := st.System().SettingsUnder(prefix)
	if err == nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.shared = shared
		s.apply()
	}
	return err
}

func (s *Settings) apply() {
	merged, refused := s.own.WithShared(s.shared)
	s.refused = refused
	if !reflect.DeepEqual(merged, s.core.Config()) {
		s.core.Reconfigure(merged)
	}
}

// Amend changes the node's own options, until the next Reload.
func (s *Settings) Amend(change func(own *config.Config)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.own)
	s.apply()
}

// Reload replaces the node's own options, and lists those that take a restart.
func (s *Settings) Reload(next config.Config) (kept []string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	next, kept, err = s.own.Reloaded(next)
	if err == nil {
		s.own = next
		s.apply()
	}
	return kept, err
}

// Problems names the shared settings that this node cannot follow.
func (s *Settings) Problems() (problems []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, key := range slices.Sorted(maps.Keys(s.refused)) {
		problems = append(problems, fmt.Sprintf("a shared setting is ignored here: %v", s.refused[key]))
	}
	return problems
}

// Routes adds the API.
func (s *Settings) Routes(w *web.Server) {
	web.JSON(w, "GET /v1/config", func(*http.Request) ([]api.Setting, error) { return s.list(), nil })
	web.JSON(w, "GET /v1/config/{key}", func(r *http.Request) (api.Setting, error) { return s.get(r.PathValue("key")) })
	web.JSON(w, "PUT /v1/config/{key}", func(r *http.Request) (api.Setting, error) {
		return s.write(r.Context(), r.PathValue("key"), []byte(r.URL.Query().Get("value")))
	})
	web.JSON(w, "DELETE /v1/config/{key}", func(r *http.Request) (api.Setting, error) { return s.write(r.Context(), r.PathValue("key"), nil) })
}

func (s *Settings) list() (all []api.Setting) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, setting := range s.core.Config().Settings() {
		all = append(all, api.Setting{Key: setting.Key, Value: setting.Value, Source: setting.Source})
		if key, err := s.own.ClusterKey(setting.Key); err == nil && setting.Source != config.SourceCluster {
			all[len(all)-1].Overrides = s.shared[key]
		}
	}
	return all
}

func (s *Settings) get(key string) (api.Setting, error) {
	cfg := s.core.Config()
	wanted, unshared := cfg.ClusterKey(key)
	for _, setting := range s.list() {
		if shared, err := cfg.ClusterKey(setting.Key); strings.EqualFold(setting.Key, key) || err == nil && shared == wanted {
			return setting, nil
		}
	}
	if unshared != nil {
		return api.Setting{}, web.Refuse(http.StatusNotFound, fmt.Errorf("there is no setting %q; rowcast config lists them", key))
	}
	setting := api.Setting{Key: key, Source: config.SourceDefault}
	if table, field, _ := config.CutTableKey(wanted); field == "merge" {
		setting.Value = cfg.Table(table).Merge
	} else if field == "strategy" {
		setting.Value = cfg.Table(table).Strategy
	}
	return setting, nil
}

// write shares a setting, or with a nil value stops sharing it.
func (s *Settings) write(ctx context.Context, typed string, value []byte) (api.Setting, error) {
	key, err := s.core.Config().ClusterKey(typed)
	if err != nil {
		return api.Setting{}, web.Refuse(http.StatusBadRequest, err)
	}
	err = s.core.Do(ctx, func(session *core.Session) error {
		st := session.Store()
		shared, err := st.System().SettingsUnder(prefix)
		if err != nil {
			return err
		}
		if value == nil && shared[key] == "" {
			return web.Refuse(http.StatusNotFound, fmt.Errorf("the cluster does not set %s; rowcast config shows where each value comes from", key))
		} else if value != nil {
			shared[key] = string(value)
			if err := check(session, shared, key); err != nil {
				return web.Refuse(http.StatusBadRequest, err)
			}
		}
		if err := st.System().PutItems(st.System().SettingsTable(), []store.Item{{Key: prefix + key, Value: value}}); err != nil {
			return err
		}
		return s.Read(st)
	})
	if err != nil {
		return api.Setting{}, err
	}
	return s.get(typed)
}

// check validates a setting as if this node had no options of its own, since those could override
// a bad value and hide it.
func check(session *core.Session, shared map[string]string, key string) error {
	bare, err := config.Config{DB: "any"}.Resolve()
	if err != nil {
		return err
	}
	if _, refused := bare.WithShared(shared); refused[key] != nil {
		return refused[key]
	}
	table, field, ok := config.CutTableKey(key)
	if !ok {
		return nil
	}
	t, err := session.FindTable(table)
	if column, drifts := strings.CutPrefix(field, "tolerate.drift."); err == nil && drifts && t.Def().Column(column) < 0 {
		return fmt.Errorf("table %q has no column %q", table, column)
	}
	return err
}
