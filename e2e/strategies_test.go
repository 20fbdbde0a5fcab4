package e2e

import (
	"cmp"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/api"
)

const tableGoods = "CREATE TABLE goods(id INTEGER PRIMARY KEY, name TEXT UNIQUE)"

func goodsConfig(settings string) string { return "tables: {goods: {" + settings + "}}" }

func goodsOrigin(t testing.TB, engine lab.Engine, rows int) *site {
	return newSite(t, "origin", engine, tableGoods,
		fmt.Sprintf("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < %d) INSERT INTO goods SELECT i, 'good ' || i FROM n", rows))
}

// goodsEdge starts an origin, and an empty SQLite edge that dials it.
func goodsEdge(t testing.TB, engine lab.Engine, rows int, settings string) (origin, edge *site) {
	origin, edge = goodsOrigin(t, engine, rows), newSite(t, "edge", sqlite)
	edge.Config = goodsConfig(settings)
	startLine(origin, edge)
	return origin, edge
}

func goodsRoute(id int) string { return "/v1/tables/goods/rows/" + strconv.Itoa(id) }

func readsGood(t testing.TB, s *site, mode api.Mode, id int, want string) error {
	read, err := s.reader().Read(patient(t), "goods", mode, strconv.Itoa(id))
	name, _ := read.Row.Get("name")
	return unless(err == nil && string(name.Bytes) == want, "a %s read of row %d at %s gives %v, %v; want %q", mode, id, s.Name, read.Row, err, want)
}

func wantGood(t testing.TB, s *site, id int, want string) {
	t.Helper()
	if err := readsGood(t, s, api.ModeQuasi, id, want); err != nil {
		t.Fatal(err)
	}
}

func TestSmallEdgeServesALargeTable(t *testing.T) {
	t.Parallel()
	origin, edge := goodsEdge(t, postgres, 20_000, "strategy: invalidate, max_rows: 100")
	wantRows(t, edge, "SELECT count(*) FROM goods", "0")
	wantCode(t, edge, "/readyz", http.StatusOK)
	for id := 20_000; id > 0; id -= 125 {
		wantGood(t, edge, id, fmt.Sprint("good ", id))
		wantGood(t, edge, 20_000, "good 20000")
	}
	wantRows(t, edge, "SELECT count(*), max(id) FROM goods", "100|20000")
	wantCode(t, edge, goodsRoute(30_000), http.StatusNotFound)

	origin.exec("UPDATE goods SET name = 'changed' WHERE id = 125; DELETE FROM goods WHERE id = 250; INSERT INTO goods VALUES (30000, 'new')")
	awaitRows(t, edge, "SELECT count(*) FROM goods WHERE id IN (125, 250)", "0")
	wantGood(t, edge, 125, "changed")
	wantGood(t, edge, 30_000, "new")
	wantCode(t, edge, goodsRoute(250), http.StatusNotFound)

	edge.exec("UPDATE goods SET name = 'mine' WHERE id IN (125); UPDATE goods SET name = 'mine too' WHERE id = 375; DELETE FROM goods WHERE id = 500")
	edge.exec("WITH RECURSIVE n(i) AS (SELECT 40001 UNION ALL SELECT i + 1 FROM n WHERE i < 40300) INSERT INTO goods SELECT i, 'good ' || i FROM n")
	edge.cli("wait")
	wantRows(t, origin, "SELECT name FROM goods WHERE id IN (125, 375, 500) ORDER BY id", "mine", "mine too")
	wantRows(t, origin, "SELECT count(*), count(*) FILTER (WHERE name = 'good ' || id) FROM goods", "20299|20296")
	wantRows(t, edge, "SELECT count(*) <= 100 FROM goods", "1")
	wantLosers(t, origin, "name")
	wantGood(t, edge, 40_001, "good 40001")
	wantText(t, edge.cli("status"), "partial")
	if origin.status().Tables[0].Partial {
		t.Error("the origin calls its full copy partial")
	}
	wantText(t, edge.cli("plan"), "goods", "invalidate", "current")
	wantCode(t, edge, goodsRoute(1)+"?mode=strong", http.StatusServiceUnavailable)
	origin.cli("verify", "--repair")
	edge.cli("verify", "--repair")
	wantRows(t, origin, "SELECT count(*) FROM goods", "20299")
}

