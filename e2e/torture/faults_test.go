package torture

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
)

const (
	faultsAtOnceMax = 3
	commitsPerFault = 15          // on average
	lockTime        = time.Second // at the least
)

// A fault begins at a site, and returns what ends it. That fails the test unless the fault has had
// its effect.
type fault struct {
	name   string
	engine lab.Engine // if it needs one
	begin  func(*cluster, *site) (end func())
	// endsAfter names the faults that must be over before this one can end.
	endsAfter []string
}

var (
	// These keep writes from reaching some node.
	obstacles = []string{"kill", "freeze", "partition", "absence", "held lock"}
	// A purge waits a long time for a member that is linked and does not answer.
	silences = []string{"freeze", "held lock"}
)

var faults = []fault{
	{"kill", "", (*cluster).kill, nil},
	{"freeze", "", (*cluster).freeze, nil},
	{"partition", "", (*cluster).partition, nil},
	{"absence", "", (*cluster).stayAway, silences},
	{"held lock", "", (*cluster).holdLock, nil},
	{"restore", lab.SQLite, (*cluster).restore, silences},
	{"restore", lab.Postgres, (*cluster).restore, silences},
	{"added column", "", (*cluster).migrate, nil},
	{"dropped partition", lab.Postgres, (*cluster).dropPartition, nil},
	{"rebuild", lab.SQLite, (*cluster).rebuildUnderLock, nil},
	{"rebuild", lab.Postgres, (*cluster).rebuildInOneTransaction, obstacles},
	{"rebuild in steps", lab.SQLite, (*cluster).rebuildInSteps, obstacles},
	{"rebuild in steps", lab.Postgres, (*cluster).rebuildInSteps, obstacles},
	{"empty joiner", "", (*cluster).joinEmpty, obstacles},
	{"joiner with old rows", "", (*cluster).joinWithOldRows, obstacles},
}

// An activeFault has begun and not ended.
type activeFault struct {
	fault
	site *site
	end  func()
}

// dealFaults runs each fault once, in a random order and overlapping, at one of the founders each.
func (c *cluster) dealFaults() {
	var active []*activeFault
	for _, i := range c.random.Perm(len(faults)) {
		f := faults[i]
		if !regexp.MustCompile(*onlyFaults).MatchString(f.name) {
			continue
		}
		unfit := func(s *site) bool { return s.afflicted || f.engine != "" && f.engine != s.db.Engine }
		fit := func() []*site { return slices.DeleteFunc(slices.Clone(c.sites[:founders]), unfit) }
		for room := 1 + c.random.IntN(faultsAtOnceMax); len(active) > min(room, faultsAtOnceMax-1) || len(fit()) == 0; {
			active = c.endFault(active, pick(c.random, active))
		}
		s := pick(c.random, fit())
		c.tell("%s at %s begins", f.name, s.Name)
		s.afflicted = true
		active = append(active, &activeFault{f, s, f.begin(c, s)})
		c.awaitCommits(1 + c.random.IntN(2*commitsPerFault))
	}
	for len(active) > 0 {
		active = c.endFault(active, pick(c.random, active))
	}
}

// endFault ends a fault and those that it must follow, and returns the rest.
func (c *cluster) endFault(active []*activeFault, f *activeFault) []*activeFault {
	for _, name := range f.endsAfter {
		if i := slices.IndexFunc(active, func(a *activeFault) bool { return a.name == name }); i >= 0 {
			active = c.endFault(active, active[i])
		}
	}
	f.end()
	f.site.afflicted = false
	c.faults[f.name]++
	c.tell("%s at %s has ended", f.name, f.site.Name)
	return slices.DeleteFunc(active, func(a *activeFault) bool { return a == f })
}

// healthySite picks a founder that has no fault.
func (c *cluster) healthySite() *site {
	return pick(c.random, slices.DeleteFunc(slices.Clone(c.sites[:founders]), func(s *site) bool { return s.afflicted }))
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

// awaitWrite returns a transaction that began after a time, at one of the sites.
func (c *cluster) awaitWrite(after time.Time, sites ...*site) (found *transaction) {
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
	if w := c.awaitWrite(since, c.others(sites...)...); c.receipts(sites[0])[w.receipt] != 0 {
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
	inside := []*site{s, pick(c.random, c.sites)}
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

// stayAway stops a sidecar until the others have purged a delete that it lacks. Its application writes on.
func (c *cluster) stayAway(s *site) func() {
	comeBack := c.kill(s)
	deleted := c.deleteAnItem()
	return func() {
		c.awaitPurge(deleted)
		comeBack()
	}
}

// deleteAnItem deletes a row that the load is writing, at a site with no fault.
func (c *cluster) deleteAnItem() *transaction {
	s := c.healthySite()
	for {
		number := firstHotRow(c.history.lastReceipt.Load())
		if tx := c.writeRow(s, remove, items, number); len(tx.writes) > 0 {
			return tx
		}
		c.writeRow(s, upsert, items, number)
	}
}

var purgeReport = regexp.MustCompile(`time=(\S+) .*msg=purged .*tombstones=[1-9]`)

// awaitPurge waits until some node has purged tombstones after a delete has passed the horizon.
func (c *cluster) awaitPurge(deleted *transaction) {
	if !c.upkeep.purge {
		return
	}
	c.await(func() error {
		for _, s := range c.sites {
			reports := purgeReport.FindAllStringSubmatch(s.Log(), -1)
			if len(reports) == 0 {
				continue
			}
			at, err := time.Parse(time.RFC3339, reports[len(reports)-1][1])
			if err != nil {
				return lab.Final(err)
			}
			if at.After(deleted.ended.Add(horizon)) {
				return nil
			}
		}
		return fmt.Errorf("no node has purged since the horizon passed %v", deleted)
	})
}

// holdLock keeps a transaction open that has locked a row, or on SQLite the database, while another
// site writes that row. The sidecar must wait, and stay healthy.
func (c *cluster) holdLock(s *site) func() {
	c.check(s.AwaitOK(c.patient(), "/healthz"))
	open, err := s.db.BeginTx(c.load.ctx, nil)
	c.check(err)
	if s.db.Engine == lab.Postgres {
		_, err := open.Exec("SELECT FROM profiles WHERE id = $1 FOR UPDATE", c.round)
		c.check(err)
	}
	blocked := c.writeRow(c.healthySite(), update, profiles, int64(c.round))
	return func() {
		c.awaitWrite(blocked.ended.Add(lockTime), c.others(s)...)
		if code, body, err := s.Get(c.patient(), "/healthz"); code != http.StatusOK {
			c.t.Errorf("beside a held lock, %s answers /healthz with %d: %s %v", s.Name, code, body, err)
		}
		if c.contents(s, profiles)[blocked.writes[0].cell] == blocked.receipt {
			c.t.Fatalf("the lock at %s did not hold back %v", s.Name, blocked)
		}
		c.check(open.Rollback())
	}
}
