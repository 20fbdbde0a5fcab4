package e2e

import (
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

func TestCase17_AColumnIsAddedOnOneNodeFirst(t *testing.T) {
	pairings(t, func(t *testing.T, a, b *site) {
		a.exec("INSERT INTO t VALUES (1, 'old')")
		a.exec("ALTER TABLE t ADD COLUMN c TEXT")
		a.exec("UPDATE t SET c = 'of a', v = 'by a'")
		awaitRows(t, b, allOfT, "1|by a")
		awaitProblemWith(a, "mismatch", "lacks the column c")
		awaitProblemWith(b, "mismatch", "extra column c")
		b.exec("UPDATE t SET v = 'by b'")
		awaitRows(t, a, "SELECT * FROM t", "1|by b|of a")
		b.exec("ALTER TABLE t ADD COLUMN c TEXT")
		settle(b)
		wantRowsOnAll([]*site{a, b}, "SELECT * FROM t", "1|by b|of a")
		awaitNoProblems(a, b)
	})
}

func TestCase18_ValuesLandByName(t *testing.T) {
	enginePairs(t, func(t *testing.T, first, second lab.Engine) {
		a := newSite(t, "a", first, "CREATE TABLE w(id INTEGER PRIMARY KEY, a TEXT, b TEXT, c TEXT); INSERT INTO w VALUES (1, 'a', 'b', 'c')")
		b := newSite(t, "b", second, "CREATE TABLE w(c TEXT, b TEXT, id INTEGER PRIMARY KEY, a TEXT)")
		startLine(a, b)
		cut(a, b)
		a.exec("UPDATE w SET c = 'new c'")
		execOnAll("ALTER TABLE w DROP COLUMN a", a, b)
		a.exec("UPDATE w SET b = 'new b'")
		heal(a, b)
		settle(b)
		wantRows(t, a, "SELECT * FROM w", "1|new b|new c")
		wantRows(t, b, "SELECT * FROM w", "new c|new b|1")
	})
}

func TestCase21_AFullTextIndexFollows(t *testing.T) {
	testkit.NeedTags(t)
	t.Parallel()
	a, b := pair(t, sqlite, sqlite, tableT+`;
		CREATE VIRTUAL TABLE words USING fts5(v, content = 't', content_rowid = 'id');
		CREATE TRIGGER t_i AFTER INSERT ON t BEGIN INSERT INTO words(rowid, v) VALUES (new.id, new.v); END;
		CREATE TRIGGER t_d AFTER DELETE ON t BEGIN INSERT INTO words(words, rowid, v) VALUES ('delete', old.id, old.v); END;
		CREATE TRIGGER t_u AFTER UPDATE ON t BEGIN
			INSERT INTO words(words, rowid, v) VALUES ('delete', old.id, old.v);
			INSERT INTO words(rowid, v) VALUES (new.id, new.v);
		END`)
	const match = "SELECT rowid FROM words WHERE words MATCH 'tea' ORDER BY 1"
	a.exec("INSERT INTO t VALUES (1, 'green tea'), (2, 'black tea'), (3, 'white tea'), (4, 'coffee')")
	awaitRows(t, b, match, "1", "2", "3")
	a.exec("UPDATE t SET v = 'cocoa' WHERE id = 1; DELETE FROM t WHERE id = 2; UPDATE t SET v = 'mint tea' WHERE id = 4")
	settle(a)
	wantRowsOnAll([]*site{a, b}, match, "3", "4")
	b.exec("INSERT INTO words(words, rank) VALUES ('integrity-check', 1)")
	wantSkipped(b, "words", "virtual table")
	wantSkipped(b, "words_data", "shadow table")
}
