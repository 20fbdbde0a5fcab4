package torture

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/pgtest"
)

const (
	faultsAtOnceMax = 3
	commitsPerFault = 25 // on average
)

// A fault begins at a site, and returns what ends it. That fails the test unless the fault has had
// its effect.
type fault struct {
	name   string
	engine lab.Engine // if it needs one
	begin  func(*cluster, *site) (end func())
}

var faults = []fault{
	{"kill", "", (*cluster).kill},
	{"freeze", "", (*cluster).freeze},
	{"partition", "", (*cluster).partition},
	{"restore", lab.SQLite, (*cluster).restore},
	{"restore", lab.Postgres, (*cluster).restore},
	{"add a column", "", (*cluster).migrate},
	{"rebuild", lab.SQLite, (*cluster).rebuild},
}

// dealFaults runs each fault once, in a random order and overlapping, at one site each.
func (c *cluster) dealFaults() {
	var active []func()
	endOne := func() {
		i := c.random.IntN(len(active))
		active[i]()
		active = slices.Delete(active, i, i+1)
	}
	for _, i := range c.random.Perm(len(faults)) {
		f := faults[i]
		unfit := func(s *site) bool { return s.afflicted || f.engine != "" && f.engine != s.db.Engine }
		fit := func() []*site { return slices.DeleteFunc(slices.Clone(c.sites), unfit) }
		for room := 1 + c.random.IntN(faultsAtOnceMax); len(active) > min(room, faultsAtOnceMax-1) || len(fit()) == 0; {
			endOne()
		}
		s := fit()[c.random.IntN(len(fit()))]
		c.tell("%s at %s begins", f.name, s.Name)
		s.afflicted = true
		end := f.begin(c, s)
		active = append(active, func() {
			end()
			s.afflicted = false
			c.faults[f.name]++
			c.tell("%s at %s has ended", f.name, s.Name)
		})
		c.awaitCommits(1 + c.random.IntN(2*commitsPerFault))
	}
	for len(active) > 0 {
		endOne()
	}
}

func (c *cluster) tell(format string, args ...any) {
	c.story = append(c.story, time.Now().UTC().Format("15:04:05.000 ")+fmt.Sprintf(format, args...))
}

func (c *cluster) awaitCommits(n int) {
	want := len(c.history.all()) + n
	c.await(func() error {
		if have := len(c.history.all()); have < want {
			return fmt.Errorf("the applications are stuck %d commits short", want-have)
		}
		return nil
	})
}

// awaitWrite returns a write that began after a time, at one of the sites.
func (c *cluster) awaitWrite(after time.Time, sites ...*site) (found *write) {
	c.await(func() error {
		for _, w := range c.history.all() {
			if w.began.After(after) && slices.Contains(sites, w.site) {
				found = w
				return nil
			}
		}
		return fmt.Errorf("the application at %s commits nothing", sites[0].Name)
	})
	return found
}

// wantCutOff demands that what was written elsewhere since a time has not reached the sites.
func (c *cluster) wantCutOff(since time.Time, sites ...*site) {
	others := slices.DeleteFunc(slices.Clone(c.sites), func(s *site) bool { return slices.Contains(sites, s) })
	if w := c.awaitWrite(since, others...); c.receipts(sites[0])[w.receipt] != 0 {
		c.t.Fatalf("%s should be cut off, but has %v", sites[0].Name, w)
	}
}

func (c *cluster) killSidecar(s *site) {
	if !s.Running() {
		c.t.Fatalf("%s has exited by itself", s.Name)
	}
	s.Kill()
}

func (c *cluster) kill(s *site) func() {
	c.killSidecar(s)
	since := time.Now()
	return func() {
		c.awaitWrite(since, s)
		c.wantCutOff(since, s)
		c.check(s.Launch())
	}
}

func (c *cluster) freeze(s *site) func() {
	s.Freeze()
	since := time.Now()
	return func() {
		c.wantCutOff(since, s)
		s.Thaw()
	}
}

