package postgres

import (
	"errors"
	"fmt"
	"net/url"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/testkit"
)

// tryWrite writes rows in a transaction that it rolls back.
func (f *fixture) tryWrite(table string, rows ...dbadapter.Row) error {
	tx := testkit.Must(f.db.Begin(f.Context(), dbadapter.Lazy))
	defer tx.Rollback()
	_, err := tx.Write(f.tables[table], edit(f.tables[table], rows...))
	return err
}

func TestErrorsOfOneRowAreRefusals(t *testing.T) {
	f := newFixture(t, `
		CREATE FUNCTION judge(code text) RETURNS bool LANGUAGE plpgsql AS
			$$BEGIN IF code <> '' THEN RAISE 'no' USING ERRCODE = code; END IF; RETURN true; END$$;
		CREATE TABLE t (id int PRIMARY KEY, code text CHECK (judge(code)), r regclass)`)
	f.equal(f.write("t", row(1, "55P03", nil), row(2, "53100", nil), row(3, "40001", nil), row(4, "42P01", nil),
		row(5, "", "no_such_table"), row(6, "", "pg_class")), "0[] 1[] 2[] 3[] 4[]")
	f.equal(f.exec("SELECT id FROM t"), 6)
}

func TestSchemaChangeIsReportedOnlyIfDescribingHelps(t *testing.T) {
	f := newFixture(t, `CREATE TYPE e AS ENUM ('a'); CREATE TABLE t (id int PRIMARY KEY, v e); CREATE TABLE odd (id point, v int)`)
	f.exec("ALTER TYPE e RENAME TO renamed")
	err := f.tryWrite("t", row(1, "a"))
	f.equal(errors.Is(err, dbadapter.ErrSchemaChanged), true)
	f.contains(err, `"public.e" does not exist`)
	f.capture()
	f.ok(f.tryWrite("t", row(1, "a")))

	f.ok(f.tables["odd"].ChooseKey([]string{"id"}))
	err = f.tryWrite("odd", row("(1,2)", 1))
	f.equal(hasClass(err), false)
	f.contains(err, "table odd: ERROR: operator does not exist")
}

func TestTroubleOfTheWholeDatabaseIsUnavailable(t *testing.T) {
	f := newFixture(t, "CREATE TABLE t (id int PRIMARY KEY)")
	f.exec("DROP TABLE rowcast.ledger")
	s := testkit.Must(f.db.Snapshot(t.Context()))
	f.equal(errors.Is(s.Get([]string{"k"}, nil), dbadapter.ErrUnavailable), true)
	s.Close()
	f.ok(f.db.writer.exec(t.Context(), "SET default_transaction_read_only = on"))
	f.equal(errors.Is(f.tryWrite("t", row(1)), dbadapter.ErrUnavailable), true)
	f.exec(fmt.Sprintf("SELECT pg_terminate_backend(%d)", f.db.writer.pg.PID()))
	f.equal(errors.Is(f.tryWrite("t", row(1)), dbadapter.ErrUnavailable), true)
}

func TestBusyNamesTheRowAndTheSession(t *testing.T) {
	f := newFixture(t, "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1), (2), (3)")
	session := fmt.Sprintf(`the session with pid %d (role "postgres", application "till")`, f.app.PID())
	f.exec("SET application_name = till")
	for lock, want := range map[string]string{
		"SELECT FROM t WHERE id = 2 FOR UPDATE": "the row (id=2) of table t is locked by ",
		"DELETE FROM t WHERE id = 3":            "the row (id=3) of table t is locked by ",
		"INSERT INTO t VALUES (4)":              "table t, or a row of it, is locked, probably by ",
		"LOCK t":                                "table t is locked by ",
	} {
		f.exec("BEGIN; " + lock)
		err := f.tryWrite("t", row(1, "x"), row(2, "x"), row(3, "x"), row(4, "x"))
		f.equal(isBusy(err), true)
		f.contains(err, want+session)
		f.contains(err, "lock timeout")
		f.exec("ROLLBACK")
	}
	f.equal(f.write("t", row(2, "y")), "")
}

func TestTextThatIsNotUTF8StaysInItsTable(t *testing.T) {
	f := newFixture(t, "")
	name := "ascii_" + f.exec("SELECT current_database()")
	f.exec("CREATE DATABASE " + name + " TEMPLATE template0 ENCODING 'SQL_ASCII' LOCALE 'C'")
	f.url = changeURL(f.url, func(u *url.URL) { u.Path = "/" + name })
	f.app = f.connect()
	f.exec("CREATE TABLE odd (id int PRIMARY KEY, \"\xff\" int); CREATE TABLE t (id text PRIMARY KEY); CREATE TABLE u (id int PRIMARY KEY)")
	f.open(f.url)
	f.contains(f.tables["odd"].Unfit, "invalid byte sequence")
	f.exec("INSERT INTO t VALUES ('\xff'); INSERT INTO u VALUES (1)")
	f.equal(f.drained(), "t:rescan u:1")
}

func TestDomainOverEnumIsComparable(t *testing.T) {
	f := newFixture(t, `CREATE TYPE e AS ENUM ('a', 'b', 'c'); CREATE DOMAIN d AS e;
		CREATE TABLE t (id d, n int, u d UNIQUE, w d UNIQUE DEFERRABLE, PRIMARY KEY (id, n))`)
	f.equal(f.write("t", row("a", 1, "a", "a"), row("b", 1, "b", "b")), "")
	f.equal(f.write("t", row("c", 1, "a", "c"), row("b", 1, "b", "a")), "0[a,1] 1[a,1]")
	f.equal(len(f.scan(f.tables["t"], 1)), 2)
	f.equal(f.found(f.tables["t"], key("a", 1), key("z", 1)), 1)
}

func TestCreateNamesTableCauseAndRemedy(t *testing.T) {
	f := newFixture(t, "CREATE VIEW taken AS SELECT 1")
	for _, c := range [][3]string{{"odd", "xmin", "column name xmin"}, {"long", fmt.Sprintf("%064d", 0), "63 bytes"}, {"taken", "id", "already exists"}} {
		_, err := f.db.Create(t.Context(), []*dbadapter.Table{{Name: c[0], Columns: []dbadapter.Column{{Name: c[1]}}}})
		for _, want := range []string{c[0], c[2], "exclude"} {
			f.contains(err, want)
		}
	}
}

func TestCommitFollowsAFailedTransaction(t *testing.T) {
	f := newFixture(t, "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)")
	failed := testkit.Must(f.db.Begin(t.Context(), dbadapter.Lazy))
	f.contains(f.db.writer.exec(t.Context(), "SELECT 1 / 0"), "division by zero")
	failed.Rollback()
	tx := testkit.Must(f.db.Begin(t.Context(), dbadapter.Lazy))
	f.ok(tx.Put([]dbadapter.Entry{{Key: "k", Value: []byte("v")}}))
	f.ok(tx.Commit())
	f.equal(f.exec("SELECT count(*) FROM rowcast.ledger"), 1)
}
