package e2e

import (
	"flag"
	"os"
	"path/filepath"
	"testing"

	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/internal/testkit"
)

// Each directory in testdata/formats has the dumps of two nodes, as one stored format left them.
// They are never edited. A new format adds a directory:
//
//	go test ./e2e -run TestStoredFormatsOpen -dump-format 2
var dumpFormat = flag.String("dump-format", "", "write the dumps of testdata/formats/`N` with this program")

const formatsDir = "testdata/formats"

// The dumps only grow older, so nothing may expire.
const ageless = `
tombstone_horizon: 36500d
conflict_retention: 36500d
schedule: {purge: "off", audit: "off"}
tables: {cells: {merge: column}}
`

func TestStoredFormatsOpen(t *testing.T) {
	t.Parallel()
	if *dumpFormat != "" {
		dumpNodes(t, filepath.Join(formatsDir, *dumpFormat))
	}
	formats, err := os.ReadDir(formatsDir)
	testkit.Check(t, err)
	for _, format := range formats {
		t.Run(format.Name(), func(t *testing.T) { openDumps(t, filepath.Join(formatsDir, format.Name())) })
	}
}

// dumpNodes leaves two nodes apart, with each kind of state that only the ledger and the log know of.
func dumpNodes(t *testing.T, dir string) {
	const cells = "CREATE TABLE cells(name TEXT PRIMARY KEY, x TEXT, y TEXT)"
	hq := newSite(t, "hq", postgres, tableT, cells, "CREATE TABLE strict(id INTEGER PRIMARY KEY, n INTEGER CONSTRAINT small CHECK (n < 10))",
		"INSERT INTO t VALUES (1, 'baseline'), (2, 'baseline'), (3, 'baseline'), (4, 'baseline')")
	shop := newSite(t, "shop", sqlite, tableT, cells, "CREATE TABLE strict(id INTEGER PRIMARY KEY, n INTEGER, extra TEXT)")
	hq.Config, shop.Config = ageless, ageless
	startLine(hq, shop)
	shop.exec("INSERT INTO strict VALUES (1, 5, 'spilled'), (2, 50, 'parked'); INSERT INTO cells VALUES ('k', 'x0', 'y0')")
	settle(hq, shop)

	cut(hq, shop)
	hq.exec("UPDATE t SET v = 'lost' WHERE id = 2")
	tick()
	shop.exec("UPDATE t SET v = 'won' WHERE id = 2")
	heal(hq, shop)
	settle(hq, shop)

	cut(hq, shop)
	shop.exec("UPDATE t SET v = 'before the delete' WHERE id = 3; UPDATE cells SET x = 'x1'")
	tick()
	hq.exec("DELETE FROM t WHERE id = 3; UPDATE cells SET y = 'y1'; INSERT INTO t VALUES (5, 'drained')")
	settle(hq, shop)
	hq.stop()
	shop.stop()
	hq.exec("INSERT INTO t VALUES (6, 'logged')")
	shop.exec("DELETE FROM t WHERE id = 4")

	testkit.Check(t, os.MkdirAll(dir, 0o755))
	for name, dump := range map[string]string{
		"hq.sql":   randomDumpKey.ReplaceAllString(runTool(t, "", pgtest.Server(t).Program("pg_dump"), "--no-owner", hq.DB), ""),
		"shop.sql": runTool(t, ".dump", "sqlite3", "-bail", shop.DB),
	} {
		testkit.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(dump), 0o644))
	}
}

func openDumps(t *testing.T, dir string) {
	read := func(name string) string {
		dump, err := os.ReadFile(filepath.Join(dir, name))
		testkit.Check(t, err)
		return string(dump)
	}
	hq, shop, fresh := newSite(t, "hq", postgres), newSite(t, "shop", sqlite, read("shop.sql")), newSite(t, "fresh", sqlite,
		tableT, "CREATE TABLE cells(name TEXT PRIMARY KEY, x TEXT, y TEXT)", "CREATE TABLE strict(id INTEGER PRIMARY KEY, n INTEGER, extra TEXT)")
	psqlScript(t, hq.DB, read("hq.sql"))
	hq.Config, shop.Config, fresh.Config = ageless, ageless, ageless
	startLine(hq, shop)
	shop.stop()
	link(fresh, hq)
	fresh.start()
	settle(fresh)

	for _, s := range []*site{hq, shop, fresh} {
		wantRows(t, s, "SELECT * FROM t ORDER BY id", "1|baseline", "2|won", "5|drained", "6|logged")
		wantRows(t, s, "SELECT * FROM cells", "k|x1|y1")
	}
	wantLosers(t, fresh, "v", "lost", "before the delete")
	// The new node has these from hq's ledger alone.
	wantRows(t, hq, "SELECT * FROM strict", "1|5")
	wantRows(t, fresh, "SELECT * FROM strict ORDER BY id", "1|5|spilled", "2|50|parked")
}
