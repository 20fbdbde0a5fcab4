package sidecar

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/client"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/caching/tablecache"
)

// shop is a node with the table goods.
type shop struct {
	*Node
	t      *testing.T
	db     *lab.DB
	client *client.Client
	// drops counts the full copies that it has dropped.
	drops atomic.Int64
}

func (s *shop) Write(line []byte) (int, error) {
	if strings.Contains(string(line), "dropping the full copy") {
		s.drops.Add(1)
	}
	return len(line), nil
}

func startShop(t *testing.T, name string, goods config.Table, weights config.Weights, peers ...string) *shop {
	path := filepath.Join(t.TempDir(), name+".db")
	db, err := lab.OpenDB(path)
	testkit.Check(t, err)
	t.Cleanup(func() { db.Close() })
	s := &shop{t: t, db: db}
	s.exec("CREATE TABLE goods(id INTEGER PRIMARY KEY, v TEXT)")
	if len(peers) == 0 {
		s.exec("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 20) INSERT INTO goods SELECT i, 'first' FROM n")
	}
	s.Node, err = Start(t.Context(), Options{Logger: slog.New(slog.NewTextHandler(s, nil)), Config: config.Config{
		DB: path, Node: name, Listen: "127.0.0.1:0", HTTP: "127.0.0.1:0", Peers: peers, Topology: config.TopologyFixed,
		Tables: map[string]config.Table{"goods": goods}, Planner: config.Planner{Every: 300 * time.Millisecond, Trace: 100, Weights: weights},
	}})
	testkit.Check(t, err)
	t.Cleanup(func() { s.Close() })
	s.client = client.New(client.Options{Address: s.HTTPAddress()})
	return s
}

func (s *shop) exec(statement string) {
	s.t.Helper()
	_, err := s.db.Exec(statement)
	testkit.Check(s.t, err)
}

func (s *shop) value(query string) string {
	s.t.Helper()
	rows, err := s.db.Rows(s.t.Context(), query)
	testkit.Check(s.t, err)
	return strings.Join(rows, ",")
}

func (s *shop) isFull() bool { return s.value("SELECT count(*) FROM goods") == "20" }

// read must succeed, even while the table changes its role.
func (s *shop) read(id int) {
	s.t.Helper()
	_, err := s.client.Read(s.t.Context(), "goods", api.ModeQuasi, fmt.Sprint(id))
	testkit.Check(s.t, err)
}

func (s *shop) wait() {
	s.t.Helper()
	_, err := s.client.Wait(s.t.Context(), time.Minute)
	testkit.Check(s.t, err)
}

func (s *shop) behind(delay time.Duration) *lab.Proxy {
	link, err := lab.NewProxy(s.PeerAddress())
	testkit.Check(s.t, err)
	s.t.Cleanup(link.Close)
	link.SetDelay(delay)
	return link
}

func until(t *testing.T, condition func() error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	testkit.Check(t, lab.Await(ctx, condition))
}

func TestReplicasGoToEachRegionOfReaders(t *testing.T) {
	t.Parallel()
	const ocean = 150 * time.Millisecond
	goods := config.Table{Strategy: config.StrategyInvalidate, Replicas: 2}
	west := []*shop{startShop(t, "west1", goods, config.Weights{})}
	west = append(west, startShop(t, "west2", goods, config.Weights{}, west[0].PeerAddress()))
	until(t, func() error {
		if !west[1].isFull() {
			return errors.New("the second node has no copy")
		}
		return nil
	})
	east := []*shop{startShop(t, "east1", goods, config.Weights{}, west[0].behind(ocean).Addr(), west[1].behind(ocean).Addr())}
	east = append(east, startShop(t, "east2", goods, config.Weights{}, west[0].behind(ocean).Addr(), west[1].behind(ocean).Addr(), east[0].PeerAddress()))
	for _, s := range east {
		s.wait()
	}

	// The west reads more, so a ranking by reads would leave both copies there.
	shops, turn := slices.Concat(west, east), 0
	readAll := func() (full []bool, drops int64) {
		turn++
		for _, s := range slices.Concat(west, west, shops) {
			s.read(1 + turn%5)
		}
		for _, s := range shops {
			full, drops = append(full, s.isFull()), drops+s.drops.Load()
		}
		return full, drops
	}
	until(t, func() error {
		if full, _ := readAll(); full[0] == full[1] || full[2] == full[3] {
			return fmt.Errorf("the two western and two eastern nodes have full copies: %v", full)
		}
		return nil
	})
	settled, drops := readAll()
	for began := time.Now(); time.Since(began) < 2*time.Second; time.Sleep(20 * time.Millisecond) { // several reviews
		if full, dropsNow := readAll(); !slices.Equal(full, settled) || dropsNow != drops {
			t.Fatalf("the copies moved from %v to %v", settled, full)
		}
	}
}

