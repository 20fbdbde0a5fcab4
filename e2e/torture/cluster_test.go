package torture

import (
	cryptorand "crypto/rand"
	"database/sql"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/sidecar/api"
)

// horizon is how long a tombstone is kept for a node that is away.
const horizon = 2 * time.Second

// founders is how many sites a cluster starts with. Late joiners follow them in its list.
const founders = 5

type cluster struct {
	t       *testing.T
	random  *rand.Rand
	program string
	dir     string
	secret  string
	upkeep  upkeep

	// databases is held to change the list of sites or to reopen a database, since watchArrivals reads them.
	databases sync.RWMutex
	sites     []*site
	links     []*link
	created   int // how many sites there have been
	// teller alone makes transfers. Once restored it is a second writer to its own past, so it is
	// offDuty until it has caught up.
	teller  *site
	offDuty atomic.Bool

	load       *load
	history    history
	oldReceipt int64 // the one in the rows from before rowcast
	round      int
	rebuilding map[*table]bool

	totalsRead atomic.Int64
	faults     map[string]int
	fates      map[fate]int
	story      []string // the faults, for a failure's report
}

// A site is a database, its application and its sidecar.
type site struct {
	*lab.Node
	afflicted bool

	app     sync.RWMutex // held to stop the application
	db      *lab.DB
	added   int          // how many columns migrations have added to items
	dropped map[int]bool // the days whose partitions were dropped
}

type link struct {
	*lab.Proxy
	from, to *site
}

// newCluster starts a ring with one chord.
func newCluster(t *testing.T, program string, seed uint64) *cluster {
	c := &cluster{
		t: t, random: rand.New(rand.NewPCG(seed, 0)), program: program, dir: t.TempDir(),
		secret: cryptorand.Text() + cryptorand.Text(), upkeep: upkeepOf(seed),
		faults: map[string]int{}, rebuilding: map[*table]bool{},
	}
	t.Cleanup(c.tellFaults)
	for _, place := range c.random.Perm(founders) {
		engine := lab.SQLite
		if place < 2 {
			engine = lab.Postgres
		}
		s := c.newSite(engine)
		c.exec(s, schema(engine))
		c.addOldRows(s)
		c.sites = append(c.sites, s)
	}
	for _, ends := range [][2]int{{0, 1}, {1, 2}, {2, 3}, {3, 4}, {4, 0}, {0, 2}} {
		c.link(c.sites[ends[0]], c.sites[ends[1]])
	}
	c.teller = pick(c.random, c.sites)
	c.tell("the teller is %s, and the settings are %s", c.teller.Name, c.upkeep.config())
	for id := range accounts {
		c.exec(c.teller, "INSERT INTO accounts VALUES ($1, $2)", id, openingBalance)
	}
	for _, s := range c.sites {
		c.check(s.Launch())
	}
	c.settle()
	c.watchArrivals()
	return c
}

// upkeep says which background jobs the sidecars run.
type upkeep struct{ audit, purge bool }

// upkeepOf leaves the audit off under half the seeds, since it would mend copies that replication had
// left different. Under half of those the purge is off too, so that it can excuse nothing.
func upkeepOf(seed uint64) upkeep {
	return []upkeep{{}, {audit: true, purge: true}, {audit: true, purge: true}, {purge: true}}[seed%4]
}

func (u upkeep) config() string {
	audit, purge := "off", "off"
	if u.audit {
		audit = "@every 3s"
	}
	if u.purge {
		purge = "@every 2s"
	}
	return fmt.Sprintf(`{schedule: {audit: %q, purge: %q}, tombstone_horizon: %v, tables: {profiles: {merge: column}}}`, audit, purge, horizon)
}

// newSite makes an empty database, and a sidecar that has not started.
func (c *cluster) newSite(engine lab.Engine) *site {
	name := fmt.Sprintf("%c-%s", 'a'+c.created, engine)
	c.created++
	location := filepath.Join(c.dir, name+".db")
	if engine == lab.Postgres {
		location = pgtest.NewDatabase(c.t)
	}
	node, err := lab.NewNode(c.program, c.dir, name, location)
	c.check(err)
	node.Secret, node.Config = c.secret, c.upkeep.config()
	s := &site{Node: node, dropped: map[int]bool{}}
	c.connect(s)
	c.t.Cleanup(func() { c.close(s) })
	return s
}

