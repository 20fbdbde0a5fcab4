package e2e

import (
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
)

// A migration is run on one node at a time, on a table of its own, which its statements call @.
// The table starts as (id INTEGER PRIMARY KEY, v TEXT, n INTEGER) with the rows (1, 'one', 1),
// (2, 'two', 2) from before rowcast and (3, 'three', 3), (4, 'four', 4) from after.
type migration struct {
	table string
	// change is the migration. SQLite has its own where it must rebuild the table.
	change, sqlite string
	// The first node writes migrated once it has the change, and then the others write waiting.
	migrated, waiting string
	// blinds says that the change stops capture until the sidecar has seen it. What is written in
	// between is left to the audit, so migrated comes after that.
	blinds bool
	// mismatch is what the status says meanwhile.
	mismatch string
	// query gives want on every node in the end.
	query string
	want  []string
}

// rebuildAs is how SQLite's migration tools change a column's type.
func rebuildAs(columns string) string {
	return "BEGIN; CREATE TABLE @_new(" + columns + "); INSERT INTO @_new SELECT * FROM @; DROP TABLE @; ALTER TABLE @_new RENAME TO @; COMMIT"
}

var migrations = []migration{{
	table: "add_column", change: "ALTER TABLE @ ADD COLUMN c TEXT",
	migrated: "UPDATE @ SET c = 'c' || id WHERE id IN (1, 3); INSERT INTO @ VALUES (5, 'five', 5, 'c5')",
	waiting:  "UPDATE @ SET v = 'later' WHERE id IN (1, 4); INSERT INTO @ VALUES (6, 'six', 6)",
	mismatch: "lacks the column c",
	want:     []string{"1|later|1|c1", "2|two|2|NULL", "3|three|3|c3", "4|later|4|NULL", "5|five|5|c5", "6|six|6|NULL"},
}, {
	table: "add_default", change: "ALTER TABLE @ ADD COLUMN c INTEGER DEFAULT 7",
	migrated: "UPDATE @ SET c = NULL WHERE id = 1; UPDATE @ SET c = 8 WHERE id = 3",
	waiting:  "UPDATE @ SET v = 'later' WHERE id IN (3, 4); INSERT INTO @ VALUES (6, 'six', 6)",
	mismatch: "lacks the column c",
	want:     []string{"1|one|1|NULL", "2|two|2|7", "3|later|3|8", "4|later|4|7", "6|six|6|7"},
}, {
	table: "add_backfilled", change: "ALTER TABLE @ ADD COLUMN c INTEGER; UPDATE @ SET c = n * 10",
	migrated: "INSERT INTO @ VALUES (5, 'five', 5, 50)",
	waiting:  "INSERT INTO @ VALUES (6, 'six', 6)",
	mismatch: "lacks the column c",
	want:     []string{"1|one|1|10", "2|two|2|20", "3|three|3|30", "4|four|4|40", "5|five|5|50", "6|six|6|60"},
}, {
	table: "drop_column", change: "ALTER TABLE @ DROP COLUMN v",
	migrated: "UPDATE @ SET n = 10 WHERE id = 1; INSERT INTO @ VALUES (5, 5)",
	waiting:  "UPDATE @ SET v = 'later', n = 30 WHERE id = 3; DELETE FROM @ WHERE id = 2",
	mismatch: "extra column v",
	want:     []string{"1|10", "3|30", "4|4", "5|5"},
}, {
	table: "rename_column", change: "ALTER TABLE @ RENAME COLUMN v TO word",
	migrated: "UPDATE @ SET word = 'first' WHERE id = 1; INSERT INTO @ VALUES (5, 'five', 5)",
	waiting:  "UPDATE @ SET v = 'later' WHERE id = 3; INSERT INTO @ VALUES (6, 'six', 6)",
	mismatch: "calls column word v",
	want:     []string{"1|first|1", "2|two|2", "3|later|3", "4|four|4", "5|five|5", "6|six|6"},
}, {
	table: "rename_key", blinds: true,
	change:   "ALTER TABLE @ RENAME COLUMN id TO num",
	migrated: "UPDATE @ SET v = 'first' WHERE num = 1; DELETE FROM @ WHERE num = 2; INSERT INTO @ VALUES (5, 'five', 5)",
	waiting:  "UPDATE @ SET v = 'later' WHERE id = 3; DELETE FROM @ WHERE id = 4",
	mismatch: "calls column num id",
	want:     []string{"1|first|1", "3|later|3", "5|five|5"},
}, {
	table: "retype_column", blinds: true,
	change: "ALTER TABLE @ ALTER COLUMN n TYPE text", sqlite: rebuildAs("id INTEGER PRIMARY KEY, v TEXT, n TEXT"),
	migrated: "UPDATE @ SET n = 'many' WHERE id = 1; UPDATE @ SET n = '20' WHERE id = 2",
	waiting:  "UPDATE @ SET n = 30 WHERE id = 3",
	want:     []string{"1|one|many", "2|two|20", "3|three|30", "4|four|4"},
}, {
	table: "widen_key", blinds: true,
	change: "ALTER TABLE @ ALTER COLUMN id TYPE bigint", sqlite: rebuildAs("id BIGINT PRIMARY KEY, v TEXT, n INTEGER"),
	migrated: "INSERT INTO @ VALUES (5000000000, 'wide', 5); DELETE FROM @ WHERE id = 1",
	waiting:  "UPDATE @ SET v = 'later' WHERE id = 3; DELETE FROM @ WHERE id = 4",
	want:     []string{"2|two|2", "3|later|3", "5000000000|wide|5"},
}, {
	table: "retype_key", blinds: true,
	change: "ALTER TABLE @ ALTER COLUMN id TYPE text", sqlite: rebuildAs("id TEXT PRIMARY KEY, v TEXT, n INTEGER"),
	migrated: "INSERT INTO @ VALUES ('x', 'ex', 5); UPDATE @ SET v = 'first' WHERE id = '1'; DELETE FROM @ WHERE id = '2'",
	waiting:  "UPDATE @ SET v = 'later' WHERE id = 3; DELETE FROM @ WHERE id = 4",
	mismatch: "has key column id as",
	want:     []string{"1|first|1", "3|later|3", "x|ex|5"},
}, {
	table: "create_table", change: "CREATE TABLE @_2(id INTEGER PRIMARY KEY, v TEXT)",
	migrated: "INSERT INTO @_2 VALUES (1, 'early'), (2, 'gone'); DELETE FROM @_2 WHERE id = 2",
	mismatch: "does not replicate this table",
	query:    "SELECT * FROM @_2", want: []string{"1|early"},
}, {
	table: "rename_table", change: "ALTER TABLE @ RENAME TO @_2",
	migrated: "UPDATE @_2 SET v = 'first' WHERE id = 1; DELETE FROM @_2 WHERE id = 4",
	waiting:  "UPDATE @ SET v = 'later' WHERE id = 3; DELETE FROM @ WHERE id = 2",
	mismatch: "does not replicate this table",
	query:    "SELECT * FROM @_2 ORDER BY 1", want: []string{"1|first|1", "3|later|3"},
}, {
	table: "drop_table", change: "DROP TABLE @",
	waiting:  "UPDATE @ SET v = 'later' WHERE id = 3",
	mismatch: "has this table",
}}