func (s *shop) plan() api.TablePlan {
	s.t.Helper()
	plan, err := s.client.Plan(s.t.Context(), nil)
	if err != nil {
		return api.TablePlan{Reason: err.Error()}
	}
	return plan.Tables[0]
}

func TestAutoChoosesLazyWithinATolerance(t *testing.T) {
	t.Parallel()
	origin := startShop(t, "origin", config.Table{}, config.Weights{})
	goods := config.Table{Strategy: config.StrategyAuto, Tolerate: config.Tolerance{Delay: time.Hour}, TTL: 2 * time.Hour}
	// Stale reads cost nothing, so lazy saves what push sends and what a cache fetches.
	weights := config.Weights{ReadTime: 1, Bandwidth: 10}
	edge := startShop(t, "edge", goods, weights, origin.behind(20*time.Millisecond).Addr())
	strict := startShop(t, "strict", config.Table{Strategy: config.StrategyAuto}, weights, origin.PeerAddress())
	edge.wait()
	until(t, func() error {
		origin.exec("UPDATE goods SET v = hex(randomblob(500)) WHERE id = 1")
		edge.read(1)
		if plan := edge.plan(); plan.Current != config.StrategyLazy || plan.Partial || !edge.isFull() {
			return fmt.Errorf("the table is %s: %s", plan.Current, plan.Reason)
		}
		return nil
	})
	scores := func(s *shop, strategy string) bool {
		return slices.ContainsFunc(s.plan().Strategies, func(p api.Prediction) bool { return p.Strategy == strategy })
	}
	if scores(edge, config.StrategyTTL) || scores(strict, config.StrategyLazy) {
		t.Error("the planner scores a ttl beyond the tolerance, or lazy with no tolerance")
	}

	// A write is now held back. One that was sent before the origin heard of the switch is not.
	until(t, func() error {
		origin.exec("UPDATE goods SET v = hex(randomblob(500)) WHERE id = 1")
		read, err := edge.client.Read(t.Context(), "goods", api.ModeQuasi, "1")
		if err != nil || !read.Changed || edge.value("SELECT v FROM goods") == origin.value("SELECT v FROM goods") {
			return fmt.Errorf("no write is held back: %v", err)
		}
		return nil
	})
	edge.wait()
	if edge.value("SELECT v FROM goods") != origin.value("SELECT v FROM goods") {
		t.Error("waiting did not bring what was held back")
	}
}

// The median of many rounds has no Hello or gossip in it.
func TestPlannerKnowsWhatCrossesALink(t *testing.T) {
	t.Parallel()
	origin := startShop(t, "origin", config.Table{}, config.Weights{})
	for _, strategy := range []string{config.StrategyPush, config.StrategyInvalidate, config.StrategyNone} {
		link := origin.behind(0)
		edge := startShop(t, strategy, config.Table{Strategy: strategy}, config.Weights{}, link.Addr())
		edge.wait()
		var rounds []int64
		var row string
		for range 21 {
			before := link.Bytes()
			origin.exec("UPDATE goods SET v = hex(randomblob(150)) WHERE id = 1")
			row = origin.value("SELECT v FROM goods WHERE id = 1")
			until(t, func() error {
				if held := edge.value("SELECT v FROM goods WHERE id = 1"); held != "" && held != row {
					return fmt.Errorf("%s has the old row", strategy)
				}
				return nil
			})
			edge.read(1)
			rounds = append(rounds, link.Bytes()-before)
		}
		slices.Sort(rounds)
		s, size := tablecache.Sizes(edge.core.Mesh.Self(), "goods", [][]byte{[]byte(row)}), float64(len(row))
		want := map[string]float64{
			config.StrategyPush: s.Cut + s.Record + s.Pushed*size, config.StrategyNone: s.Fetch + s.Fetched*size,
			config.StrategyInvalidate: s.Invalidation + s.Key + s.Fetch + s.Fetched*size,
		}[strategy]
		t.Logf("%s: a write and a read take %d bytes, and the planner expects %.0f", strategy, rounds[10], want)
		if math.Abs(want/float64(rounds[10])-1) > 0.2 {
			t.Fail()
		}
		edge.Close()
	}
}
