package e2e

import (
	"net/http"
	"testing"

	"github.com/rowcast/rowcast/sidecar/api"
)

func TestCacheThatGainsAColumnWhileStoppedFetchesIt(t *testing.T) {
	t.Parallel()
	const addNote = "ALTER TABLE goods ADD COLUMN note TEXT"
	origin, edge := goodsEdge(t, sqlite, 2, "strategy: invalidate")
	origin.exec(addNote + "; UPDATE goods SET note = 'filled'")
	settle(origin, edge)
	wantGood(t, edge, 1, "good 1")
	edge.stop()
	edge.exec(addNote)
	edge.start()
	settle(origin, edge)
	wantRows(t, edge, "SELECT id, note FROM goods", "1|filled")
}

func TestCacheSeesRowsThatAMigrationRewrote(t *testing.T) {
	t.Parallel()
	origin, edge := goodsEdge(t, postgres, 1, "strategy: verify")
	origin.exec("UPDATE goods SET name = 'written'")
	settle(origin, edge)
	wantGood(t, edge, 1, "written")
	origin.exec("ALTER TABLE goods ALTER name TYPE text USING upper(name)")
	eventually(t, func() error { return readsGood(t, edge, api.ModeQuasi, 1, "WRITTEN") })
}

func TestOnlyFullCopyServesItsCachesAfterARebuild(t *testing.T) {
	t.Parallel()
	origin, edge := goodsEdge(t, sqlite, 3, "strategy: invalidate")
	wantGood(t, edge, 1, "good 1")
	wantGood(t, edge, 2, "good 2")
	origin.exec(`BEGIN; CREATE TABLE rebuilt(id INTEGER PRIMARY KEY, name TEXT UNIQUE);
		INSERT INTO rebuilt SELECT id, upper(name) FROM goods WHERE id <> 2;
		DROP TABLE goods; ALTER TABLE rebuilt RENAME TO goods; COMMIT`)
	awaitLog(t, origin, "cannot be recovered yet")
	eventually(t, func() error { return readsGood(t, edge, api.ModeQuasi, 1, "GOOD 1") })
	edge.exec("INSERT INTO goods VALUES (4, 'from the cache')")
	settle(origin, edge)
	wantCode(t, edge, goodsRoute(2), http.StatusNotFound)
	wantRows(t, origin, "SELECT id FROM goods ORDER BY id", "1", "3", "4")

	edge.stop()
	edge.Config = goodsConfig("strategy: push")
	edge.start()
	awaitLog(t, origin, "has been recovered")
	settle(origin, edge)
	if rows := wantEqual(t, "goods", origin, edge); rows != 3 {
		t.Fatalf("the copies have %d rows, want 3", rows)
	}
}

func TestWriteAtACacheKeepsAColumnThatItHasJustGained(t *testing.T) {
	t.Parallel()
	const addNote = "ALTER TABLE goods ADD COLUMN note TEXT"
	origin, edge := goodsEdge(t, sqlite, 1, "strategy: invalidate")
	origin.exec(addNote + "; UPDATE goods SET note = 'filled'")
	settle(origin, edge)
	wantGood(t, edge, 1, "good 1")
	edge.stop()
	edge.exec(addNote + "; UPDATE goods SET name = 'mine'")
	edge.start()
	settle(origin, edge)
	wantRows(t, origin, "SELECT name, note FROM goods", "mine|filled")
}

func TestUnsentWritesOfACacheOutliveAChangeOfKeyType(t *testing.T) {
	t.Parallel()
	const retype = "ALTER TABLE goods ALTER id TYPE text"
	origin, edge := goodsOrigin(t, postgres, 2), newSite(t, "edge", postgres, tableGoods)
	edge.Config = goodsConfig("strategy: invalidate")
	startLine(origin, edge)
	wantGood(t, edge, 1, "good 1")
	wantGood(t, edge, 2, "good 2")
	origin.stop()
	edge.exec("UPDATE goods SET name = 'mine' WHERE id = 1; DELETE FROM goods WHERE id = 2; INSERT INTO goods VALUES (3, 'new')")
	eventually(t, func() error { return readsGood(t, edge, api.ModeQuasi, 3, "new") })
	edge.exec(retype)
	origin.exec(retype)
	origin.start()
	awaitRows(t, origin, "SELECT id, name FROM goods ORDER BY id", "1|mine", "3|new")
}
