package postgres

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"os/exec"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/internal/samples"
	"github.com/rowcast/rowcast/internal/testkit"
)

func changeURL(raw string, change func(*url.URL)) string {
	u := testkit.Must(url.Parse(raw))
	change(u)
	return u.String()
}

func TestOpenFailures(t *testing.T) {
	f := newFixture(t, "")
	for _, c := range []struct {
		url, says string
		is        error
	}{
		{f.url, "stop it first", dbadapter.ErrInUse},
		{"postgres://u:hunter2@127.0.0.1:1/d", "127.0.0.1:1", dbadapter.ErrUnavailable},
		{"postgres://u:hunter2%zz@127.0.0.1:1/d", "percent-encode", nil},
		{changeURL(f.url, func(u *url.URL) { u.Path = "/absent" }), `CREATE DATABASE "absent"`, nil},
		{changeURL(f.url, func(u *url.URL) { u.User = url.UserPassword("nobody", "hunter2") }), "user and password", nil},
	} {
		_, err := Open(t.Context(), c.url, Options{})
		f.contains(err, c.says)
		if strings.Contains(fmt.Sprint(err), "hunter2") || c.is != nil && !errors.Is(err, c.is) || c.is == nil && errors.Is(err, dbadapter.ErrUnavailable) {
			t.Errorf("Open(%s) = %v, want a kind of %v and no password", c.url, err, c.is)
		}
	}
	doctor := testkit.Must(Open(t.Context(), f.url, Options{ReadOnly: true}))
	defer doctor.Close()
	f.equal(testkit.Must(doctor.Installed(t.Context())), true)
	testkit.Must(doctor.Hazards(t.Context(), nil))
	f.contains(doctor.Uninstall(t.Context()), "read-only")
}

func TestOrdinaryRoleIsToldWhatToGrant(t *testing.T) {
	f := newFixture(t, "CREATE TABLE t (id serial PRIMARY KEY); ALTER TABLE t ENABLE ROW LEVEL SECURITY")
	f.ok(f.db.Uninstall(t.Context()))
	f.ok(f.db.Close())
	role := "sidecar_" + f.exec("SELECT oid FROM pg_database WHERE datname = current_database()")
	f.exec("CREATE ROLE " + role + " LOGIN PASSWORD 'p'; CREATE ROLE app_" + role + " BYPASSRLS; GRANT INSERT ON t TO app_" + role)
	address := changeURL(f.url, func(u *url.URL) { u.User = url.UserPassword(role, "p") })
	follow := func(advice string) {
		_, sql, _ := strings.Cut(advice, "run: ")
		f.contains(sql, role)
		f.exec(sql)
	}
	db := testkit.Must(Open(t.Context(), address, Options{}))
	follow(fmt.Sprint(db.Install(t.Context())))
	f.equal(testkit.Must(db.Installed(t.Context())), false)
	f.ok(db.Close())
	f.open(address)
	for range 2 { // rights, then row-level security
		follow(f.tables["t"].Unfit)
		f.capture()
	}
	f.exec("SET ROLE app_" + role + "; INSERT INTO t VALUES (1); RESET ROLE")
	f.equal(f.drained(), "t:1")
	f.equal(f.write("t", row(7)), "")
	f.ok(f.db.Uninstall(t.Context()))
	f.equal(f.exec("SELECT to_regnamespace('rowcast'), (SELECT count(*) FROM pg_trigger), nextval('t_id_seq')"), "|0|8")
}

func TestCreateTreatsDescriptionsAsData(t *testing.T) {
	f := newFixture(t, "CREATE TABLE victim ()")
	const attack = `int); DROP TABLE public.victim; --`
	notes := testkit.Must(f.db.Create(t.Context(), []*dbadapter.Table{{
		Name: `s.x"; --`, Schema: "s", Engine: dbadapter.Postgres,
		Columns: []dbadapter.Column{
			{Name: "a", Type: attack, Default: &dbadapter.Default{Kind: dbadapter.DefaultNumber, Text: attack}},
			{Name: "b", Type: "public.e[]", ElementLabels: []string{`'\` + attack}},
			{Name: "c", Type: "numeric(5,2)[]"}, {Name: "d", Type: "interval(3)"}, {Name: "e", Type: "public.citext"},
		},
		ForeignKeys: []dbadapter.ForeignKey{{Columns: []int{0}, Parent: "victim", OnDelete: attack}},
	}, {
		Name: "Lite", Engine: dbadapter.SQLite, PrimaryKey: []int{0},
		Columns: []dbadapter.Column{{Name: "Id", Class: dbadapter.ClassInteger, Serial: true}, {Name: "any"},
			{Name: "on", Class: dbadapter.ClassBool, Default: &dbadapter.Default{Kind: dbadapter.DefaultNumber, Text: "1"}}},
	}}))
	f.equal(len(notes), 4)
	f.capture()
	f.equal(list(f.tables[`s.x"; --`].Columns, func(_ int, c dbadapter.Column) string { return c.Type }),
		"text, public.e[], numeric(5,2)[], interval(3), public.citext")
	f.equal(f.exec(`TABLE victim; INSERT INTO "Lite" DEFAULT VALUES RETURNING "Id", "on"`), "1|t")
}

func TestPagilaCopiesToAnEmptyDatabase(t *testing.T) {
	from, to := newFixture(t, ""), newFixture(t, "")
	psql := exec.Command(pgtest.Server(t).Program("psql"), "-Xq", "-d", from.url,
		"-f", samples.Path(t, "samples/pagila-schema.postgres.sql"), "-f", samples.Path(t, "samples/pagila-data.postgres.sql"))
	if out, err := psql.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	from.equal(len(from.capture()), 15)
	var sent []*dbadapter.Table
	from.ok(json.Unmarshal(testkit.Must(json.Marshal(testkit.Must(from.db.Describe(t.Context())))), &sent))
	to.contains(testkit.Must(to.db.Create(t.Context(), sent)), "public.year")
	to.capture()
	for name, table := range from.tables {
		e := edit(table, from.scan(table, 5000)...)
		e.Fresh = true
		to.equal(to.apply(to.tables[name], e), "[]")
		to.equal(len(to.tables[name].ForeignKeys), len(table.ForeignKeys))
		digest := "SELECT count(*), sum(hashtext(t::text)) FROM " + name + " t"
		want := from.exec(digest)
		to.equal(to.exec(digest), want)
		// Written back, the rows fire none of the triggers that set last_update.
		e.Keys, e.Rows, e.Fresh = e.Keys[:2], e.Rows[:2], false
		from.equal(from.apply(table, e), "[]")
		from.equal(from.exec(digest), want)
	}
	to.equal(to.exec("INSERT INTO actor (first_name, last_name) VALUES ('A', 'B') RETURNING actor_id"), 201)
}
