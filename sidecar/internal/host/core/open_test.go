package core

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestFirstOpeningOutlastsWhatWillPass(t *testing.T) {
	for _, c := range []struct{ name, db, meanwhile string }{
		{"a migration", filepath.Join(t.TempDir(), "a.db"), "ALTER TABLE t ADD COLUMN v TEXT"},
		{"a lost connection", pgtest.NewDatabase(t), `SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity
			WHERE datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()`},
	} {
		t.Run(c.name, func(t *testing.T) {
			app, err := lab.OpenDB(c.db)
			testkit.Check(t, err)
			defer app.Close()
			_, err = app.Exec("CREATE TABLE t(id INTEGER PRIMARY KEY)")
			testkit.Check(t, err)
			cfg, err := config.Config{DB: c.db}.Resolve()
			testkit.Check(t, err)

			var flushes []error
			core := New(Options{Config: cfg, Logger: slog.New(slog.DiscardHandler), Opening: func(st *store.Store) error {
				if flushes == nil {
					if _, err := app.Exec(c.meanwhile); err != nil {
						return errors.New("the application: " + err.Error())
					}
				}
				err := st.Flush(dbadapter.Lazy)
				flushes = append(flushes, err)
				return err
			}})
			ctx, stop := context.WithCancel(t.Context())
			defer stop()
			ended := make(chan error, 1)
			go func() { ended <- core.Run(ctx) }()
			select {
			case err := <-ended:
				t.Fatalf("the node gave up: %v", err)
			case <-core.Opened():
			}
			stop()
			testkit.Check(t, <-ended)
			if flushes[0] == nil {
				t.Error("the first opening was not disturbed")
			}
		})
	}
}