func TestCacheDistrustsItsRowsWhileCutOff(t *testing.T) {
	t.Parallel()
	origin, edge := goodsEdge(t, sqlite, 10, "strategy: invalidate, max_rows: 4")
	for id := 1; id <= 4; id++ {
		wantGood(t, edge, id, fmt.Sprint("good ", id))
	}
	cut(edge, origin)
	edge.exec("UPDATE goods SET name = 'loser' WHERE id = 3; INSERT INTO goods VALUES (11, 'a'), (12, 'b')")
	edge.restart()
	origin.exec("UPDATE goods SET name = 'changed' WHERE id = 1; DELETE FROM goods WHERE id = 2; UPDATE goods SET name = 'winner' WHERE id = 3")
	wantCode(t, edge, goodsRoute(1), http.StatusServiceUnavailable)
	wantGood(t, edge, 3, "loser")
	wantRows(t, edge, "SELECT id FROM goods WHERE id IN (3, 11, 12) ORDER BY id", "3", "11", "12")

	heal(edge, origin)
	settle(origin, edge)
	wantRows(t, edge, "SELECT count(*) FROM goods WHERE name IN ('good 1', 'good 2', 'loser')", "0")
	wantGood(t, edge, 1, "changed")
	wantGood(t, edge, 3, "winner")
	wantRows(t, origin, "SELECT count(*) FROM goods", "11")
	wantLosers(t, origin, "name", "loser")
}

func TestCacheStrategies(t *testing.T) {
	t.Parallel()
	origin, sites := goodsOrigin(t, sqlite, 10), map[string]*site{}
	all := []*site{origin}
	for _, settings := range []string{"ttl, ttl: 1h", "verify", "none", "ttl, ttl: 200ms"} {
		s := newSite(t, fmt.Sprint("edge", len(all)), sqlite, tableGoods)
		s.Config, sites[settings], all = goodsConfig("strategy: "+settings), s, append(all, s)
	}
	startLine(all...)
	for _, s := range sites {
		wantGood(t, s, 1, "good 1")
	}
	wantRows(t, sites["verify"], "SELECT id FROM goods", "1")
	wantRows(t, sites["none"], "SELECT id FROM goods")
	awaitRows(t, sites["ttl, ttl: 200ms"], "SELECT id FROM goods")

	origin.exec("UPDATE goods SET name = 'changed' WHERE id = 1; UPDATE goods SET name = 'good 1' WHERE id = 2")
	wantGood(t, sites["verify"], 1, "changed")
	wantGood(t, sites["none"], 1, "changed")
	stale := sites["ttl, ttl: 1h"]
	wantGood(t, stale, 1, "good 1")
	wantGood(t, stale, 2, "good 1") // its unique value evicts the stale row
	wantRows(t, stale, "SELECT id FROM goods", "2")

	sites["verify"].exec("UPDATE goods SET name = 'urgent' WHERE id = 1")
	if err := readsGood(t, stale, api.ModeUrgent, 1, "urgent"); err != nil {
		t.Fatal(err)
	}
	wantRows(t, origin, "SELECT count(*) FROM goods", "10")
	wantLosers(t, origin, "name")
}

