package e2e

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/internal/samples"
	"github.com/rowcast/rowcast/internal/testkit"
)

const (
	sqlite   = lab.SQLite
	postgres = lab.Postgres

	// tableT is the table that a test has unless it says otherwise.
	tableT = "CREATE TABLE t(id INTEGER PRIMARY KEY, v TEXT)"
)

// A site is a database, its application and its sidecar. Set the Node's fields, such as Config and
// Flags, before start.
type site struct {
	*lab.Node
	t      testing.TB
	db     *lab.DB
	engine lab.Engine
	links  map[*site]*lab.Proxy // its neighbours; nil for one that is reached with no proxy
}

// newSite makes a database and runs the statements in it. The sidecar is not started. With no
// statement, a SQLite file does not exist yet.
func newSite(t testing.TB, name string, engine lab.Engine, statements ...string) *site {
	t.Helper()
	location := filepath.Join(t.TempDir(), name+".db")
	if engine == postgres {
		location = pgtest.NewDatabase(t)
	}
	s := siteAt(t, name, location)
	for _, statement := range statements {
		s.exec(statement)
	}
	return s
}

// sampleSite is a site on a copy of a SQLite sample, such as "chinook.db".
func sampleSite(t testing.TB, name, sample string) *site {
	t.Helper()
	location := filepath.Join(t.TempDir(), name+".db")
	copyFile(t, samples.Path(t, "samples/"+sample), location)
	return siteAt(t, name, location)
}

// siteAt is a site on a given SQLite path or PostgreSQL URL.
func siteAt(t testing.TB, name, location string) *site {
	t.Helper()
	node, err := lab.NewNode(program(t), t.TempDir(), name, location)
	testkit.Check(t, err)
	// Each test is a cluster of its own, whoever had its ports before.
	node.Secret = fmt.Sprintf("%x", sha256.Sum256([]byte(buildDir+t.Name())))
	db, err := lab.OpenDB(location)
	testkit.Check(t, err)
	s := &site{Node: node, t: t, db: db, engine: db.Engine, links: map[*site]*lab.Proxy{}}
	t.Cleanup(s.close)
	return s
}

var crash = regexp.MustCompile(`(?m)WARNING: DATA RACE|^panic: |^fatal error: |http: panic serving|^SIG[A-Z]+: `)

func (s *site) close() {
	s.Close()
	s.db.Close()
	log := s.Log()
	if at := crash.FindStringIndex(log); at != nil {
		s.t.Errorf("%s crashed or raced:\n%.8000s", s.Name, log[at[0]:])
	}
	if s.t.Failed() {
		lines := strings.Split(log, "\n")
		s.t.Logf("the log of %s (%s) ends:\n%s", s.Name, s.engine, strings.Join(lines[max(0, len(lines)-40):], "\n"))
	}
}

// start starts the sidecars together, and waits until each is healthy.
func start(sites ...*site) {
	sites[0].t.Helper()
	for _, s := range sites {
		testkit.Check(s.t, s.Launch())
	}
	for _, s := range sites {
		testkit.Check(s.t, s.AwaitOK(patient(s.t), "/healthz"))
	}
}

func (s *site) start() {
	s.t.Helper()
	start(s)
}

// stop sends SIGTERM, and demands a clean exit.
func (s *site) stop() {
	s.t.Helper()
	testkit.Check(s.t, s.Stop(patient(s.t)))
}

func (s *site) restart() {
	s.t.Helper()
	s.stop()
	s.start()
}

// exec writes as the application. Without arguments, it takes several statements.
func (s *site) exec(statement string, args ...any) {
	s.t.Helper()
	if _, err := s.db.ExecContext(patient(s.t), statement, args...); err != nil {
		s.t.Fatalf("%s: %.300s: %v", s.Name, statement, err)
	}
}

// fill inserts the ids from first to last into t, in one statement.
func (s *site) fill(first, last int) {
	s.t.Helper()
	s.exec(fmt.Sprintf(`WITH RECURSIVE n(i) AS (SELECT %d UNION ALL SELECT i + 1 FROM n WHERE i < %d)
		INSERT INTO t(id, v) SELECT i, 'row ' || i || ' of ' || (i * 2654435761 %% 4294967291) FROM n`, first, last))
}

// rows reads as the application, in the form of lab.DB.Rows: "1|text|NULL".
func (s *site) rows(query string, args ...any) []string {
	s.t.Helper()
	rows, err := s.db.Rows(patient(s.t), query, args...)
	if err != nil {
		s.t.Fatalf("%s: %s: %v", s.Name, query, err)
	}
	return rows
}

// tables lists the user's tables.
func (s *site) tables() []string {
	s.t.Helper()
	tables, err := s.db.Tables(patient(s.t))
	testkit.Check(s.t, err)
	return tables
}

// copyFile must not be given a SQLite file that this process has open: see lab.DB.
func copyFile(t testing.TB, from, to string) {
	t.Helper()
	data, err := os.ReadFile(from)
	testkit.Check(t, err)
	testkit.Check(t, os.WriteFile(to, data, 0o600))
}

// tick makes the next write later than the last: SQLite's clock counts in milliseconds.
func tick() { time.Sleep(3 * time.Millisecond) }

// noise is text that does not compress.
func noise(bytes int) string {
	random := make([]byte, bytes)
	rand.Read(random)
	return base64.RawStdEncoding.EncodeToString(random)[:bytes]
}
