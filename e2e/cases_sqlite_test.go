package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

const sessionTable = "CREATE TABLE s(token TEXT PRIMARY KEY, usr TEXT UNIQUE)"

func TestCase35_ReplaceDisplacesARow(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		a, b := pair(t, sqlite, engine, sessionTable)
		a.exec("INSERT INTO s VALUES ('t1', 'ann'), ('t3', 'bob'), ('t4', 'cy')")
		settle(a, b)

		cut(a, b)
		a.exec("INSERT OR REPLACE INTO s VALUES ('t2', 'ann')")
		a.exec("DELETE FROM s WHERE token = 't2'")
		a.stop()
		a.exec("UPDATE OR REPLACE s SET usr = 'bob' WHERE token = 't4'")
		a.exec("DELETE FROM s")
		a.start()
		heal(a, b)
		settle(a, b)
		wantRowsOnAll([]*site{a, b}, "SELECT * FROM s")
		wantLosers(t, b, "token")
	})
}

func TestCase35_IgnoredInsertIsNoWrite(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, sqlite, sessionTable)
	a.exec("INSERT INTO s VALUES ('t1', 'ann')")
	settle(a, b)

	cut(a, b)
	b.inTurn("UPDATE s SET usr = 'anna'")
	a.inTurn("INSERT OR IGNORE INTO s VALUES ('t2', 'ann')")
	eventually(t, func() error { return unless(a.status().Backlog == 0, "the log keeps the ignored insert") })
	heal(a, b)
	settle(a, b)
	wantRowsOnAll([]*site{a, b}, "SELECT * FROM s", "t1|anna")
	wantLosers(t, a, "token")
}

func TestCase67_KeyColumnIsDropped(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, sqlite, "CREATE TABLE m(x INT NOT NULL, y INT NOT NULL, v TEXT); CREATE UNIQUE INDEX xy ON m(x, y)")
	a.exec("INSERT INTO m VALUES (1, 1, 'before')")
	settle(a, b)
	for _, s := range []*site{a, b} {
		testkit.Check(t, s.openTransaction("DROP INDEX xy; ALTER TABLE m DROP COLUMN y; CREATE UNIQUE INDEX x ON m(x)").Commit())
	}
	a.exec("INSERT INTO m VALUES (2, 'after')")
	awaitRows(t, b, "SELECT * FROM m ORDER BY x", "1|before", "2|after")
}

func TestCase48_TriggerOnALocalTableFiresOnce(t *testing.T) {
	testkit.NeedTags(t)
	t.Parallel()
	const schema = tableT + `; CREATE TABLE mail(id INTEGER PRIMARY KEY, body); CREATE TABLE totals(id INTEGER PRIMARY KEY, v);
		CREATE TABLE places(place INTEGER PRIMARY KEY, id); CREATE VIRTUAL TABLE search USING fts5(v);
		CREATE TRIGGER added AFTER INSERT ON t BEGIN
			INSERT INTO mail(body) VALUES (new.v);
			INSERT INTO places(id) VALUES (new.id);
			INSERT INTO search(rowid, v) SELECT place, new.v FROM places WHERE id = new.id;
		END;
		CREATE TRIGGER keep_totals AFTER INSERT ON t BEGIN INSERT INTO totals(v) VALUES (new.v); END`
	a, b := newSite(t, "a", sqlite, schema), newSite(t, "b", sqlite, schema)
	a.Config = "exclude: [mail, totals, places]"
	b.Config = a.Config + "\nfire_triggers: [keep_*, misspelt]"
	startLine(a, b)
	a.exec("INSERT INTO t VALUES (1, 'apple')")
	b.exec("INSERT INTO t VALUES (2, 'pear')")
	settle(a, b)
	wantRows(t, a, "SELECT body FROM mail", "apple")
	wantRows(t, b, "SELECT body FROM mail", "pear")
	wantRowsOnAll([]*site{a, b}, "SELECT v FROM search WHERE search MATCH 'apple OR pear' ORDER BY v", "apple", "pear")
	wantRows(t, a, "SELECT v FROM totals", "apple")
	wantRows(t, b, "SELECT v FROM totals ORDER BY v", "apple", "pear")
	diagnosis := b.diagnose("--config", writeConfig(t, b.Config))
	wantText(t, fmt.Sprint(diagnosis), `trigger "added" writes "mail"`, `"misspelt", which matches no trigger`)
}

func writeConfig(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "rowcast.yaml")
	testkit.Check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestDoctorNamesWhatASQLiteApplicationMustAvoid(t *testing.T) {
	t.Parallel()
	a := newSite(t, "a", sqlite, tableT)
	wantText(t, rowcast(t, "doctor", "--db", a.DB).Stdout, "sqlite3_blob_write", "journal_mode", "locking_mode", "WAL-reset")
	a.start()
	a.stop()
	a.exec("DELETE FROM t; PRAGMA journal_mode = DELETE")
	wantText(t, fmt.Sprint(a.diagnose().Hazards), "has left WAL mode")

	testkit.Check(t, a.openTransaction("PRAGMA locking_mode = EXCLUSIVE; INSERT INTO t VALUES (1, 'x')").Commit())
	wantText(t, rowcast(t, "doctor", "--db", a.DB).Stderr, "database is locked", "locking_mode")
}