func TestFullCopyBecomesACacheAndBack(t *testing.T) {
	t.Parallel()
	origin, edge := goodsOrigin(t, sqlite, 500), newSite(t, "edge", postgres, tableGoods, "INSERT INTO goods VALUES (1000, 'older than rowcast')")
	edge.Config = goodsConfig("strategy: invalidate")
	startLine(origin, edge)
	awaitRows(t, edge, "SELECT count(*) FROM goods", "0")
	wantRows(t, origin, "SELECT count(*) FROM goods", "501")
	wantGood(t, edge, 1000, "older than rowcast")
	edge.exec("UPDATE goods SET name = 'sent' WHERE id = 1000")
	awaitRows(t, origin, "SELECT name FROM goods WHERE id = 1000", "sent")

	edge.stop()
	edge.exec("INSERT INTO goods VALUES (1001, 'unsent')")
	edge.Config = goodsConfig("strategy: push")
	edge.start()
	settle(origin, edge)
	if rows := wantEqual(t, "goods", origin, edge); rows != 502 {
		t.Fatalf("the copies have %d rows, want 502", rows)
	}
	wantLosers(t, origin, "name")
}

func TestLastFullCopyStays(t *testing.T) {
	t.Parallel()
	a, b := goodsOrigin(t, sqlite, 50), newSite(t, "other", sqlite, tableGoods, "INSERT INTO goods VALUES (51, 'good 51')")
	a.Config, b.Config = goodsConfig("strategy: none"), goodsConfig("strategy: none")
	startLine(a, b)
	eventually(t, func() error {
		counts := fmt.Sprint(a.rows("SELECT count(*) FROM goods"), b.rows("SELECT count(*) FROM goods"))
		return unless(counts == "[51] [0]" || counts == "[0] [51]", "the nodes have %s rows, want all and none", counts)
	})
	eventually(t, func() error {
		return hasText(fmt.Sprint(a.status().Problems, b.status().Problems), []string{"keeps its full copy"})
	})
	wantGood(t, a, 51, "good 51")
	wantGood(t, b, 1, "good 1")
}

func TestReplicasAreKeptAtSoManyNodes(t *testing.T) {
	t.Parallel()
	sites := []*site{goodsOrigin(t, sqlite, 50), newSite(t, "b", sqlite, tableGoods), newSite(t, "c", sqlite, tableGoods)}
	sites[1].Config, sites[2].Config = goodsConfig("strategy: invalidate, replicas: 2"), goodsConfig("strategy: invalidate, replicas: 2")
	link(sites[2], sites[0])
	startLine(sites...)
	eventually(t, func() error {
		counts := fmt.Sprint(sites[1].rows("SELECT count(*) FROM goods"), sites[2].rows("SELECT count(*) FROM goods"))
		return unless(counts == "[50] [0]" || counts == "[0] [50]", "the edges have %s rows, want all and none", counts)
	})
}

func TestAutoDropsATableThatIsOnlyWritten(t *testing.T) {
	t.Parallel()
	origin, edge := goodsOrigin(t, sqlite, 200), newSite(t, "edge", sqlite)
	edge.Config = goodsConfig("strategy: auto") + "\nplanner: {every: 200ms}"
	startLine(origin, edge)
	wantRows(t, edge, "SELECT count(*) FROM goods", "200")
	origin.exec("UPDATE goods SET name = name || '!'")
	awaitLog(t, edge, "switching a table's strategy")
	awaitRows(t, edge, "SELECT count(*) FROM goods", "0")
	wantGood(t, edge, 7, "good 7!")
	wantRows(t, origin, "SELECT count(*) FROM goods", "200")
}

func TestPlanOfATraceFile(t *testing.T) {
	t.Parallel()
	trace := "table,at,op,where,key,bytes,delay\n"
	for i := range 100 {
		trace += fmt.Sprintf("logs,%dms,write,remote,%d,900,10ms\n", 10*i, i)
	}
	path := filepath.Join(t.TempDir(), "trace.csv")
	if err := os.WriteFile(path, []byte(trace), 0o600); err != nil {
		t.Fatal(err)
	}
	wantText(t, rowcast(t, "plan", "--trace", path).Stdout, "logs: invalidate costs 0.")
}

