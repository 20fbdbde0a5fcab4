package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

// numberedSite has the table t, whose ids the database generates.
func numberedSite(t *testing.T, name string, engine lab.Engine, config string) *site {
	t.Helper()
	s := newSite(t, name, engine, "CREATE TABLE t("+generatedKey(engine)+", v TEXT)")
	s.Config = config
	return s
}

const insertHundred = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 100) INSERT INTO t(v) SELECT 'row' FROM n"

func TestCase13_TheLoserOfTwoInsertsIsRestoredUnderANewKey(t *testing.T) {
	enginePairs(t, func(t *testing.T, first, second lab.Engine) {
		a, b := numberedSite(t, "a", first, ""), numberedSite(t, "b", second, "")
		a.exec("INSERT INTO t(v) VALUES ('before rowcast')")
		startLine(a, b)
		a.exec(insertHundred)
		settle(a)
		b.exec("INSERT INTO t(v) VALUES ('after the hundred')")
		settle(b)
		wantRows(t, a, "SELECT id FROM t WHERE v = 'after the hundred'", "102")

		cut(a, b)
		a.exec("INSERT INTO t(v) VALUES ('a'), ('a104')")
		settle(a)
		a.restart()
		a.exec("UPDATE t SET v = 'a103' WHERE id = 103; UPDATE t SET v = 'a updates' WHERE id IN (1, 2)")
		tick()
		b.exec("INSERT INTO t(v) VALUES ('b103'), ('b104'); UPDATE t SET v = 'b updates' WHERE id IN (1, 2)")
		heal(a, b)
		settle(a, b)

		ids := map[string]string{}
		for _, c := range b.conflicts().Conflicts {
			ids[c.Loser.Key.String()+" "+c.Kind] = c.ID
		}
		for _, want := range []string{"id=1 concurrent write", "id=2 concurrent write", "id=103 duplicate key", "id=104 duplicate key"} {
			testkit.Check(t, unless(ids[want] != "" && len(ids) == 4, "the conflicts are %v, want four with %q", ids, want))
		}
		wantText(t, b.try("conflicts", "restore", ids["id=103 duplicate key"], "--key", "7").Stderr, "already has a row")
		b.cli("conflicts", "restore", ids["id=103 duplicate key"], "--key", "200")
		b.exec("INSERT INTO t(v) VALUES ('deleted'); DELETE FROM t WHERE id = 201")
		wantText(t, b.cli("conflicts", "restore", ids["id=104 duplicate key"], "--new-key"), "id=202")
		settle(a, b)
		a.exec("INSERT INTO t(v) VALUES ('next')")
		wantRows(t, a, "SELECT id, v FROM t WHERE id > 102 ORDER BY id", "103|b103", "104|b104", "200|a103", "202|a104", "203|next")
		wantLosers(t, a, "v", "a updates", "a updates")
	})
}

// awaitSlot waits until a table's sequence has a stride, and returns its slot.
func awaitSlot(s *site, table string, stride int) string {
	s.t.Helper()
	awaitRows(s.t, s, "SELECT increment_by FROM pg_sequences WHERE sequencename = '"+table+"_id_seq'", fmt.Sprint(stride))
	return s.rows(fmt.Sprintf("SELECT last_value %% %d FROM %s_id_seq", stride, table))[0]
}

func TestCase13_StridedIDsBothSurvive(t *testing.T) {
	t.Parallel()
	const config = "ids: stride\nid_stride: 2\n"
	a, b := numberedSite(t, "a", postgres, config), numberedSite(t, "b", postgres, config)
	// b is given the very slot that a has chosen, so a must move.
	a.start()
	taken := awaitSlot(a, "t", 2)
	b.Config += "id_slot: " + map[string]string{"1": "1", "0": "2"}[taken]
	link(b, a)
	b.start()
	eventually(t, func() error { return unless(awaitSlot(a, "t", 2) != taken, "a keeps the slot that b was given") })
	a.restart()
	for _, s := range []*site{a, b} {
		s.exec("CREATE TABLE later(id SERIAL PRIMARY KEY)")
		testkit.Check(t, unless((awaitSlot(s, "later", 2) == taken) == (s == b), "%s has the wrong slot in a new table", s.Name))
	}
	a.exec(insertHundred)
	settle(a, b)
	b.exec("INSERT INTO t(v) VALUES ('after the hundred')")

	cut(a, b)
	a.exec(insertHundred)
	b.exec(insertHundred)
	heal(a, b)
	settle(a, b)
	testkit.Check(t, unless(wantEqual(t, "t", a, b) == 301, "rows were lost"))
	wantLosers(t, a, "v")
	testkit.Check(t, unless(len(a.status().Problems) == 0, "a has the problems %q", a.status().Problems))

	a.Config = b.Config
	a.restart()
	eventually(t, func() error {
		return hasText(strings.Join(b.status().Problems, "\n"), []string{"node a also has id slot"})
	})
}

func TestStrideOnSQLiteWarns(t *testing.T) {
	t.Parallel()
	a := numberedSite(t, "a", sqlite, "ids: stride")
	a.start()
	awaitLog(t, a, "no effect on SQLite", "UUIDs", "tables=t")
}
