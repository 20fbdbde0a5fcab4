package queries_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/sidecar"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/client"
	"github.com/rowcast/rowcast/sidecar/config"
)

func startNode(t *testing.T, cfg config.Config, schema string) (*sidecar.Node, *lab.DB) {
	db, err := lab.OpenDB(cfg.DB)
	if err == nil {
		t.Cleanup(func() { db.Close() })
		_, err = db.Exec(schema)
	}
	if err != nil {
		t.Fatal(err)
	}
	cfg.Listen, cfg.HTTP, cfg.Topology = "127.0.0.1:0", "127.0.0.1:0", config.TopologyFixed
	node, err := sidecar.Start(t.Context(), sidecar.Options{Config: cfg, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { node.Close() })
	return node, db
}

func TestEdgeWithoutTheTables(t *testing.T) {
	t.Run("sqlite", func(t *testing.T) { testEdge(t, filepath.Join(t.TempDir(), "origin.db")) })
	t.Run("postgres", func(t *testing.T) { testEdge(t, pgtest.NewDatabase(t)) })
}

func testEdge(t *testing.T, location string) {
	origin, db := startNode(t, config.Config{DB: location, Node: "origin", Exclude: []string{"private"}, Queries: map[string]config.Query{
		"cheap":   {SQL: "SELECT id, price FROM items WHERE price <= $1 ORDER BY id", Params: []string{"most integer"}},
		"total":   {SQL: "SELECT n FROM total"},
		"private": {SQL: "SELECT count(*) AS n FROM private"},
		"large":   {SQL: "SELECT * FROM items", MaxBytes: 3},
	}}, `CREATE TABLE items (id int PRIMARY KEY, price int); INSERT INTO items VALUES (1, 10), (2, 20);
		CREATE TABLE private (id int PRIMARY KEY); CREATE VIEW total AS SELECT sum(price) AS n FROM items`)
	link, err := lab.NewProxy(origin.PeerAddress())
	if err != nil {
		t.Fatal(err)
	}
	defer link.Close()
	node, _ := startNode(t, config.Config{DB: filepath.Join(t.TempDir(), "edge.db"), Node: "edge", Peers: []string{link.Addr()}, Include: []string{"own"}},
		"CREATE TABLE own (id int PRIMARY KEY)")
	edge := client.New(client.Options{Address: node.HTTPAddress()})
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	await := func(name, params, want string) {
		t.Helper()
		values, _ := url.ParseQuery(params)
		if err := lab.Await(ctx, func() error {
			result, err := edge.Query(ctx, name, values)
			got := fmt.Sprint(result.Source, " ", result.Rows, result.Uncached)
			if refusal, ok := errors.AsType[*client.Error](err); ok {
				got = http.StatusText(refusal.StatusCode)
			}
			if got != want {
				return fmt.Errorf("%s?%s gives %s (%v), want %s", name, params, got, err, want)
			}
			return nil
		}); err != nil {
			t.Fatal(err)
		}
	}
	write := func(sql string) {
		if _, err := db.Exec(sql); err != nil {
			t.Fatal(err)
		}
	}

	await("cheap", "most=50", "cache [id=1, price=10 id=2, price=20]")
	await("cheap", "most=15", "contained [id=1, price=10]")
	await("total", "", "cache [n=30]")
	await("private", "", "origin [n=0]it reads private, whose changes are not all captured")
	await("cheap", "most=x", "Bad Request")
	await("large", "", "Unprocessable Entity")
	await("absent", "", "Not Found")

	// Each write races the reads that fill the cache.
	for price := range 10 {
		write(fmt.Sprint("UPDATE items SET price = ", price, " WHERE id = 2"))
		_, _ = edge.Query(ctx, "total", nil)
	}
	await("total", "", "cache [n=19]")
	write("DROP VIEW total; CREATE VIEW total AS SELECT max(price) AS n FROM items")
	await("total", "", "cache [n=10]")

	link.Cut()
	write("DELETE FROM items WHERE id = 1")
	await("total", "", "Service Unavailable")
	link.Heal()
	await("total", "", "cache [n=9]")
}

const items = "CREATE TABLE items (id int PRIMARY KEY, price int)"

// startCounter starts a node that declares the query "count".
func startCounter(t *testing.T, cfg config.Config, cache, schema string) *sidecar.Node {
	cfg.DB, cfg.Queries = filepath.Join(t.TempDir(), "node.db"), map[string]config.Query{"count": {SQL: "SELECT count(*) AS n FROM items", Cache: cache}}
	node, _ := startNode(t, cfg, schema)
	return node
}

func awaitCount(t *testing.T, node *sidecar.Node, want string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if err := lab.Await(ctx, func() error {
		result, err := client.New(client.Options{Address: node.HTTPAddress()}).Query(ctx, "count", nil)
		if err == nil && result.Node != "origin" {
			t.Fatalf("%s answers %v from its part of the table", result.Node, result.Rows)
		} else if got := fmt.Sprint(result.Rows, err); !strings.Contains(got, want) {
			return fmt.Errorf("got %s, want %s", got, want)
		}
		return nil
	}); err != nil {
		t.Fatal(err)
	}
}

func TestOriginWithPartOfATableDoesNotAnswer(t *testing.T) {
	for _, cache := range []string{config.CacheAware, config.Off} {
		t.Run(cache, func(t *testing.T) {
			t.Parallel()
			origin := startCounter(t, config.Config{Node: "origin"}, cache, items+"; INSERT INTO items VALUES (1, 10), (2, 20)")
			part := startCounter(t, config.Config{Node: "part", Peers: []string{origin.PeerAddress()}, Tables: map[string]config.Table{"items": {Strategy: config.StrategyInvalidate}}}, cache, items)
			edge, _ := startNode(t, config.Config{DB: filepath.Join(t.TempDir(), "edge.db"), Node: "edge", Peers: []string{part.PeerAddress()}}, "CREATE TABLE own (id int PRIMARY KEY)")
			awaitCount(t, part, "n=2")
			awaitCount(t, edge, "n=2")
			origin.Close()
			awaitCount(t, edge, "of which part holds only part")
		})
	}
}

func TestConcurrentMissesMakeOneFetch(t *testing.T) {
	origin, _ := startNode(t, config.Config{DB: filepath.Join(t.TempDir(), "origin.db"), Node: "origin", Queries: map[string]config.Query{
		"cheap": {SQL: "SELECT id FROM items WHERE price <= $1", Params: []string{"most integer"}, Cache: config.CacheBlind},
	}}, items+"; INSERT INTO items VALUES (1, 10), (2, 20)")
	link, err := lab.NewProxy(origin.PeerAddress())
	if err != nil {
		t.Fatal(err)
	}
	defer link.Close()
	node, _ := startNode(t, config.Config{DB: filepath.Join(t.TempDir(), "edge.db"), Node: "edge", Peers: []string{link.Addr()}}, items)
	if _, err := node.Wait(t.Context()); err != nil {
		t.Fatal(err)
	}
	link.SetDelay(50 * time.Millisecond)
	var askers sync.WaitGroup
	var fetches atomic.Int32
	for range 16 {
		askers.Go(func() {
			result, err := client.New(client.Options{Address: node.HTTPAddress()}).Query(t.Context(), "cheap", url.Values{"most": {"15"}})
			if got := fmt.Sprint(result.Rows); err != nil || got != "[id=1]" {
				t.Errorf("got %s, %v", got, err)
			} else if result.Source == api.QueryFromOrigin {
				fetches.Add(1)
			}
		})
	}
	askers.Wait()
	if fetches.Load() != 1 {
		t.Errorf("16 requests made %d fetches", fetches.Load())
	}
}