func TestCacheSharesAFetchAndSurvivesRaces(t *testing.T) {
	t.Parallel()
	origin, edge := goodsEdge(t, sqlite, 2, "strategy: invalidate")
	large, proxy := noise(200_000), edge.links[origin]
	origin.exec("UPDATE goods SET name = ? WHERE id = 1", large)
	proxy.SetDelay(20 * time.Millisecond)
	var readers sync.WaitGroup
	before := proxy.Bytes()
	for range 16 {
		readers.Go(func() {
			if readsGood(t, edge, api.ModeQuasi, 1, large) != nil {
				t.Error("a reader did not get the row")
			}
		})
	}
	readers.Wait()
	if proxy.Bytes()-before > 2*200_000 {
		t.Errorf("16 reads of one row took %d bytes, which is more than one fetch", proxy.Bytes()-before)
	}

	for round := range 10 {
		origin.exec("UPDATE goods SET name = ? WHERE id = 2", fmt.Sprint("before ", round))
		awaitRows(t, edge, "SELECT id FROM goods WHERE id = 2")
		readers.Go(func() { _, _ = edge.reader().Read(patient(t), "goods", api.ModeQuasi, "2") })
		time.Sleep(time.Duration(16+round) * time.Millisecond) // about when the fetch arrives
		origin.exec("UPDATE goods SET name = ? WHERE id = 2", fmt.Sprint("after ", round))
		readers.Wait()
		eventually(t, func() error { return readsGood(t, edge, api.ModeQuasi, 2, fmt.Sprint("after ", round)) })
	}
}

func TestCacheThatLostItsRowsWithItsTriggersErasesNothing(t *testing.T) {
	t.Parallel()
	origin, edge := goodsEdge(t, sqlite, 10, "strategy: invalidate")
	wantGood(t, edge, 1, "good 1")
	edge.stop()
	edge.exec("DROP TABLE goods; " + tableGoods + "; INSERT INTO goods VALUES (11, 'unlogged')")
	edge.start()
	awaitRows(t, origin, "SELECT count(*) FROM goods", "11")
	settle(origin, edge)
	wantGood(t, edge, 1, "good 1")
	wantRows(t, origin, "SELECT count(*) FROM goods", "11")
}

func TestFullCopiesLinkAroundACache(t *testing.T) {
	t.Parallel()
	sites := []*site{goodsOrigin(t, sqlite, 20), newSite(t, "cache", sqlite, tableGoods), newSite(t, "far", sqlite, tableGoods)}
	sites[1].Config = goodsConfig("strategy: invalidate")
	for _, s := range sites {
		s.Flags = autoTopology
	}
	startLine(sites...)
	awaitRows(t, sites[2], "SELECT count(*) FROM goods", "20")
	wantRows(t, sites[1], "SELECT count(*) FROM goods", "0")
}

// cachesBetween is a line: an origin, so many caches, and a full copy that starts empty.
func cachesBetween(t testing.TB, engine lab.Engine, rows, caches int) []*site {
	sites := []*site{goodsOrigin(t, engine, rows)}
	for i := range caches {
		s := newSite(t, fmt.Sprint("cache", i+1), sqlite, tableGoods)
		s.Config, sites = goodsConfig("strategy: invalidate"), append(sites, s)
	}
	sites = append(sites, newSite(t, "far", sqlite, tableGoods))
	startLine(sites...)
	return sites
}

func TestFullCopiesConvergeThroughCaches(t *testing.T) {
	t.Parallel()
	sites := cachesBetween(t, postgres, 20_000, 2)
	origin, first, second, far := sites[0], sites[1], sites[2], sites[3]
	wantRows(t, far, "SELECT count(*) FROM goods", "20000")
	wantText(t, fmt.Sprint(far.status().Links), "tunnel", "through cache")

	cut(second, first)
	origin.exec("UPDATE goods SET name = 'loser' WHERE id = 1; DELETE FROM goods WHERE id = 2")
	tick()
	far.exec("UPDATE goods SET name = 'winner' WHERE id = 1; INSERT INTO goods VALUES (0, 'from afar')")
	heal(second, first)
	settle(sites...)
	wantEqual(t, "goods", origin, far)
	wantRows(t, origin, "SELECT name FROM goods WHERE id <= 2 ORDER BY id", "from afar", "winner")
	wantLosers(t, far, "name", "loser")
	wantRows(t, first, "SELECT count(*) FROM goods", "0")

	// A pause holds what a tunnel would carry too.
	first.cli("pause")
	origin.exec("UPDATE goods SET name = 'held' WHERE id = 3")
	eventually(t, func() error { return unless(len(far.status().Links) == 1, "the tunnel outlasts a pause on its way") })
	wantRows(t, far, "SELECT name FROM goods WHERE id = 3", "good 3")
	first.cli("resume")
	awaitRows(t, far, "SELECT name FROM goods WHERE id = 3", "held")
}

