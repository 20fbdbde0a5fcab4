package postgres

import (
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
)

func TestEachWayOfNumberingMovesPastArrivingIDs(t *testing.T) {
	const trigger = "; CREATE TRIGGER number BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION f()"
	f := newFixture(t, "")
	for _, c := range []struct {
		schema   string
		arriving []dbadapter.Row
		next     string
	}{
		{"CREATE TABLE t (id bigint PRIMARY KEY DEFAULT nextval('s'::text))", rows(50), "51"},
		{"CREATE TABLE t (id int PRIMARY KEY DEFAULT nextval('s')::int)", rows(50, 1_000_000_000), "51"},
		{"CREATE TABLE t (id numeric PRIMARY KEY DEFAULT nextval('s'))", rows("50"), "51"},
		{"CREATE TABLE t (id bigint PRIMARY KEY DEFAULT nextval('s') * 100 + 1)", rows(501, 90_002), "601"},
		{"CREATE TABLE t (id bigint PRIMARY KEY DEFAULT 5000000000 + nextval('s'))", rows(5_000_000_007, 99), "5000000008"},
		{"CREATE TABLE t (id bigint PRIMARY KEY DEFAULT nextval('s') << 8 | 1)", rows(1026), "257"},
		{"CREATE TABLE t (id text PRIMARY KEY DEFAULT 'A-' || lpad(nextval('s')::text, 4, '0'))", rows("A-0050", "B-0900"), "A-0051"},
		{"CREATE DOMAIN d AS bigint DEFAULT nextval('s'); CREATE TABLE t (id d PRIMARY KEY)", rows(50), "51"},
		{"CREATE FUNCTION f() RETURNS bigint LANGUAGE sql AS $$SELECT nextval('s')$$; CREATE TABLE t (id bigint PRIMARY KEY DEFAULT f())", rows(50), "51"},
		{`CREATE TABLE t (id bigint PRIMARY KEY); CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS
			$$BEGIN IF NEW.id IS NULL THEN NEW.id := nextval('public.s'); END IF; RETURN NEW; END$$` + trigger, rows(50), "51"},
		{`CREATE TABLE t (id bigint PRIMARY KEY); CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS
			$$BEGIN SELECT nextval('s') * 10 + 3 INTO NEW.id; RETURN NEW; END$$` + trigger, rows(53, 904), "63"},
		{"ALTER SEQUENCE s MAXVALUE 100; CREATE TABLE t (id bigint PRIMARY KEY DEFAULT nextval('s'))", rows(50, 500), "51"},
		{"CREATE TABLE t (id serial PRIMARY KEY CHECK (id <> 50))", rows(50), "51"},
	} {
		f.exec("DROP SCHEMA public CASCADE; CREATE SCHEMA public; CREATE SEQUENCE s; " + c.schema)
		f.capture()
		f.write("t", c.arriving...)
		if got := f.exec("INSERT INTO t DEFAULT VALUES RETURNING id"); got != c.next {
			t.Errorf("%s: the next id is %s, want %s", c.schema, got, c.next)
		}
	}
}

func rows(ids ...any) (rows []dbadapter.Row) {
	for _, id := range ids {
		rows = append(rows, row(id))
	}
	return rows
}

func TestReservedAndErasedIDsAreNotDrawn(t *testing.T) {
	f := newFixture(t, "CREATE TABLE t (id int PRIMARY KEY); CREATE SEQUENCE s OWNED BY t.id")
	f.apply(f.tables["t"], dbadapter.Edit{Reserve: []dbadapter.Key{key(7)}})
	f.equal(f.exec("SELECT nextval('s')"), 8)
	f.apply(f.tables["t"], dbadapter.Edit{Erase: []dbadapter.Key{key(20)}})
	f.equal(f.exec("SELECT nextval('s'), count(*) FROM t"), "21|0")
}
