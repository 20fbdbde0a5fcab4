// Package cases tests, on real databases, the faults that the built program has no switch for:
// a chosen order of arrival, and a wrong clock.
package cases

import (
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/database"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// A node is a store on a real database with the table t, and the application beside it.
type node struct {
	*store.Store
	t     *testing.T
	app   *lab.DB
	ahead time.Duration // of the true time, on the sidecar's clock
	log   strings.Builder
}

func newNode(t *testing.T, name string, engine lab.Engine) *node {
	location := filepath.Join(t.TempDir(), name+".db")
	if engine == lab.Postgres {
		location = pgtest.NewDatabase(t)
	}
	app, err := lab.OpenDB(location)
	testkit.Check(t, err)
	t.Cleanup(func() { app.Close() })
	n := &node{t: t, app: app}
	n.exec("CREATE TABLE t(id INTEGER PRIMARY KEY, v TEXT)")
	db, err := database.Open(t.Context(), config.Config{DB: location}, database.Existing, n.logger())
	testkit.Check(t, err)
	t.Cleanup(func() { db.Close() })
	testkit.Check(t, db.Install(t.Context()))
	n.Store, err = store.Open(t.Context(), db, store.Options{Name: name, Settings: settings, Now: n.now, Random: rand.Uint64, Logger: n.logger()})
	testkit.Check(t, err)
	_, err = n.Schema().Refresh()
	testkit.Check(t, err)
	return n
}

func settings(table string) store.TableSettings {
	return store.TableSettings{Name: table, Column: strings.ToLower}
}

func (n *node) now() time.Time       { return time.Now().Add(n.ahead) }
func (n *node) logger() *slog.Logger { return slog.New(slog.NewTextHandler(&n.log, nil)) }

func (n *node) exec(statement string) {
	n.t.Helper()
	_, err := n.app.Exec(statement)
	testkit.Check(n.t, err)
}

func (n *node) wantRows(query string, want ...string) {
	n.t.Helper()
	got, err := n.app.Rows(n.t.Context(), query)
	testkit.Check(n.t, err)
	if !slices.Equal(got, want) {
		n.t.Fatalf("%s: %s gives %q, want %q", n.Name(), query, got, want)
	}
}
