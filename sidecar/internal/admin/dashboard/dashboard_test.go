package dashboard_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/client"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/admin/dashboard"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
)

const (
	token  = "a token for the dashboard"
	markup = `<script>window.ran=1</script><img src=x onerror=window.ran=1>`
)

var quiet = slog.New(slog.DiscardHandler)

func startNode(t *testing.T, name, statements string, peers ...string) (*sidecar.Node, *lab.DB) {
	return startWith(t, config.Config{Node: name, HTTPToken: token, Peers: peers}, statements)
}

func startWith(t *testing.T, cfg config.Config, statements string) (*sidecar.Node, *lab.DB) {
	path := filepath.Join(t.TempDir(), "app.db")
	db, err := lab.OpenDB(path)
	testkit.Check(t, err)
	t.Cleanup(func() { db.Close() })
	_, err = db.Exec(statements)
	testkit.Check(t, err)
	cfg.DB, cfg.Listen, cfg.HTTP = path, "127.0.0.1:0", "127.0.0.1:0"
	node, err := sidecar.Start(t.Context(), sidecar.Options{Logger: quiet, Config: cfg})
	testkit.Check(t, err)
	t.Cleanup(func() { node.Close() })
	return node, db
}

func TestDashboard_OnARealCluster(t *testing.T) {
	t.Parallel()
	const table = `CREATE TABLE "<i>t</i>"(id INTEGER PRIMARY KEY, "<u>v</u>" TEXT); INSERT INTO "<i>t</i>" VALUES (9007199254740993, '%s');`
	a, db := startNode(t, "a", fmt.Sprintf(table, markup+" of a")+"CREATE TABLE stock(id INTEGER PRIMARY KEY, n INTEGER CHECK (n >= 0))")
	b := openTab(t, "http://"+a.HTTPAddress())
	for _, typed := range []string{"a wrong one", token} {
		b.sees("#sign-in", "API token")
		b.run(fmt.Sprintf("document.getElementById('token').value = %q", typed))
		b.click("#sign-in button")
		if typed != token {
			b.sees("#sign-in-error", "not this node's token")
		}
	}
	b.sees("#health", "All is well")

	startNode(t, "<s>b</s>", fmt.Sprintf(table, markup+" of b")+"CREATE TABLE stock(id INTEGER PRIMARY KEY, n INTEGER); INSERT INTO stock VALUES (1, -5)", a.PeerAddress())
	b.counts(".member", 2)
	b.counts(".link", 1)
	b.sees("#members", "<s>b</s>", "online")
	b.sees("#tables", "<i>t</i>", "stock", "push")
	b.sees("#parked", "stock", "CHECK", "-5")
	b.sees("#conflicts", "<u>v</u>", markup+" of a", markup+" of b", "id=9007199254740993")
	b.counts("#conflicts td.bad", 1)
	b.counts("main :is(script, img, i, u, s)", 0)
	b.await("window.ran", "undefined")
	b.fitsEverywhere("real")

	value := func() []string {
		rows, err := db.Rows(t.Context(), `SELECT "<u>v</u>" FROM "<i>t</i>"`)
		testkit.Check(t, err)
		return rows
	}
	winner := value()
	b.click(".restore")
	b.sees("#outcome", "Restored")
	restored := value()
	if len(restored) != 1 || slices.Equal(restored, winner) {
		t.Fatalf("after a restore the table holds %q, and before it %q", restored, winner)
	}
	b.sees("#conflicts", "replaced by a restore")
	b.run("window.confirm = () => true")
	b.click(".dismiss")
	b.sees("#conflicts", "No write has lost")
	if a.Status(t.Context()).Conflicts != 0 || !slices.Equal(value(), restored) {
		t.Fatalf("after a dismissal the log is not empty, or the table has changed to %q", value())
	}

	b.click("#sign-out")
	b.sees("#sign-in", "API token")
}

