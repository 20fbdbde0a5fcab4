package compat

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/api"
)

const tableT = "CREATE TABLE t(id INTEGER PRIMARY KEY, v TEXT)"

// A site is a database, its application and its sidecar.
type site struct {
	*lab.Node
	t  *testing.T
	db *lab.DB
}

// newSite makes a database and runs the statements in it. The sidecar is not started.
func newSite(t *testing.T, b build, name string, engine lab.Engine, statements ...string) *site {
	t.Helper()
	location := filepath.Join(t.TempDir(), name+".db")
	if engine == lab.Postgres {
		location = pgtest.NewDatabase(t)
	}
	node, err := lab.NewNode(b.program, t.TempDir(), name, location)
	testkit.Check(t, err)
	// The secret keeps each test a cluster of its own, whoever had its ports before.
	node.Secret = fmt.Sprintf("%x", scratch+t.Name())
	// A scheduled audit could mend a loss before the test sees it, and a purge could drop the tombstones.
	node.Config = `schedule: {audit: "off", purge: "off"}`
	db, err := lab.OpenDB(location)
	testkit.Check(t, err)
	s := &site{Node: node, t: t, db: db}
	t.Cleanup(s.close)
	for _, statement := range statements {
		s.exec(statement)
	}
	return s
}

func (s *site) close() {
	s.Close()
	s.db.Close()
	if s.t.Failed() {
		lines := strings.Split(s.Log(), "\n")
		s.t.Logf("the log of %s (%s) ends:\n%s", s.Name, s.db.Engine, strings.Join(lines[max(0, len(lines)-30):], "\n"))
	}
}

// onEachEngine runs a parallel subtest for each engine, which is also given the other one.
func onEachEngine(t *testing.T, test func(t *testing.T, engine, other lab.Engine)) {
	for engine, other := range map[lab.Engine]lab.Engine{lab.SQLite: lab.Postgres, lab.Postgres: lab.SQLite} {
		t.Run(string(engine), func(t *testing.T) {
			t.Parallel()
			test(t, engine, other)
		})
	}
}

// link makes from dial to through a proxy, from its next start on.
func link(from, to *site) *lab.Proxy {
	from.t.Helper()
	proxy, err := lab.NewProxy(to.Addr())
	testkit.Check(from.t, err)
	from.t.Cleanup(proxy.Close)
	from.Peers = append(from.Peers, proxy.Addr())
	return proxy
}

func (s *site) start() {
	s.t.Helper()
	testkit.Check(s.t, s.Start(patient(s.t)))
}

// startAs starts another build on the site's database.
func (s *site) startAs(b build) {
	s.t.Helper()
	s.Program = b.program
	s.start()
}

func (s *site) stop() {
	s.t.Helper()
	testkit.Check(s.t, s.Stop(patient(s.t)))
}

func (s *site) exec(statement string) {
	s.t.Helper()
	if _, err := s.db.ExecContext(patient(s.t), statement); err != nil {
		s.t.Fatalf("%s: %s: %v", s.Name, statement, err)
	}
}

func (s *site) rows(query string) []string {
	s.t.Helper()
	rows, err := s.db.Rows(patient(s.t), query)
	if err != nil {
		s.t.Fatalf("%s: %s: %v", s.Name, query, err)
	}
	return rows
}

func (s *site) wantRows(query string, want ...string) {
	s.t.Helper()
	if difference := lab.Differ(s.rows(query), want); difference != "" {
		s.t.Fatalf("%s: %s does not give what it should: %s", s.Name, query, difference)
	}
}

// cli runs a command of the site's own program, which must succeed.
func (s *site) cli(args ...string) string {
	s.t.Helper()
	result, err := s.Run(patient(s.t), args...)
	if err != nil || result.Code != 0 {
		s.t.Fatalf("%s: rowcast %q: %v, %+v", s.Name, args, err, result)
	}
	return result.Stdout
}

func (s *site) conflicts() (all api.Conflicts) {
	s.t.Helper()
	testkit.Check(s.t, json.Unmarshal([]byte(s.cli("conflicts", "--json")), &all))
	return all
}

// get returns the body of a route, which must be answered with the status code.
func (s *site) get(route string, want int) string {
	s.t.Helper()
	code, body, err := s.Get(patient(s.t), route)
	if err != nil || code != want {
		s.t.Fatalf("%s answers %s with %d, want %d: %s %v", s.Name, route, code, want, body, err)
	}
	return body
}

// settle waits until the sites hold each other's writes, and have them on disk.
func settle(sites ...*site) {
	t := sites[0].t
	t.Helper()
	for _, s := range sites {
		// The command passes over members that it cannot reach, and a link may still be coming up.
		testkit.Check(t, lab.Await(patient(t), func() error {
			result, err := s.Run(patient(t), "wait", "--json")
			if err != nil {
				return err
			}
			var waited api.Waited
			if result.Code != 0 || json.Unmarshal([]byte(result.Stdout), &waited) != nil {
				return fmt.Errorf("%s: rowcast wait: %+v", s.Name, result)
			}
			for _, other := range sites {
				if other != s && !slices.Contains(waited.Members, other.Name) {
					return fmt.Errorf("%s does not reach %s: %+v", s.Name, other.Name, waited)
				}
			}
			return nil
		}))
	}
}
