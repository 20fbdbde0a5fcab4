package torture

import (
	cryptorand "crypto/rand"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/sidecar/api"
)

const (
	accounts       = 10
	openingBalance = 1000

	// Every transaction leaves a receipt, which nothing overwrites: it tells whether the
	// transaction has reached a node.
	schema = `CREATE TABLE accounts(id BIGINT NOT NULL PRIMARY KEY, balance BIGINT NOT NULL);
		CREATE TABLE items(id BIGINT NOT NULL PRIMARY KEY, receipt BIGINT NOT NULL);
		CREATE TABLE receipts(id BIGINT NOT NULL PRIMARY KEY)`

	// An audit would mend what this test is looking for, and a purge changes who wins.
	config = `schedule: {audit: "off", purge: "off"}`
)

type cluster struct {
	t      *testing.T
	random *rand.Rand
	sites  []*site
	links  []*link
	// teller alone makes transfers. Once restored it is a second writer to its own past, so it is
	// offDuty until it has caught up.
	teller  *site
	offDuty atomic.Bool

	history    history
	totalsRead atomic.Int64
	faults     map[string]int
	fates      map[fate]int
	story      []string // the faults, for a failure's report
}

// A site is a database, its application and its sidecar.
type site struct {
	*lab.Node
	afflicted bool

	app   sync.RWMutex // held to stop the application
	db    *lab.DB
	added int // how many columns migrations have added to items
}

type link struct {
	*lab.Proxy
	from, to *site
}

// newCluster starts a ring with one chord.
func newCluster(t *testing.T, program string, random *rand.Rand) *cluster {
	c := &cluster{t: t, random: random, faults: map[string]int{}}
	dir, secret := t.TempDir(), cryptorand.Text()+cryptorand.Text()
	for i, draw := range random.Perm(5) {
		name := fmt.Sprintf("%c-%s", 'a'+i, lab.SQLite)
		location := filepath.Join(dir, name+".db")
		if draw < 2 {
			name, location = fmt.Sprintf("%c-%s", 'a'+i, lab.Postgres), pgtest.NewDatabase(t)
		}
		node, err := lab.NewNode(program, dir, name, location)
		c.check(err)
		node.Secret, node.Config = secret, config
		s := &site{Node: node}
		c.connect(s)
		t.Cleanup(func() { c.close(s) })
		c.exec(s, schema)
		c.sites = append(c.sites, s)
	}
	for _, ends := range [][2]int{{0, 1}, {1, 2}, {2, 3}, {3, 4}, {4, 0}, {0, 2}} {
		from, to := c.sites[ends[0]], c.sites[ends[1]]
		proxy, err := lab.NewProxy(to.Addr())
		c.check(err)
		t.Cleanup(proxy.Close)
		from.Peers = append(from.Peers, proxy.Addr())
		c.links = append(c.links, &link{Proxy: proxy, from: from, to: to})
	}
	c.teller = c.sites[random.IntN(len(c.sites))]
	for id := range accounts {
		c.exec(c.teller, "INSERT INTO accounts VALUES ($1, $2)", id, openingBalance)
	}
	for _, s := range c.sites {
		c.check(s.Launch())
	}
	c.settle()
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the teller is %s, and the faults were:\n%s", c.teller.Name, strings.Join(c.story, "\n"))
		}
	})
	return c
}

func (c *cluster) connect(s *site) {
	db, err := lab.OpenDB(s.DB)
	c.check(err)
	s.db = db
}

func (c *cluster) close(s *site) {
	s.Close()
	s.db.Close()
	if log := s.Log(); c.t.Failed() {
		c.t.Logf("the log of %s ends:\n%s", s.Name, log[max(0, len(log)-4000):])
	}
}

// settle waits until every node has the writes of all the others.
func (c *cluster) settle() {
	for _, s := range c.sites {
		c.check(s.AwaitOK(c.patient(), "/healthz"))
	}
	for _, s := range c.sites {
		c.await(func() error {
			waited, err := ask[api.Waited](c, s, "wait")
			for _, other := range c.sites {
				if err == nil && other != s && !slices.Contains(waited.Members, other.Name) {
					return fmt.Errorf("%s does not reach %s", s.Name, other.Name)
				}
			}
			return err
		})
	}
	c.offDuty.Store(false)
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

// pairs runs a query for two integers, and maps the first to the second.
func (c *cluster) pairs(s *site, query string) map[int64]int64 {
	c.t.Helper()
	rows, err := s.db.QueryContext(c.patient(), query)
	c.check(err)
	defer rows.Close()
	found := map[int64]int64{}
	for rows.Next() {
		var key, value int64
		c.check(rows.Scan(&key, &value))
		found[key] = value
	}
	c.check(rows.Err())
	return found
}

// receipts maps each receipt that a site has to 1.
func (c *cluster) receipts(s *site) map[int64]int64 { return c.pairs(s, "SELECT id, 1 FROM receipts") }