func TestWaitNamesFullCopiesThatACacheKeepsApart(t *testing.T) {
	t.Parallel()
	origin, border, far := goodsOrigin(t, sqlite, 5), newSite(t, "border", sqlite, tableGoods), newSite(t, "far", sqlite, tableGoods)
	origin.Config, far.Config = "groups: [{name: east}]", "groups: [{name: west}]"
	start(origin, far)
	border.Config = fmt.Sprintf("groups: [{name: east, peers: [%q]}, {name: west, peers: [%q]}]\n", origin.Addr(), far.Addr()) + goodsConfig("strategy: invalidate")
	border.start()
	awaitLog(t, far, "do not get each other's writes to table goods")
	wantText(t, fmt.Sprint(far.status().Problems), "border, between them, only caches it")
	if result := far.try("wait", "--timeout", "3s"); result.Code == 0 {
		t.Error("wait succeeds though the full copies differ")
	}
}

func TestMissGoesToTheNearestFullCopy(t *testing.T) {
	t.Parallel()
	far, near, edge := goodsOrigin(t, sqlite, 40), newSite(t, "near", sqlite, tableGoods), newSite(t, "edge", sqlite, tableGoods)
	large := noise(100_000)
	far.exec("UPDATE goods SET name = ? WHERE id = 1", large)
	edge.Config = goodsConfig("strategy: none")
	link(near, far).SetDelay(100 * time.Millisecond)
	toFar, toNear := link(edge, far), link(edge, near)
	toFar.SetDelay(100 * time.Millisecond)
	comesBy := func(used, idle *lab.Proxy) func() error {
		return func() error {
			before, idleBefore := used.Bytes(), idle.Bytes()
			err := readsGood(t, edge, api.ModeQuasi, 1, large)
			return cmp.Or(err, unless(used.Bytes()-before > 50_000 && idle.Bytes()-idleBefore < 50_000, "the row came by the other link"))
		}
	}
	// The far copy is the first to answer, as it is the only one.
	start(far, edge)
	eventually(t, comesBy(toFar, toNear))
	near.start()
	eventually(t, comesBy(toNear, toFar))
	near.stop()
	eventually(t, comesBy(toFar, toNear))
}

func TestRevalidateChecksAnExpiredRowAndKeepsIt(t *testing.T) {
	t.Parallel()
	origin, edge := goodsEdge(t, sqlite, 3, "strategy: ttl, ttl: 100ms, revalidate: true")
	large, proxy := noise(200_000), edge.links[origin]
	origin.exec("UPDATE goods SET name = ? WHERE id = 1", large)
	wantGood(t, edge, 1, large)
	wantGood(t, edge, 2, "good 2")
	wantGood(t, edge, 3, "good 3")

	origin.exec("UPDATE goods SET name = 'changed' WHERE id = 2; DELETE FROM goods WHERE id = 3")
	eventually(t, func() error { return readsGood(t, edge, api.ModeQuasi, 2, "changed") }) // so row 1 has expired too
	before := proxy.Bytes()
	wantGood(t, edge, 1, large)
	if proxy.Bytes()-before > 100_000 {
		t.Errorf("checking a row that is unchanged took %d bytes", proxy.Bytes()-before)
	}
	eventually(t, func() error {
		return unless(readsGood(t, edge, api.ModeQuasi, 3, "good 3") != nil, "a deleted row is served")
	})
	wantCode(t, edge, goodsRoute(3), http.StatusNotFound)
	wantRows(t, edge, "SELECT id FROM goods ORDER BY id", "1", "2")

	cut(edge, origin)
	eventually(t, func() error {
		return unless(readsGood(t, edge, api.ModeQuasi, 2, "changed") != nil, "an expired row is served unchecked")
	})
	wantRows(t, edge, "SELECT id FROM goods ORDER BY id", "1", "2")
}

