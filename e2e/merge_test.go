package e2e

import (
	"fmt"
	"testing"

	"github.com/rowcast/rowcast/internal/testkit"
)

func TestColumnsMergeInAnyOrder(t *testing.T) {
	t.Parallel()
	const schema = `CREATE TABLE t(id INTEGER PRIMARY KEY, x TEXT, y NUMERIC(10,2), z TIMESTAMP, shared TEXT);
		INSERT INTO t VALUES (1, 'old', 1.5, '2030-01-01 00:00:00', 'old'), (2, 'old', 1.5, '2030-01-01 00:00:00', 'old')`
	a, b, c := newSite(t, "a", sqlite, schema), newSite(t, "b", postgres, schema), newSite(t, "c", sqlite)
	for _, s := range []*site{a, b, c} {
		s.Config = "tables: {t: {merge: column}}"
	}
	link(c, a)
	startLine(a, b, c)

	// Each round has a row from before rowcast or a newer one, and heals its links in another order.
	for round, order := range [][2][2]*site{{{a, b}, {b, c}}, {{b, c}, {a, c}}, {{a, c}, {a, b}}} {
		id := round + 1
		if id == 3 {
			b.exec("INSERT INTO t VALUES (3, 'new', 0, NULL, 'new')")
			settle(b)
		}
		cut(a, b)
		cut(b, c)
		cut(a, c)
		where := fmt.Sprint(" WHERE id = ", id)
		a.exec("UPDATE t SET x = 'from a'" + where)
		b.exec("UPDATE t SET y = 2.25" + where)
		c.exec("UPDATE t SET z = '2031-02-03 04:05:06'" + where)
		for _, ends := range order {
			heal(ends[0], ends[1])
			settle(ends[0], ends[1])
		}
		settle(a, b, c)
		for _, s := range []*site{a, b, c} {
			wantRows(t, s, "SELECT x, y, z FROM t"+where, "from a|2.25|2031-02-03 04:05:06")
		}
	}
	wantLosers(t, a, "shared")

	cut(a, b)
	cut(a, c)
	heal(b, c)
	a.exec("UPDATE t SET shared = 'earlier', x = 'kept' WHERE id = 1")
	tick()
	b.exec("UPDATE t SET shared = 'later' WHERE id = 1")
	heal(a, b)
	settle(a, b, c)
	wantRows(t, c, "SELECT x, shared FROM t WHERE id = 1", "kept|later")
	wantEqual(t, "t", a, b, c)
	wantLosers(t, c, "shared", "earlier")
}

func TestConflictsAreHandledOnAnyNode(t *testing.T) {
	t.Parallel()
	const schema = tableT + "; CREATE TABLE u(name TEXT PRIMARY KEY, v TEXT)"
	a, b, c := newSite(t, "a", sqlite, schema), newSite(t, "b", postgres, schema), newSite(t, "c", sqlite, schema)
	startLine(a, b, c)
	a.exec("INSERT INTO t VALUES (1, ''), (2, '')")
	for _, s := range []*site{a, c, b, a} {
		s.exec("UPDATE t SET v = v || '" + s.Name + "'")
		settle(s)
	}
	wantRows(t, c, "SELECT v FROM t", "acba", "acba")
	wantLosers(t, c, "v")

	cut(a, b)
	a.exec("UPDATE t SET v = 'lost' WHERE id = 1; DELETE FROM t WHERE id = 2; INSERT INTO u VALUES ('k', 'lost in u')")
	tick()
	b.exec("UPDATE t SET v = 'won'; INSERT INTO u VALUES ('k', 'won')")
	heal(a, b)
	settle(a, b, c)
	wantLosers(t, c, "v", "lost", "deleted", "lost in u")
	wantText(t, c.cli("conflicts", "--table", "u"), "WINNER", `"won"`, `"lost in u"`, "written by  b", "duplicate key", "Conflicts: 1")
	wantText(t, c.try("conflicts", "--table", "uu").Stderr, `did you mean "u"`)

	for _, found := range c.conflicts().Conflicts {
		testkit.Check(t, unless(found.Loser.Node == "a" && found.Winner.Node == "b" && found.Loser.Time.Before(found.Winner.Time), "the sides are %+v", found))
		if found.Table == "u" {
			wantText(t, c.try("conflicts", "restore", found.ID, "--new-key").Stderr, "not one integer", "--key")
			c.cli("conflicts", "dismiss", found.ID)
			wantText(t, c.try("conflicts", "dismiss", found.ID).Stderr, "no entry")
		} else {
			c.cli("conflicts", "restore", found.ID)
		}
	}
	settle(a, b, c)
	for _, s := range []*site{a, b, c} {
		wantRows(t, s, "SELECT id, v FROM t", "1|lost")
		wantRows(t, s, "SELECT v FROM u", "won")
		wantLosers(t, s, "v", "won", "won")
	}
}
