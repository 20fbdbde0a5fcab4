package e2e

import (
	"net/http"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

func TestEmptyNodeCreatesTheTables(t *testing.T) {
	enginePairs(t, func(t *testing.T, first, second lab.Engine) {
		a, b := newSite(t, "a", first, `
			CREATE TABLE team(id INTEGER PRIMARY KEY, code TEXT NOT NULL UNIQUE, size INTEGER DEFAULT 7, motto TEXT DEFAULT 'it''s on');
			CREATE TABLE player(team INTEGER REFERENCES team(id) ON DELETE CASCADE, shirt INTEGER, name TEXT, PRIMARY KEY (team, shirt));
			CREATE INDEX player_name ON player(name);
			CREATE INDEX player_lower ON player(lower(name));
			INSERT INTO team(id, code) VALUES (1, 'red');
			INSERT INTO player VALUES (1, 9, 'Ada')`), newSite(t, "b", second)
		startLine(a, b)
		wantAllEqual(t, a, b)

		for constraint, statement := range map[string]string{
			"primary key": "INSERT INTO player VALUES (1, 9, 'Bo')",
			"NOT NULL":    "INSERT INTO team(id) VALUES (2)",
			"UNIQUE":      "INSERT INTO team(id, code) VALUES (2, 'red')",
			"foreign key": "INSERT INTO player VALUES (5, 1, 'Bo')",
		} {
			if _, err := b.db.Exec(statement); err == nil {
				t.Errorf("the %s was not carried: b took %s", constraint, statement)
			}
		}
		wantRows(t, b, map[lab.Engine]string{
			sqlite:   "SELECT count(*) FROM pragma_index_list('player') l, pragma_index_info(l.name) i WHERE i.name = 'name'",
			postgres: "SELECT count(*) FROM pg_indexes WHERE tablename = 'player' AND indexdef LIKE '%(name)'",
		}[second], "1")
		// An index on an expression is SQL text, which a node never takes from a peer.
		awaitLog(t, b, "not carried", "player_lower")

		b.exec("INSERT INTO team(id, code) VALUES (2, 'blue'); DELETE FROM team WHERE id = 1")
		settle(a, b)
		wantRows(t, a, "SELECT * FROM team", "2|blue|7|it's on")
		wantRows(t, a, "SELECT * FROM player")
	})
}

func TestDatabasesWithRowsMerge(t *testing.T) {
	enginePairs(t, func(t *testing.T, first, second lab.Engine) {
		a := newSite(t, "a", first, tableT, "INSERT INTO t VALUES (1, 'only a'), (2, 'same'), (3, 'from a')")
		b := newSite(t, "b", second, tableT, "INSERT INTO t VALUES (2, 'same'), (3, 'from b'), (4, 'only b')")
		startLine(a, b)
		wantRows(t, a, "SELECT v FROM t WHERE id <> 3 ORDER BY id", "only a", "same", "only b")
		wantEqual(t, "t", a, b)
		loser := map[string]string{"from a": "from b", "from b": "from a"}[a.rows("SELECT v FROM t WHERE id = 3")[0]]
		wantLosers(t, a, "v", loser)
		wantLosers(t, b, "v", loser)
	})
}

func TestNodeIsNotReadyDuringItsFirstCopy(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		a, b := newSite(t, "a", sqlite, tableT), newSite(t, "b", engine)
		a.fill(1, 20_000)
		proxy := link(b, a)
		proxy.Cut()
		start(a, b)
		wantCode(t, a, "/readyz", http.StatusOK)
		wantCode(t, b, "/readyz", http.StatusServiceUnavailable)

		proxy.Heal()
		proxy.CutAfter(100_000)
		awaitRows(t, b, "SELECT count(*) FROM t WHERE id < 0", "0")
		eventually(t, func() error { return unless(proxy.IsCut(), "the copy has not been interrupted") })
		wantCode(t, b, "/readyz", http.StatusServiceUnavailable)
		b.restart()
		wantCode(t, b, "/readyz", http.StatusServiceUnavailable)

		proxy.Heal()
		testkit.Check(t, b.AwaitOK(patient(t), "/readyz"))
		wantRows(t, b, "SELECT count(*) FROM t", "20000")
		awaitLog(t, b, "the copy is complete")
		wantEqual(t, "t", a, b)
	})
}