func (m *migration) run(s *site, statements string) {
	s.t.Helper()
	if statements != "" {
		s.exec(strings.ReplaceAll(statements, "@", m.table))
	}
}

// migrate runs every migration on one node. The first node also makes its writes.
func migrate(s *site, sidecarDown, first bool) {
	s.t.Helper()
	if sidecarDown {
		s.stop()
	}
	for _, m := range migrations {
		if s.engine == sqlite && m.sqlite != "" {
			m.change = m.sqlite
		}
		m.run(s, m.change)
		if first && !m.blinds {
			m.run(s, m.migrated)
		}
	}
	if sidecarDown {
		s.start()
	}
	settle(s)
	for _, m := range migrations {
		if first && m.blinds {
			m.run(s, m.migrated)
		}
	}
}

// The line is a, relay, c. The relay is migrated last, so new columns must pass through a node that lacks them.
func TestMigrationsOneNodeAtATime(t *testing.T) {
	enginePairs(t, func(t *testing.T, first, second lab.Engine) {
		// So each engine is migrated first and last, with its sidecar up and with it down.
		sidecarDown := first != second
		migrateLine(t, newSite(t, "a", first), newSite(t, "relay", second), newSite(t, "c", first), sidecarDown)
	})
}

func TestMigrationOfAKeyWithWritesBeforeTheSidecarSeesIt(t *testing.T) {
	t.Parallel()
	a, b := pair(t, postgres, sqlite, tableT)
	a.fill(1, 50)
	settle(a)
	a.stop()
	a.exec("UPDATE t SET v = 'before' WHERE id = 1")
	a.exec("ALTER TABLE t RENAME COLUMN id TO num")
	a.exec("UPDATE t SET v = 'after' WHERE num = 2; DELETE FROM t WHERE num = 3; INSERT INTO t VALUES (0, 'new')")
	a.start()
	awaitRows(t, b, "SELECT * FROM t WHERE id <= 3 ORDER BY id", "0|new", "1|before", "2|after")
}

func migrateLine(t *testing.T, a, relay, c *site, sidecarDown bool) {
	for _, m := range migrations {
		for _, s := range []*site{a, relay, c} {
			m.run(s, "CREATE TABLE @(id INTEGER PRIMARY KEY, v TEXT, n INTEGER)")
		}
		m.run(a, "INSERT INTO @ VALUES (1, 'one', 1), (2, 'two', 2)")
	}
	startLine(a, relay, c)
	for _, m := range migrations {
		m.run(c, "INSERT INTO @ VALUES (3, 'three', 3), (4, 'four', 4)")
	}
	settle(a)

	migrate(a, sidecarDown, true)
	settle(relay)
	problems := strings.Join(a.status().Problems, "\n")
	for _, m := range migrations {
		m.run(relay, m.waiting)
		if m.mismatch != "" && !hasLineWith(problems, "mismatch in table "+m.table, m.mismatch) {
			t.Errorf("%s: the status lacks %q:\n%s", m.table, m.mismatch, problems)
		}
	}
	settle(relay)
	wantRows(t, relay, "SELECT count(*) FROM drop_table", "4")

	migrate(c, sidecarDown, false)
	wantRows(t, c, "SELECT c FROM add_column WHERE id = 5", "c5")
	migrate(relay, sidecarDown, false)
	for _, m := range migrations {
		query := "SELECT * FROM @ ORDER BY 1"
		if m.query != "" {
			query = m.query
		}
		for _, s := range []*site{a, relay, c} {
			if m.want == nil {
				continue
			}
			if err := s.gives(strings.ReplaceAll(query, "@", m.table), m.want); err != nil {
				t.Error(err)
			}
		}
	}
	if t.Failed() {
		t.Fatal(relay.status().Problems)
	}
	awaitNoProblems(a, relay, c)
}

func hasLineWith(text string, parts ...string) bool {
	for line := range strings.Lines(text) {
		if hasText(line, parts) == nil {
			return true
		}
	}
	return false
}
