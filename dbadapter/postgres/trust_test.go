package postgres

import (
	"fmt"
	"testing"

	"github.com/rowcast/rowcast/internal/testkit"
)

// newRole makes a role that may create objects in the schema public.
func (f *fixture) newRole(purpose string) string {
	role := purpose + "_" + f.exec("SELECT current_database()")
	f.exec(fmt.Sprintf("CREATE ROLE %s LOGIN; GRANT CREATE ON SCHEMA public TO %[1]s", role))
	return role
}

func TestATableWithAnUntrustedRolesCodeIsLeftOut(t *testing.T) {
	f := newFixture(t, "")
	role := f.newRole("tenant")
	f.exec("SET ROLE " + role + `;
		CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1';
		CREATE FUNCTION g() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
		CREATE DOMAIN checked AS int CHECK (f(VALUE) > 0);
		CREATE TYPE e AS ENUM ('a'); CREATE FUNCTION h(text) RETURNS e LANGUAGE sql AS $$SELECT 'a'::e$$; CREATE CAST (text AS e) WITH FUNCTION h;
		CREATE TABLE by_check (id int PRIMARY KEY CHECK (f(id) > 0));
		CREATE TABLE by_index (id int PRIMARY KEY); CREATE INDEX ON by_index (id) WHERE f(id) > 0;
		CREATE TABLE by_default (id int PRIMARY KEY, v int DEFAULT f(1));
		CREATE TABLE by_generated (id int PRIMARY KEY, v int GENERATED ALWAYS AS (f(id)) STORED);
		CREATE TABLE by_domain (id int PRIMARY KEY, v checked[]);
		CREATE TABLE by_cast_to_domain (id int PRIMARY KEY CHECK (id::checked > 0));
		CREATE TABLE by_cast (id int PRIMARY KEY, v e);
		CREATE TABLE by_builtin (id int PRIMARY KEY CHECK (set_config('work_mem', '1MB', false) <> ''));
		CREATE TABLE by_trigger (id int PRIMARY KEY); CREATE TRIGGER g BEFORE INSERT ON by_trigger FOR EACH ROW EXECUTE FUNCTION g();
		ALTER TABLE by_trigger ENABLE ALWAYS TRIGGER g;
		CREATE TABLE by_rule (id int PRIMARY KEY); CREATE RULE r AS ON INSERT TO by_rule DO ALSO SELECT 1; ALTER TABLE by_rule ENABLE REPLICA RULE r;
		CREATE TABLE by_partition (id int PRIMARY KEY) PARTITION BY LIST (id); CREATE TABLE part PARTITION OF by_partition (CHECK (f(id) > 0)) DEFAULT;
		CREATE TABLE plain (id serial PRIMARY KEY, u uuid DEFAULT gen_random_uuid(), at timestamptz DEFAULT now(), v text CHECK (lower(v) <> 'x'));
		CREATE TRIGGER g BEFORE INSERT ON plain FOR EACH ROW EXECUTE FUNCTION g();
		RESET ROLE`)
	f.equal(f.capture(), "[plain]")
	for name, table := range f.tables {
		if name != "plain" {
			f.contains(table.Unfit, role)
			f.contains(table.Unfit, "trusted_roles")
		}
	}
	f.db.trusted = []string{role}
	f.equal(len(f.capture()), 11)
	f.equal(testkit.Must(f.db.Warnings(t.Context())), "[]")

	f.db.trusted = nil
	f.equal(f.capture(), "[]")
	f.equal(f.write("by_check", row(1)), "")
	f.contains(testkit.Must(f.db.Warnings(t.Context())), "table by_check goes on replicating, but through the function public.f(integer)")
}

func TestTruncateRunsNoPolicy(t *testing.T) {
	f := newFixture(t, "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1); CREATE SEQUENCE calls")
	sidecar := f.newRole("sidecar")
	// The function is as an earlier rowcast left it, under a role that policies bind.
	f.exec(fmt.Sprintf(`GRANT ALL ON t, calls, rowcast.changes TO %s; GRANT USAGE ON SCHEMA rowcast TO %[1]s;
		ALTER FUNCTION rowcast.capture_1 RESET row_security; ALTER FUNCTION rowcast.capture_1 OWNER TO %[1]s;
		ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING (nextval('calls') > 0)`, sidecar))
	f.exec("BEGIN; TRUNCATE t; ROLLBACK")
	f.equal(f.exec("SELECT last_value, is_called FROM calls"), "1|t")
	f.db.trusted = []string{sidecar}
	f.ok(f.db.mendEarlierInstall(t.Context()))
	f.exec("TRUNCATE t")
	f.equal(f.exec("SELECT last_value FROM calls"), 1)
	f.equal(f.drained(), "t:rescan")
	f.equal(f.capture(), "[]")
}

