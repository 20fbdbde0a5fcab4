package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/rowcast/rowcast/internal/testkit"
)

func TestVerifyAtACacheComparesTheFullCopies(t *testing.T) {
	t.Parallel()
	sites := cachesBetween(t, postgres, 5, 1)
	origin, cache, far := sites[0], sites[1], sites[2]
	wantGood(t, cache, 1, "good 1")
	origin.execUnseen("DELETE FROM goods WHERE id = 2")
	result := cache.try("verify")
	wantText(t, result.Stdout, "is on far and missing on origin")
	if result.Code != 1 {
		t.Fatalf("verify exits with %d though the full copies differ", result.Code)
	}
	cache.cli("verify", "--repair")
	wantEqual(t, "goods", origin, far)
	for s, peers := range map[*site][]string{cache: {"far", "origin"}, origin: {"far"}} {
		if v := s.verified(0); len(v.Unreached) > 0 || !slices.Equal(v.Tables[0].Peers, peers) {
			t.Errorf("%s compares %v, and does not reach %v", s.Name, v.Tables[0].Peers, v.Unreached)
		}
	}
}

func TestCacheCannotChooseAFreeKey(t *testing.T) {
	t.Parallel()
	origin, edge := goodsEdge(t, sqlite, 3, "strategy: invalidate")
	edge.exec("INSERT INTO goods VALUES (1, 'mine')")
	settle(origin, edge)
	id := edge.conflicts().Conflicts[0].ID
	for _, flag := range []string{"--new-key", "--key=2"} {
		wantText(t, edge.try("conflicts", "restore", id, flag).Stderr, "only caches")
	}
	origin.cli("conflicts", "restore", id, "--new-key")
	wantRows(t, origin, "SELECT name FROM goods ORDER BY id", "mine", "good 2", "good 3", "good 1")
}

func TestLaterClaimToAUniqueValueWinsAgainstACache(t *testing.T) {
	t.Parallel()
	edge, origin, other := newSite(t, "edge", sqlite, tableGoods), goodsOrigin(t, sqlite, 1), newSite(t, "other", postgres, tableGoods)
	edge.Config = goodsConfig("strategy: invalidate")
	startLine(other, origin, edge)
	cut(edge, origin)
	edge.exec("INSERT INTO goods VALUES (10, 'a')")
	tick()
	origin.exec("INSERT INTO goods VALUES (11, 'a'), (12, 'b')")
	other.exec("INSERT INTO goods VALUES (14, 'c')")
	tick()
	edge.exec("INSERT INTO goods VALUES (13, 'b'), (15, 'c')")
	settle(origin, other)
	heal(edge, origin)
	settle(edge, origin, other)
	wantEqual(t, "goods", origin, other)
	wantRows(t, origin, "SELECT id FROM goods ORDER BY id", "1", "11", "13", "15")
	wantLosers(t, origin, "id", "10", "12", "14")
	wantCode(t, edge, goodsRoute(10), http.StatusNotFound)
}

func TestCacheThatIsCutOffSaysSoAtOnce(t *testing.T) {
	t.Parallel()
	origin, edge := goodsEdge(t, sqlite, 3, "strategy: invalidate")
	origin.stop()
	wantText(t, edge.cli("wait"), "Not reached: origin")
	for range 5 {
		wantText(t, wantCode(t, edge, goodsRoute(1)+"?timeout=2s", http.StatusServiceUnavailable), "no node with a full copy")
	}
}

func TestLowerMaxRowsKeepsTheRowsReadLast(t *testing.T) {
	t.Parallel()
	origin, edge, file := goodsOrigin(t, sqlite, 5), newSite(t, "edge", sqlite, tableGoods), filepath.Join(t.TempDir(), "rowcast.yaml")
	testkit.Check(t, os.WriteFile(file, []byte(goodsConfig("strategy: invalidate")), 0o600))
	edge.Flags = []string{"--config", file}
	startLine(origin, edge)
	for _, id := range []int{5, 4, 3, 2, 1, 3} {
		wantGood(t, edge, id, fmt.Sprint("good ", id))
	}
	reloadWith(edge, file, goodsConfig("strategy: invalidate, max_rows: 2"))
	awaitRows(t, edge, "SELECT id FROM goods ORDER BY id", "1", "3")
}

func TestWaitFailsForWritesThatNoFullCopyTakes(t *testing.T) {
	t.Parallel()
	a, b := newSite(t, "a", sqlite, tableGoods), newSite(t, "b", sqlite, tableGoods)
	a.Config, b.Config = goodsConfig("strategy: invalidate"), goodsConfig("strategy: invalidate")
	startLine(a, b)
	eventually(t, func() error {
		return unless(len(a.status().Problems) > 0 && len(b.status().Problems) > 0, "a node has yet to miss a full copy")
	})
	a.exec("INSERT INTO goods VALUES (1, 'stranded')")
	eventually(t, func() error {
		return hasText(b.try("wait", "--timeout", "1s").Stderr, []string{`node "a" has writes to table "goods"`})
	})
	b.Config = ""
	b.restart()
	awaitRows(t, b, "SELECT name FROM goods", "stranded")
	settle(a, b)
}

func TestMissAndHitShowTheSameColumns(t *testing.T) {
	t.Parallel()
	origin, edge := goodsOrigin(t, sqlite, 1), newSite(t, "edge", sqlite, "CREATE TABLE goods(id INTEGER PRIMARY KEY, shelf TEXT DEFAULT 'top')")
	edge.Config = goodsConfig("strategy: invalidate")
	startLine(origin, edge)
	if miss, hit := wantCode(t, edge, goodsRoute(1), http.StatusOK), wantCode(t, edge, goodsRoute(1), http.StatusOK); miss != hit {
		t.Errorf("the first read gives %s, and the second %s", miss, hit)
	}
}