// addOldRows fills a database before its sidecar first starts. Every database gets the same rows,
// so the history has them once.
func (c *cluster) addOldRows(s *site) {
	tx := c.newTransaction(s)
	first := c.oldReceipt == 0
	if first {
		c.oldReceipt, tx.statement = tx.receipt, "rows from before rowcast"
	}
	var script []string
	for _, t := range tables {
		for number := range int64(oldRows) {
			script = append(script, draw{table: t, receipt: c.oldReceipt, number: number, other: number}.insert())
		}
	}
	if !first {
		c.exec(s, strings.Join(script, ";"))
		return
	}
	c.check(c.commit(tx, sql.LevelDefault, func(open *sql.Tx) error { return tx.runScript(open, script, tables) }))
	tx.prompt.Store(true)
}

func (c *cluster) link(from, to *site) {
	proxy, err := lab.NewProxy(to.Addr())
	c.check(err)
	c.t.Cleanup(proxy.Close)
	from.Peers = append(from.Peers, proxy.Addr())
	c.links = append(c.links, &link{Proxy: proxy, from: from, to: to})
}

func (c *cluster) connect(s *site) {
	db, err := lab.OpenDB(s.DB)
	c.check(err)
	s.db = db
}

func (c *cluster) close(s *site) {
	s.Close()
	s.db.Close()
	c.tellLog(s)
}

// others lists the sites but for some.
func (c *cluster) others(some ...*site) []*site {
	return slices.DeleteFunc(slices.Clone(c.sites), func(s *site) bool { return slices.Contains(some, s) })
}

// settle waits until every node has the writes of all the others.
func (c *cluster) settle() {
	for _, s := range c.sites {
		c.check(s.AwaitOK(c.patient(), "/healthz"))
	}
	for _, s := range c.sites {
		c.catchUp(s)
	}
	c.offDuty.Store(false)
}

// catchUp runs rowcast wait at a site until it has reached all the others.
func (c *cluster) catchUp(s *site) {
	c.t.Helper()
	c.await(func() error {
		waited, err := ask[api.Waited](c, s, "wait")
		if err != nil {
			return err
		}
		for _, other := range c.others(s) {
			if !slices.Contains(waited.Members, other.Name) {
				return fmt.Errorf("%s does not reach %s", s.Name, other.Name)
			}
		}
		return nil
	})
}

// ask runs a command with --json, and decodes what it prints.
func ask[Answer any](c *cluster, s *site, command string) (answer Answer, err error) {
	result, err := s.Run(c.patient(), command, "--json")
	if err != nil || result.Code != 0 {
		return answer, fmt.Errorf("%s: rowcast %s: %v: %+v", s.Name, command, err, result)
	}
	return answer, json.Unmarshal([]byte(result.Stdout), &answer)
}

func (c *cluster) await(condition func() error) {
	c.t.Helper()
	c.check(lab.Await(c.patient(), condition))
}

func (c *cluster) exec(s *site, statement string, args ...any) {
	c.t.Helper()
	if _, err := s.db.ExecContext(c.patient(), statement, args...); err != nil {
		c.t.Fatalf("%s: %s: %v", s.Name, statement, err)
	}
}

// readPairs runs a query for two integers, and maps the first to the second.
func readPairs(db *lab.DB, query string) (map[int64]int64, error) {
	rows, err := db.Query(query)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	found := map[int64]int64{}
	for rows.Next() {
		var key, value int64
		if err := rows.Scan(&key, &value); err != nil {
			return nil, err
		}
		found[key] = value
	}
	return found, rows.Err()
}

func (c *cluster) pairs(s *site, query string) map[int64]int64 {
	c.t.Helper()
	found, err := readPairs(s.db, query)
	c.check(err)
	return found
}

func (c *cluster) contents(s *site, some ...*table) contents {
	c.t.Helper()
	found, err := readContents(s.db, some...)
	c.check(err)
	return found
}

// receipts maps each receipt that a site has to 1.
func (c *cluster) receipts(s *site) map[int64]int64 { return c.pairs(s, "SELECT id, 1 FROM receipts") }
