package e2e

import (
	"fmt"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
)

func TestCase11_NullInAKey(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		a, b := pair(t, sqlite, engine, "CREATE TABLE k(a TEXT, b TEXT, v INTEGER, PRIMARY KEY (a, b))")
		a.exec("INSERT INTO k VALUES ('x', NULL, 1); INSERT INTO k VALUES ('x', NULL, 2); INSERT INTO k VALUES ('x', 'y', 3)")
		awaitRows(t, b, "SELECT * FROM k", "x|y|3")
		awaitProblemWith(a, "table k", "not replicated (2)", "NULL")

		a.exec("UPDATE k SET b = 'z' WHERE v = 1; DELETE FROM k WHERE v = 2")
		awaitRows(t, b, "SELECT * FROM k ORDER BY v", "x|z|1", "x|y|3")
		awaitNoProblems(a)
	})
}

func TestCase12_NoPrimaryKey(t *testing.T) {
	enginePairs(t, func(t *testing.T, first, second lab.Engine) {
		const (
			tables  = "CREATE TABLE person(mail TEXT NOT NULL, badge TEXT NOT NULL, v TEXT); CREATE TABLE keyless(v TEXT)"
			byMail  = "CREATE UNIQUE INDEX %s ON person(mail)"
			byBadge = "CREATE UNIQUE INDEX %s ON person(badge)"
		)
		a := newSite(t, "a", first, tables, fmt.Sprintf(byMail, "i1"), fmt.Sprintf(byBadge, "i2"))
		b := newSite(t, "b", second, tables, fmt.Sprintf(byBadge, "i1"), fmt.Sprintf(byMail, "i2"), "INSERT INTO keyless VALUES ('of b')")
		startLine(a, b)
		for _, step := range [][2]string{
			{"INSERT INTO keyless VALUES ('of a'); INSERT INTO person VALUES ('m1', 'b1', 'v1')", "m1|b1|v1"},
			{"UPDATE person SET mail = 'm2'", "m2|b1|v1"},
			{"UPDATE person SET badge = 'b2'", "m2|b2|v1"},
			{"UPDATE person SET v = 'v2'", "m2|b2|v2"},
		} {
			a.exec(step[0])
			awaitRows(t, b, "SELECT * FROM person", step[1])
		}
		for _, s := range []*site{a, b} {
			if key := fmt.Sprint(s.status().Tables[0].Key); key != "[badge]" {
				t.Errorf("%s identifies rows by %s, want badge", s.Name, key)
			}
			wantSkipped(s, "keyless", "add one")
			wantRows(t, s, "SELECT v FROM keyless", "of "+s.Name)
		}
		wantLosers(t, b, "v")
	})
}
