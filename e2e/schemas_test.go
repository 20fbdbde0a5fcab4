package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

// wantUntroubled demands that nothing was lost, parked, skipped or mismatched.
func wantUntroubled(t testing.TB, sites ...*site) {
	t.Helper()
	for _, s := range sites {
		if status := s.status(); len(status.Problems)+len(status.Skipped)+status.Conflicts+status.Parked > 0 {
			t.Fatalf("%s has the problems %q and skips %q:\n%.3000s", s.Name, status.Problems, status.Skipped, s.cli("conflicts"))
		}
	}
}

// wantSameAnswer demands that a query gives the same rows, and some, on all the sites.
func wantSameAnswer(t testing.TB, query string, sites ...*site) {
	t.Helper()
	want := sites[0].rows(query)
	testkit.Check(t, unless(len(want) > 0, "%s gives no rows", query))
	for _, s := range sites[1:] {
		wantRows(t, s, query, want...)
	}
}

// identity is a table, and three keys for it. Each has a column v unless it is all key.
type identity struct {
	table, columns, key string
	keys                [3]string
}

func identities(engine lab.Engine) []identity {
	blob, options := func(hex string) string { return "x'" + hex + "'" }, " WITHOUT ROWID, STRICT"
	blobType, computed := "BLOB", "VIRTUAL"
	if engine == postgres {
		blob, options, blobType, computed = func(hex string) string { return `'\x` + hex + "'::bytea" }, "", "bytea", "STORED"
	}
	const uuid = "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a1"
	numbers := [3]string{"1", "2", "3"}
	return []identity{
		{"composite", "(a INTEGER, b TEXT, v TEXT, PRIMARY KEY (b, a))" + options, "a, b", [3]string{"1, ''", `1, '{"NULL",\'`, "-1, 'NULL'"}},
		{"wide", "(a INT, b INT, c INT, d INT, e INT, v TEXT, PRIMARY KEY (a, b, c, d, e))", "a, b, c, d, e", [3]string{"1,1,1,1,1", "1,1,1,1,2", "1,1,1,1,3"}},
		{"texts", "(k TEXT PRIMARY KEY, v TEXT)", "k", [3]string{"'007'", "'" + strings.Repeat("long é ", 100) + "'", "'7'"}},
		{"blobs", "(k " + blobType + " PRIMARY KEY, v TEXT)", "k", [3]string{blob(""), blob("00ff"), blob("00")}},
		{"uuids", "(k UUID PRIMARY KEY, v TEXT)", "k", [3]string{uuid + "1'", uuid + "2'", uuid + "3'"}},
		{"allkey", "(a INTEGER, b INTEGER, PRIMARY KEY (a, b))", "a, b", [3]string{"1, 2", "2, 1", "2, 2"}},
		{"indexed", "(v TEXT, k INTEGER NOT NULL UNIQUE)", "k", numbers},
		{"configured", "(k INTEGER NOT NULL, v TEXT)", "k", numbers},
		{"computed", "(k INTEGER PRIMARY KEY, twice INTEGER GENERATED ALWAYS AS (2 * k) " + computed + `, v TEXT);
			CREATE UNIQUE INDEX partial ON computed(k) WHERE v = 'x'; CREATE UNIQUE INDEX expression ON computed(lower(v), k)`, "k", numbers},
		{`"order"`, `("group" INTEGER PRIMARY KEY, v TEXT)`, `"group"`, numbers},
		{`"a ""b"".c'; -- é表 $1 %s"`, `("k ""'.ü %d\" INTEGER PRIMARY KEY, v TEXT, "select" TEXT, "_rows" TEXT)`, `"k ""'.ü %d\"`, numbers},
		{"new", `("new" INTEGER, "_new" INTEGER, "_count" INTEGER, "_slice" INTEGER, "tg_op" INTEGER, v TEXT, PRIMARY KEY ("new", "_new", "_count", "_slice", "tg_op"))`,
			`"new", "_new", "_count", "_slice", "tg_op"`, [3]string{"1,1,1,1,1", "2,2,2,2,2", "3,3,3,3,3"}},
	}
}

func (i identity) insert(n int) string {
	return fmt.Sprintf("INSERT INTO %s (%s) VALUES (%s)", i.table, i.key, i.keys[n])
}

func (i identity) where(n int) string { return fmt.Sprintf(" WHERE (%s) = (%s)", i.key, i.keys[n]) }

