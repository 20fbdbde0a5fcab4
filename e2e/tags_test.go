package e2e

import (
	"fmt"
	"sync"
	"testing"

	"github.com/rowcast/rowcast/internal/testkit"
)

// buildUntagged makes the program as a plain go install does. The last -tags flag wins.
var buildUntagged = sync.OnceValues(func() (string, error) { return build("rowcast-untagged", "-tags=") })

// tablesThatNeedTags each have the columns id and v, and need FTS5 or a math function in another way.
var tablesThatNeedTags = []string{"searched", "relayed", "rooted", "uniq", "partial", "checked", "computed", "defaulted", "triggered"}

// The last three tables only look as if they needed the tags: one is named like a shadow table,
// and the other two have a trigger that does not fire for arriving rows, or that needs nothing.
const schemaThatNeedsTags = `
	CREATE TABLE searched(id INTEGER PRIMARY KEY, v);
	CREATE VIRTUAL TABLE words USING fts5(v, content = 'searched', content_rowid = 'id');
	CREATE TRIGGER searched_i AFTER INSERT ON searched BEGIN INSERT INTO words(rowid, v) VALUES (new.id, new.v); END;
	CREATE TRIGGER searched_d AFTER DELETE ON searched BEGIN INSERT INTO words(words, rowid, v) VALUES ('delete', old.id, old.v); END;

	CREATE TABLE relayed(id INTEGER PRIMARY KEY, v);
	CREATE VIRTUAL TABLE notes USING FTS5(v);
	CREATE VIEW relay AS SELECT 1 AS v;
	CREATE TRIGGER relay_i INSTEAD OF INSERT ON relay BEGIN INSERT INTO notes VALUES (new.v); END;
	CREATE TRIGGER fire_relayed AFTER INSERT ON relayed BEGIN INSERT INTO relay VALUES (new.v); END;

	CREATE TABLE rooted(id INTEGER PRIMARY KEY, v); CREATE INDEX roots ON rooted(sqrt(v));
	CREATE TABLE uniq(id INTEGER PRIMARY KEY, v); CREATE UNIQUE INDEX squares ON uniq(pow(v, 2));
	CREATE TABLE partial(id INTEGER PRIMARY KEY, v); CREATE INDEX large ON partial(v) WHERE LN(v) > 1;
	CREATE TABLE checked(id INTEGER PRIMARY KEY, v CHECK (floor(v) = v));
	CREATE TABLE computed(id INTEGER PRIMARY KEY, v, root AS (sqrt(v)) STORED);
	CREATE TABLE defaulted(id INTEGER PRIMARY KEY, v DEFAULT (pi()));

	CREATE TABLE log(v);
	CREATE TABLE triggered(id INTEGER PRIMARY KEY, v);
	CREATE TRIGGER fire_triggered AFTER INSERT ON triggered BEGIN INSERT INTO log(v) VALUES (ceil(new.v)); END;

	CREATE TABLE words_history(id INTEGER PRIMARY KEY, v);
	CREATE TABLE once(id INTEGER PRIMARY KEY, v);
	CREATE TRIGGER once_i AFTER INSERT ON once BEGIN INSERT INTO log(v) VALUES (-ceil(new.v)); END;
	CREATE TABLE logged(id INTEGER PRIMARY KEY, v);
	CREATE TRIGGER fire_logged AFTER INSERT ON logged BEGIN INSERT INTO log(v) VALUES (-new.v); END`

func TestBuildWithoutTagsLeavesAloneWhatNeedsThem(t *testing.T) {
	testkit.NeedTags(t) // The test is the application, which has both.
	t.Parallel()
	untagged, err := buildUntagged()
	testkit.Check(t, err)
	ordinaryTables := []string{"words_history", "once", "logged"}

	for name, replicatedBefore := range map[string]bool{"from the start": false, "after a build with them": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := newSite(t, "a", sqlite, schemaThatNeedsTags), newSite(t, "b", sqlite, schemaThatNeedsTags)
			a.Config = "exclude: [log]\nfire_triggers: [fire_*]"
			b.Config = a.Config
			a.exec("INSERT INTO searched VALUES (9, 'gone')")
			link(b, a)
			if replicatedBefore {
				start(a, b)
				awaitRows(t, b, "SELECT rowid FROM words('gone')", "9")
				b.stop()
			} else {
				start(a)
			}
			b.Program = untagged
			b.start()

			a.exec("DELETE FROM searched")
			for _, table := range tablesThatNeedTags {
				a.exec(fmt.Sprintf("INSERT INTO %s(id, v) VALUES (1, 4)", table))
				b.exec(fmt.Sprintf("INSERT INTO %s(id, v) VALUES (2, 9)", table))
			}
			for _, table := range ordinaryTables {
				a.exec(fmt.Sprintf("INSERT INTO %s VALUES (1, 4)", table))
				awaitRows(t, b, "SELECT * FROM "+table, "1|4")
			}
			for _, table := range tablesThatNeedTags {
				wantSkipped(b, table, "-tags "+testkit.Tags)
				wantRows(t, b, "SELECT id FROM "+table+" WHERE id < 9", "2")
			}
			wantSkipped(b, "words_data", "shadow table")
			wantSoundIndexes(b)

			b.stop()
			b.Program = a.Program
			b.start()
			for _, s := range []*site{a, b} {
				for _, table := range tablesThatNeedTags {
					awaitRows(t, s, "SELECT id, v FROM "+table+" ORDER BY id", "1|4", "2|9")
				}
				wantRows(t, s, "SELECT rowid FROM words('4 OR 9 OR gone') ORDER BY 1", "1", "2")
				wantRows(t, s, "SELECT v FROM notes ORDER BY v", "4", "9")
				wantRows(t, s, "SELECT v FROM log WHERE v > 0 ORDER BY v", "4", "9")
				wantSoundIndexes(s)
			}
		})
	}
}

// wantSoundIndexes demands that every index, the full-text one too, agrees with its table.
func wantSoundIndexes(s *site) {
	s.t.Helper()
	wantRows(s.t, s, "PRAGMA integrity_check", "ok")
	s.exec("INSERT INTO words(words, rank) VALUES ('integrity-check', 1)")
}

// A trigger's writes to another table are made for arriving rows only once that table has stopped
// replicating, which is after the tables were described. The need for the tags then shows at a write.
func TestBuildWithoutTagsSkipsNoTrigger(t *testing.T) {
	testkit.NeedTags(t)
	t.Parallel()
	untagged, err := buildUntagged()
	testkit.Check(t, err)
	a, b := pair(t, sqlite, sqlite, tableT+`; CREATE TABLE roots(id INTEGER PRIMARY KEY, root);
		CREATE TRIGGER keep_roots AFTER INSERT ON t BEGIN INSERT INTO roots VALUES (new.id, CAST(sqrt(new.id) AS INTEGER)); END`)
	b.Program, b.Config = untagged, "exclude: [roots]\nfire_triggers: [keep_roots]"
	b.restart()
	a.exec("INSERT INTO t VALUES (9, 'nine')")
	awaitProblemWith(b, "-tags "+testkit.Tags)
	wantRows(t, b, allOfT)

	b.Program = a.Program
	b.restart()
	awaitRows(t, b, allOfT, "9|nine")
	wantRows(t, b, "SELECT * FROM roots", "9|3")
}