func TestDashboard_ShowsThePlan(t *testing.T) {
	t.Parallel()
	const tables = `CREATE TABLE "<i>logs</i>"(id INTEGER PRIMARY KEY, v); CREATE TABLE events(id INTEGER PRIMARY KEY, v); CREATE TABLE stock(id INTEGER PRIMARY KEY)`
	origin, db := startWith(t, config.Config{Node: "origin"}, tables)
	edge, _ := startWith(t, config.Config{
		Node: "edge", Peers: []string{origin.PeerAddress()}, Planner: config.Planner{Every: 200 * time.Millisecond},
		Tables: map[string]config.Table{"<i>logs</i>": {Strategy: config.StrategyAuto}},
	}, tables)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	// Both tables are written and never read, but only one may change its strategy.
	testkit.Check(t, lab.Await(ctx, func() error {
		const rows = " WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 200) SELECT i, randomblob(2000) FROM n"
		_, err := db.Exec(`REPLACE INTO events` + rows + `; REPLACE INTO "<i>logs</i>"` + rows)
		testkit.Check(t, err)
		plan, err := client.New(client.Options{Address: edge.HTTPAddress()}).Plan(ctx, nil)
		if err == nil && !slices.ContainsFunc(plan.Tables, func(p api.TablePlan) bool { return p.Partial }) {
			err = fmt.Errorf("auto has not switched: %+v", plan)
		}
		return err
	}))
	b := openTab(t, "http://"+edge.HTTPAddress())
	b.sees("#tables", "Plan", "keep invalidate", "invalidate would cost", "and push costs", "keep push", "<i>logs</i> switched to invalidate, since invalidate costs")
	b.await("[...document.querySelectorAll('.plan')].map(e => e.title)", "too few to judge by")
	b.counts("main i", 0)
	b.fitsEverywhere("plan")
}

// crowd is the status of a cluster of fifty, with one of everything that can be amiss.
func crowd(rows int64) api.Status {
	s := api.Status{
		Node: "shop-1", Engine: "sqlite", Version: "1.0.0", Copy: api.CopyCatchingUp, RowsCaptured: rows, RowsApplied: 7 * rows,
		Problems:  []string{"the clock of node shop-9 differs from this one's by 2m0s"},
		Links:     []api.Link{{Node: "shop-2", Up: true, Carries: true, Progress: &api.Progress{Rows: 41000, Total: 90000}}},
		Tables:    []api.Table{{Name: "orders", Key: []string{"id"}, Strategy: "push"}, {Name: "stock", Key: []string{"sku"}, Strategy: "lazy"}},
		Skipped:   []api.Skip{{Table: "log", Reason: "it has no key"}},
		Schedules: []api.Schedule{{Name: "audit", When: "0 3 * * *", Last: time.Now().Add(-5 * time.Hour), Next: time.Now().Add(19 * time.Hour)}},
		LastAudit: &api.Audit{Time: time.Now().Add(-5 * time.Hour), Differing: 3},
	}
	s.Tables[1].Changed, s.Tables[1].Exceeded, s.Tables[1].WriteLocked, s.Tables[0].ReadLocks = true, true, true, 2
	name := func(i int) string { return fmt.Sprint("shop-", i%50+1) }
	for i := range 50 {
		s.Members = append(s.Members, api.Member{
			Name: name(i), Engine: "sqlite", Self: i == 0, State: api.MemberOnline, Reachable: true, Neighbours: []string{name(i + 1), name(7*i + 11)},
		})
	}
	s.Members[8].LagSeconds, s.Members[8].LagRows, s.Members[20].State = 42, 1800, api.MemberActive
	s.Members[30].State, s.Members[30].Reachable, s.Members[30].LagSeconds = api.MemberUnreachable, false, 190
	s.Members[41].State, s.Members[41].Reachable = api.MemberFailed, false
	return s
}

func TestDashboard_WithFiftyMembers(t *testing.T) {
	t.Parallel()
	var rows atomic.Int64
	var down atomic.Bool
	routes := web.New(quiet)
	dashboard.Routes(routes)
	web.JSON(routes, "GET /v1/status", func(*http.Request) (api.Status, error) {
		if down.Load() {
			return api.Status{}, errors.New("gone")
		}
		return crowd(rows.Add(100)), nil
	})
	web.JSON(routes, "GET /v1/conflicts", func(*http.Request) (api.Conflicts, error) {
		return api.Conflicts{Conflicts: []api.Conflict{}, Parked: []api.Parked{}}, nil
	})
	server := httptest.NewServer(routes)
	t.Cleanup(server.Close)

	b := openTab(t, server.URL)
	b.counts(".member", 50)
	b.sees("#states", "46 online", "1 lagging", "1 active", "1 unreachable", "1 failed")
	b.sees("#members tbody tr", "shop-31", "3.2 min behind")
	b.sees("#members tbody tr:nth-child(2)", "shop-42", "lag unknown")
	b.sees("#problems", "the clock of node shop-9")
	b.sees("#progress", "shop-2", "41,000 of about 90,000 rows")
	b.sees("#tables", "changed", "exceeded", "write-locked", "2 read locks", "it has no key")
	b.sees("#audit", "3 rows differed", "5 h ago")
	b.sees("#schedules", "0 3 * * *", "in 19 h")
	b.await("document.querySelector('#rate-chart .curve') !== null", "true")
	b.fitsEverywhere("fifty")

	down.Store(true)
	b.sees("#health", "No answer")
	b.sees("#lost", "gone", "how it stood")
}