func TestEveryKindOfIdentityAndName(t *testing.T) {
	enginePairs(t, func(t *testing.T, first, second lab.Engine) {
		a, b := newSite(t, "a", first), newSite(t, "b", second)
		a.Config = "tables: {configured: {key: k}}"
		for _, i := range identities(first) {
			a.exec("CREATE TABLE " + i.table + i.columns + "; " + i.insert(0))
		}
		startLine(a, b)
		for _, i := range identities(first) {
			a.exec(i.insert(1))
		}
		settle(a)
		for _, i := range identities(second) {
			b.exec("DELETE FROM " + i.table + i.where(0) + "; " + i.insert(2))
			if i.table != "allkey" {
				b.exec("UPDATE " + i.table + " SET v = 'from b'" + i.where(1))
			}
		}
		settle(b)
		for _, i := range identities(first) {
			wantRows(t, a, "SELECT count(*) FROM "+i.table, "2")
			wantRows(t, a, "SELECT count(*) FROM "+i.table+i.where(2), "1")
			if i.table != "allkey" {
				wantRows(t, a, "SELECT v FROM "+i.table+i.where(1), "from b")
			}
		}
		wantRows(t, a, "SELECT twice FROM computed ORDER BY k", "4", "6")
		wantUntroubled(t, a, b)
	})
}

func TestCollatedKeysAndExpressionIndexes(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		schema := "CREATE TABLE t(k TEXT COLLATE NOCASE PRIMARY KEY, v TEXT);"
		if engine == postgres {
			schema = "CREATE EXTENSION citext; CREATE TABLE t(k citext PRIMARY KEY, v TEXT);"
		}
		a, b := pair(t, engine, engine, schema+`CREATE TABLE u(id INTEGER PRIMARY KEY, email TEXT, live INTEGER);
			CREATE UNIQUE INDEX one_live ON u(lower(email)) WHERE live = 1`)
		cut(a, b)
		a.exec("INSERT INTO t VALUES ('ann', 'lost'); INSERT INTO u VALUES (1, 'X@y', 1), (2, 'x@y', 0)")
		tick()
		b.exec("INSERT INTO t VALUES ('ANN', 'won'); INSERT INTO u VALUES (3, 'x@Y', 1)")
		heal(a, b)
		settle(a, b)
		wantRows(t, a, "SELECT k, v FROM t", "ANN|won")
		a.exec("UPDATE t SET k = 'Ann'")
		settle(a)
		wantRows(t, b, "SELECT k, v FROM t", "Ann|won")
		wantRows(t, a, "SELECT id FROM u ORDER BY id", "2", "3")
		wantEqual(t, "u", a, b)
		testkit.Check(t, unless(b.status().Conflicts == 2, "the conflicts are:\n%s", b.cli("conflicts")))
	})
}

func TestNamesThatDifferOnlyInCase(t *testing.T) {
	t.Parallel()
	a := newSite(t, "a", postgres, `CREATE TABLE "T"(id int PRIMARY KEY, v text); CREATE TABLE t(id int PRIMARY KEY, v text);
		CREATE TABLE twins(id int PRIMARY KEY, "V" text, v text); CREATE TABLE "Only"(id int PRIMARY KEY);
		INSERT INTO "T" VALUES (1, 'upper'); INSERT INTO t VALUES (1, 'lower'); INSERT INTO twins VALUES (1, 'upper', 'lower')`)
	b, c := newSite(t, "b", postgres), newSite(t, "c", sqlite)
	startLine(a, b, c)
	b.exec(`UPDATE "T" SET v = v || '!'; UPDATE twins SET "V" = "V" || '!'`)
	settle(b)
	wantRows(t, a, `SELECT "T".v, t.v, twins."V", twins.v FROM "T", t, twins`, "upper!|lower|upper!|lower")
	wantUntroubled(t, a)
	wantRows(t, c, "SELECT v FROM t", "lower")
	wantText(t, fmt.Sprint(c.status().NotCarried), `"T" was not created`, `"twins" was not created`)

	// A newcomer never takes over the name, and so the rows, of a table that replicates.
	a.exec(`CREATE TABLE "only"(id int PRIMARY KEY); INSERT INTO "only" VALUES (1); INSERT INTO "Only" VALUES (2)`)
	eventually(t, func() error {
		return hasText(fmt.Sprint(a.status().Skipped), []string{"only its name in the cluster", "as:"})
	})
	settle(a)
	wantRows(t, b, `SELECT id FROM "Only"`, "2")
}

func TestSeveralSchemasPassThroughSQLite(t *testing.T) {
	t.Parallel()
	const schema = `CREATE SCHEMA sales; CREATE SCHEMA "Odd. one";
		CREATE TABLE t(id int PRIMARY KEY, v text);
		CREATE TABLE sales.t(id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, v text, n bigint GENERATED ALWAYS AS IDENTITY);
		CREATE TABLE "Odd. one".t(id int PRIMARY KEY REFERENCES sales.t, v text)`
	a, b, c := newSite(t, "a", postgres, schema), newSite(t, "b", sqlite), newSite(t, "c", postgres, schema)
	a.exec(`INSERT INTO t VALUES (1, 'public'); INSERT INTO sales.t(v) VALUES ('sales'); INSERT INTO "Odd. one".t VALUES (1, 'odd')`)
	startLine(a, b, c)
	b.exec(`UPDATE "sales.t" SET v = 'sales, edited', n = 7; UPDATE "Odd. one.t" SET v = 'odd, edited'`)
	settle(b)
	c.exec("INSERT INTO sales.t(v) VALUES ('next')")
	settle(c)
	for _, s := range []*site{a, c} {
		wantRows(t, s, `SELECT t.v, o.v, s.id, s.v, s.n FROM t, "Odd. one".t o, sales.t s ORDER BY s.id`,
			"public|odd, edited|1|sales, edited|7", "public|odd, edited|2|next|8")
	}
	wantUntroubled(t, a, b, c)

	// A PostgreSQL node that joins by way of SQLite gets the rows too.
	d := newSite(t, "d", postgres)
	link(d, b)
	d.start()
	settle(d)
	wantRows(t, d, `SELECT v FROM "sales.t" ORDER BY id`, "sales, edited", "next")
}

