package e2e

import (
	"fmt"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
)

func TestRowsAreRelayed(t *testing.T) {
	t.Parallel()
	for name, edges := range map[string][][2]int{
		"line": {{0, 1}, {1, 2}, {2, 3}},
		"ring": {{0, 1}, {1, 2}, {2, 3}, {3, 0}},
		"mesh": {{0, 1}, {0, 2}, {0, 3}, {1, 2}, {1, 3}, {2, 3}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var sites []*site
			for i, engine := range []lab.Engine{sqlite, postgres, sqlite, sqlite} {
				sites = append(sites, newSite(t, fmt.Sprint("n", i), engine, tableT))
			}
			for _, edge := range edges {
				link(sites[edge[0]], sites[edge[1]])
			}
			start(sites...)
			settle(sites...)
			writeEverywhere := func(round int) {
				for i, s := range sites {
					s.exec("INSERT INTO t VALUES ($1, $2)", round*len(sites)+i, s.Name)
				}
				for _, s := range sites {
					awaitRows(t, s, "SELECT count(*) FROM t", fmt.Sprint((round+1)*len(sites)))
				}
			}
			writeEverywhere(0)
			if len(edges) >= len(sites) {
				cut(sites[0], sites[1])
				writeEverywhere(1)
			}
			settle(sites...)
			wantEqual(t, "t", sites...)
			wantLosers(t, sites[0], "v")
		})
	}
}

func TestFiveNodesInALineOverUDP(t *testing.T) {
	t.Parallel()
	var sites []*site
	for i := range 5 {
		sites = append(sites, newSite(t, fmt.Sprint("n", i), sqlite, tableT))
		if i > 0 {
			linkDirect(sites[i], sites[i-1], "udp://")
		}
	}
	start(sites...)
	settle(sites...)
	awaitLog(t, sites[1], "not encrypted")

	sites[0].fill(1, 20_000)
	sites[0].exec("INSERT INTO t VALUES (0, $1)", noise(400<<10))
	awaitRows(t, sites[4], "SELECT count(*), max(length(v)) FROM t", "20001|409600")
	sites[4].exec("DELETE FROM t WHERE id = 1")
	awaitRows(t, sites[0], "SELECT count(*) FROM t", "20000")
	wantEqual(t, "t", sites...)
}

func TestBorderNodePassesOnlySharedTables(t *testing.T) {
	t.Parallel()
	const schema = tableT + "; CREATE TABLE payroll(id INTEGER PRIMARY KEY); CREATE TABLE till(id INTEGER PRIMARY KEY)"
	hq, border, shop := newSite(t, "hq", sqlite, schema), newSite(t, "border", postgres, schema), newSite(t, "shop", sqlite, schema)
	// Only the border limits the groups, so it alone keeps the tables apart.
	hq.Config = fmt.Sprintf("groups: [{name: office, peers: [%q]}]", border.Addr())
	border.Config = fmt.Sprintf("groups: [{name: office, tables: [t, payroll]}, {name: shops, tables: [t, till], peers: [%q]}]", shop.Addr())
	shop.Config = "groups: [{name: shops}]"
	start(hq, border, shop)

	hq.exec("INSERT INTO payroll VALUES (1); INSERT INTO till VALUES (1); INSERT INTO t VALUES (1, 'hq')")
	shop.exec("INSERT INTO payroll VALUES (2); INSERT INTO till VALUES (2); INSERT INTO t VALUES (2, 'shop')")
	for _, s := range []*site{hq, border, shop} {
		awaitRows(t, s, allOfT, "1|hq", "2|shop")
	}
	settle(hq, border, shop)
	const both = "SELECT payroll.id, till.id FROM payroll, till"
	wantRows(t, hq, both, "1|1")
	wantRows(t, border, both, "1|2")
	wantRows(t, shop, both, "2|2")
}

func TestWrongSecretGetsNothingAndGivesNothing(t *testing.T) {
	t.Parallel()
	for name, scheme := range map[string]string{"tcp": "", "udp": "udp://"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := newSite(t, "a", sqlite, tableT), newSite(t, "b", sqlite, tableT)
			a.exec("INSERT INTO t VALUES (1, 'a')")
			b.exec("INSERT INTO t VALUES (2, 'b')")
			b.Secret = "a secret of another cluster"
			linkDirect(b, a, scheme)
			start(a, b)
			for _, s := range []*site{a, b} {
				awaitLog(t, s, "secret: the two nodes share no cluster secret")
			}
			wantRows(t, a, allOfT, "1|a")
			wantRows(t, b, allOfT, "2|b")
			if hasText(a.Log(), []string{a.Secret}) == nil || hasText(b.Log(), []string{b.Secret}) == nil {
				t.Error("a secret is in a log")
			}

			b.Secret = a.Secret
			b.restart()
			awaitRows(t, a, allOfT, "1|a", "2|b")
		})
	}
}