func TestStrategyChangesByReload(t *testing.T) {
	t.Parallel()
	sites := cachesBetween(t, sqlite, 300, 1)
	origin, far, file := sites[0], sites[2], filepath.Join(t.TempDir(), "rowcast.yaml")
	testkit.Check(t, os.WriteFile(file, []byte(goodsConfig("strategy: push")), 0o600))
	far.Flags = []string{"--config", file}
	far.restart()
	become := func(settings, rows string) {
		t.Helper()
		reloadWith(far, file, goodsConfig(settings))
		awaitRows(t, far, "SELECT count(*) FROM goods", rows)
	}
	far.exec("UPDATE goods SET name = 'as a copy' WHERE id = 1")
	become("strategy: invalidate, max_rows: 5", "0")
	wantGood(t, far, 1, "as a copy")
	for id := 2; id <= 9; id++ {
		wantGood(t, far, id, fmt.Sprint("good ", id))
	}
	become("strategy: verify, max_rows: 2", "2")
	far.exec("INSERT INTO goods VALUES (301, 'as a cache')")
	become("strategy: push", "301")
	settle(sites...)
	if rows := wantEqual(t, "goods", origin, far); rows != 301 {
		t.Fatalf("the copies have %d rows, want 301", rows)
	}
	wantLosers(t, origin, "name")
}

func TestDoctorWarnsOfPartialTables(t *testing.T) {
	t.Parallel()
	s := newSite(t, "edge", sqlite, tableGoods)
	for strategy, warns := range map[string]bool{"invalidate": true, "ttl": true, "auto": true, "push": false} {
		path := filepath.Join(t.TempDir(), "rowcast.yaml")
		testkit.Check(t, os.WriteFile(path, []byte(goodsConfig("strategy: "+strategy)), 0o600))
		text := rowcast(t, "doctor", "--config", path, "--db", s.DB).Stdout
		wantText(t, text, "goods")
		if words := strings.Join(strings.Fields(text), " "); strings.Contains(words, "plain SQL on this node may see only part of the table") != warns {
			t.Errorf("under strategy %s, doctor says:\n%s", strategy, text)
		}
	}
}

func TestTokenCoversCachedTables(t *testing.T) {
	t.Parallel()
	origin, writer, reader := goodsOrigin(t, postgres, 5), newSite(t, "writer", sqlite, tableGoods), newSite(t, "reader", sqlite, tableGoods)
	writer.Config, reader.Config = goodsConfig("strategy: invalidate"), goodsConfig("strategy: ttl, ttl: 1h")
	startLine(writer, origin, reader)
	follow := func(from *site, want string) {
		t.Helper()
		reader.cli("wait", "--token", strings.TrimSpace(from.cli("token")))
		wantGood(t, reader, 1, want)
	}
	wantGood(t, reader, 1, "good 1")
	origin.exec("UPDATE goods SET name = 'from a full copy' WHERE id = 1")
	follow(origin, "from a full copy")

	wantGood(t, writer, 1, "from a full copy")
	writer.exec("UPDATE goods SET name = 'from a cache' WHERE id = 1")
	follow(writer, "from a cache")

	writer.exec("UPDATE goods SET name = 'from an earlier run' WHERE id = 1")
	awaitRows(t, origin, "SELECT name FROM goods WHERE id = 1", "from an earlier run")
	writer.restart()
	eventually(t, func() error {
		return unless(writer.try("token").Code == 0, "the writer has yet to find its full copy again")
	})
	follow(writer, "from an earlier run")

	cut(origin, writer)
	writer.exec("INSERT INTO goods VALUES (6, 'unsent')")
	wantText(t, writer.try("token").Stderr, "cannot be handed over")
}