func TestPostgresTypesComeBackFromSQLite(t *testing.T) {
	t.Parallel()
	const schema = `CREATE EXTENSION hstore; CREATE EXTENSION ltree; CREATE TYPE pair AS (n int, s text);
		CREATE TABLE t(id int PRIMARY KEY, v text, j json, jb jsonb, n numeric, fixed numeric(10,3), i interval, r tstzrange, m int4multirange, b bytea,
			h hstore, l ltree, p pair, grid int[][], pad char(5), at timestamptz, f real, ip inet, cash money, bits varbit, x xml, pt point)`
	const values = `'{"b": 1,  "a":2, "a":3}', '{"z": [1.10, null], "é": 1e30}', (repeat('9', 300) || '.10')::numeric, 1.5, '1 year -2 days 00:00:00.000001',
		'[2031-01-01 00:00+02,infinity)', '{[1,3),[7,9)}', '\x00ff', 'k=>"v \"q\""', 'a.b.c', '(1,"x,y")', '[0:1][1:1]={{1},{NULL}}', 'ab',
		'2031-01-02 03:04:05.12+02', 0.1, '10.0.0.1/8', 12.34, B'00101', '<a> b</a>', '(0.1,2)'`
	a, b, c := newSite(t, "a", postgres, schema), newSite(t, "b", postgres, schema), newSite(t, "c", sqlite)
	a.exec("INSERT INTO t VALUES (1, 'old', " + values + ")")
	startLine(a, b, c)
	a.exec("INSERT INTO t VALUES (2, 'new', " + values + ")")
	psqlScript(t, a.DB, "COPY t(id, v) FROM stdin;\n3\tcopied\n4\tdoomed\n\\.\n")
	a.exec(`MERGE INTO t USING (VALUES (3), (4), (5)) s(id) ON t.id = s.id WHEN MATCHED AND t.id = 4 THEN DELETE
		WHEN MATCHED THEN UPDATE SET v = t.v || ', merged' WHEN NOT MATCHED THEN INSERT (id, v) VALUES (s.id, 'merged')`)
	settle(a)
	wantUntroubled(t, a, b, c)
	wantRows(t, c, "SELECT id, v FROM t ORDER BY id", "1|old", "2|new", "3|copied, merged", "5|merged")
	const whole = "SELECT t::text FROM t ORDER BY id"
	wantSameAnswer(t, whole, a, b)

	want := a.rows("SELECT replace(replace(t::text, 'old', 'edited'), 'new', 'edited') FROM t ORDER BY id")
	c.exec("UPDATE t SET v = 'edited' WHERE id <= 2")
	settle(c)
	wantRows(t, a, whole, want...)
	wantRows(t, b, whole, want...)
	wantUntroubled(t, a, b, c)
	a.cli("verify")
}

func TestSQLiteSpellingsComeBackFromPostgres(t *testing.T) {
	t.Parallel()
	a := newSite(t, "a", sqlite, `CREATE TABLE Things(ThingId INTEGER PRIMARY KEY, Label TEXT, at DATETIME, ok BOOLEAN, u UUID, j JSON, price NUMERIC(10,2))`)
	b := newSite(t, "b", postgres, `CREATE TABLE items(id int PRIMARY KEY, v text, at timestamptz, ok bool, u uuid, j jsonb, price numeric(10,2))`)
	a.Config = "tables: {Things: {as: items, columns: {ThingId: id, Label: v}}}"
	const values = `'2031-01-02T05:04:05+02:00', 'true', 'A0EEBC999C0B4EF8BB6D6BB9BD380A11', '{"b":1,"a":2}', 0.1 + 0.2`
	a.exec("INSERT INTO Things VALUES (1, 'old', " + values + ")")
	startLine(a, b)
	a.exec("INSERT INTO Things VALUES (2, 'new', " + values + ")")
	settle(a)
	b.exec("UPDATE items SET v = 'edited'")
	settle(b)
	wantRows(t, a, "SELECT Label FROM Things WHERE (at, ok, u, j, price) = ("+values+")", "edited", "edited")
	wantUntroubled(t, a, b)
}