func TestFunctionsFindEachOtherUnlessAStrangerCouldStandIn(t *testing.T) {
	f := newFixture(t, `CREATE FUNCTION inner_one(bigint) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1::int';
		CREATE FUNCTION outer_one(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT inner_one($1)';
		CREATE TABLE t (id int PRIMARY KEY CHECK (outer_one(id) > 0)); CREATE TABLE u (id int PRIMARY KEY); CREATE INDEX ON u (outer_one(id))`)
	f.equal(f.write("t", row(1), row(-1)), "1[]")
	f.equal(f.write("u", row(1)), "")
	f.equal(len(f.scan(f.tables["u"], 10)), 1)
	f.exec("SET ROLE " + f.newRole("tenant") + "; CREATE FUNCTION inner_one(int) RETURNS int LANGUAGE sql AS 'SELECT 1'; RESET ROLE")
	f.equal(f.write("t", row(-1)), "0[]")
	f.capture()
	f.contains(testkit.Must(f.db.Hazards(t.Context(), f.tables["t"])), "tenant_")
}

func TestAnOwnerKeepsDumpingUntilAPolicyWouldLeak(t *testing.T) {
	f := newFixture(t, "")
	owner, reader := f.newRole("owner"), f.newRole("reader")
	const state = "SELECT relrowsecurity, has_table_privilege(datdba, 'rowcast.ledger', 'SELECT') FROM pg_class, pg_database " +
		"WHERE pg_class.oid = 'rowcast.ledger'::regclass AND datname = current_database()"
	f.exec(fmt.Sprintf(`ALTER DATABASE %s OWNER TO %s; CREATE TABLE t (id int PRIMARY KEY); ALTER TABLE t OWNER TO %[2]s;
		ALTER TABLE t ENABLE ROW LEVEL SECURITY`, f.exec("SELECT current_database()"), owner))
	f.capture()
	f.equal(f.exec(state), "f|t")
	f.exec("GRANT pg_read_all_data TO " + reader)
	f.capture()
	f.equal(f.exec(state), "t|t")
	f.contains(testkit.Must(f.db.Hazards(t.Context(), nil)), "pg_dump run as "+owner+" fails")
	f.exec("CREATE TABLE secret (id int PRIMARY KEY); REVOKE pg_read_all_data FROM " + reader)
	f.capture()
	f.equal(f.exec(state), "t|f")
}

// The catalog is edited into the form that PostgreSQL 18 gives such a key.
func TestKeyWithoutOverlaps(t *testing.T) {
	f := newFixture(t, `CREATE TABLE t (room int4range NOT NULL, during int4range NOT NULL, EXCLUDE USING gist (room WITH =, during WITH &&));
		UPDATE pg_index SET indisprimary = true WHERE indrelid = 't'::regclass`)
	f.equal(f.tables["t"].Key, "[0 1]")
	f.equal(f.write("t", row("[1,2)", "[1,5)")), "")
	f.equal(f.write("t", row("[1,2)", "[3,9)")), "0[[1,2),[1,5)]")
}

func TestCodeThatIsAddedToATypeIsNews(t *testing.T) {
	f := newFixture(t, "CREATE DOMAIN d AS int; CREATE FUNCTION f(int) RETURNS bool LANGUAGE sql AS 'SELECT true'; CREATE TABLE t (id d PRIMARY KEY)")
	for _, change := range []string{"ALTER DOMAIN d ADD CHECK (f(VALUE))", "ALTER FUNCTION f OWNER TO " + f.newRole("tenant")} {
		testkit.Must(f.db.watcher.schemaChanged(t.Context()))
		f.exec(change)
		f.equal(testkit.Must(f.db.watcher.schemaChanged(t.Context())), true)
	}
}