// partition parts a site, and maybe a second, from the rest.
func (c *cluster) partition(s *site) func() {
	inside := []*site{s, c.sites[c.random.IntN(len(c.sites))]}
	crossing := slices.DeleteFunc(slices.Clone(c.links), func(l *link) bool {
		return slices.Contains(inside, l.from) == slices.Contains(inside, l.to)
	})
	for _, l := range crossing {
		l.Cut()
	}
	since := time.Now()
	return func() {
		c.wantCutOff(since, inside...)
		for _, l := range crossing {
			l.Heal()
		}
	}
}

// restore takes a backup of a database in use, and later puts it back.
func (c *cluster) restore(s *site) func() {
	backup := filepath.Join(c.t.TempDir(), "backup")
	if s.db.Engine == lab.SQLite {
		c.exec(s, "VACUUM INTO $1", backup)
	} else {
		c.runPostgresProgram(s, "pg_dump", "--clean", "--if-exists", "--no-sync", "--file", backup)
	}
	since := time.Now()
	return func() {
		undone := c.awaitWrite(since, s)
		s.app.Lock()
		defer s.app.Unlock()
		c.killSidecar(s)
		lost := c.receipts(s)
		c.putBack(s, backup)
		if c.receipts(s)[undone.receipt] != 0 {
			c.t.Fatalf("the restore of %s did not undo %v", s.Name, undone)
		}
		for _, other := range c.sites {
			for receipt := range c.receipts(other) {
				delete(lost, receipt)
			}
		}
		for _, w := range c.history.all() {
			w.atRisk = w.atRisk || lost[w.receipt] != 0
		}
		if s == c.teller {
			c.offDuty.Store(true)
		}
		c.check(s.Launch())
	}
}

func (c *cluster) putBack(s *site, backup string) {
	c.check(s.db.Close())
	if s.db.Engine == lab.SQLite {
		c.check(os.RemoveAll(s.DB + "-wal"))
		c.check(os.RemoveAll(s.DB + "-shm"))
		c.check(os.Rename(backup, s.DB))
	} else {
		c.runPostgresProgram(s, "psql", "--no-psqlrc", "--single-transaction", "--set", "ON_ERROR_STOP=1", "--file", backup)
	}
	c.connect(s)
}

func (c *cluster) runPostgresProgram(s *site, name string, args ...string) {
	if output, err := exec.Command(pgtest.Server(c.t).Program(name), append(args, "--dbname", s.DB)...).CombinedOutput(); err != nil {
		c.t.Fatalf("%s: %v\n%s", name, err, output)
	}
}

// migrate adds a column at one site, whose application starts to fill it. The others get theirs
// when the round ends.
func (c *cluster) migrate(s *site) func() {
	c.addColumn(s)
	since := time.Now()
	return func() { c.awaitWrite(since, s) }
}

func (c *cluster) addColumn(s *site) {
	s.app.Lock()
	defer s.app.Unlock()
	s.added++
	c.exec(s, fmt.Sprintf("ALTER TABLE items ADD COLUMN added%d BIGINT", s.added))
}

func (c *cluster) finishMigrations() {
	most := slices.MaxFunc(c.sites, func(a, b *site) int { return a.added - b.added }).added
	for _, s := range c.sites {
		for s.added < most {
			c.addColumn(s)
		}
	}
}

// rebuild copies a table as SQLite's migration tools do, which drops its triggers. The application
// goes on once they are back, since a write that no trigger saw has no time to be judged by.
func (c *cluster) rebuild(s *site) func() {
	s.app.Lock()
	defer s.app.Unlock()
	table := []string{"accounts", "items"}[c.random.IntN(2)]
	var definition string
	c.check(s.db.QueryRow("SELECT sql FROM sqlite_master WHERE name = $1", table).Scan(&definition))
	_, columns, _ := strings.Cut(definition, "(")
	c.exec(s, fmt.Sprintf(`BEGIN IMMEDIATE; CREATE TABLE rebuilt(%[2]s; INSERT INTO rebuilt SELECT * FROM %[1]s;
		DROP TABLE %[1]s; ALTER TABLE rebuilt RENAME TO %[1]s; COMMIT`, table, columns))
	c.await(func() error {
		var trigger string
		return s.db.QueryRow("SELECT name FROM sqlite_master WHERE type = 'trigger' AND tbl_name = $1", table).Scan(&trigger)
	})
	since := time.Now()
	return func() { c.awaitWrite(since, s) }
}
