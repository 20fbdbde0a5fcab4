package torture

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/internal/lab"
)

// joinEmpty adds a node whose database has no tables, as a neighbour of a site.
func (c *cluster) joinEmpty(neighbour *site) func() {
	joiner := c.newJoiner()
	return func() {
		// Like a table, a partition reaches a node only through neighbours that have it.
		joiner.dropped = maps.Clone(neighbour.dropped)
		c.join(joiner, neighbour)
	}
}

// joinWithOldRows adds a node that has the rows from before rowcast, once the cluster has deleted
// one of them and purged the delete. The node also has a row that no other has had.
func (c *cluster) joinWithOldRows(neighbour *site) func() {
	joiner := c.newJoiner()
	c.exec(joiner, schema(joiner.db.Engine))
	c.addOldRows(joiner)
	deleted := c.writeRow(neighbour, remove, items, int64(c.round))
	if len(deleted.writes) == 0 || c.contents(joiner, items)[deleted.writes[0].cell] == 0 {
		c.t.Fatalf("%s has no old item %d to delete, or %s lacks it", neighbour.Name, c.round, joiner.Name)
	}
	return func() {
		c.awaitPurge(deleted)
		c.writeRow(joiner, upsert, items, int64(-1-c.round))
		c.join(joiner, neighbour)
	}
}

func (c *cluster) newJoiner() *site {
	return c.newSite(pick(c.random, []lab.Engine{lab.SQLite, lab.Postgres}))
}

// join starts a sidecar, and its application once it has caught up.
func (c *cluster) join(joiner, neighbour *site) {
	c.tell("%s joins at %s", joiner.Name, neighbour.Name)
	c.link(joiner, neighbour)
	c.check(joiner.Start(c.patient()))
	c.check(joiner.AwaitOK(c.patient(), "/readyz"))
	c.catchUp(joiner)
	if c.receipts(joiner)[c.oldReceipt] == 0 {
		c.t.Fatalf("%s has caught up, but lacks the first receipt", joiner.Name)
	}
	joiner.added = c.countAddedColumns(joiner)
	c.databases.Lock()
	c.sites = append(c.sites, joiner)
	c.databases.Unlock()
	c.startApplication(joiner)
}

// countAddedColumns is for a site whose tables rowcast may have created.
func (c *cluster) countAddedColumns(s *site) int {
	rows, err := s.db.Query("SELECT * FROM items LIMIT 0")
	c.check(err)
	defer rows.Close()
	columns, err := rows.Columns()
	c.check(err)
	return len(slices.DeleteFunc(columns, func(name string) bool { return !strings.HasPrefix(name, "added") }))
}

// retireJoiners takes a settled cluster back to its founders, so that it does not grow with each round.
func (c *cluster) retireJoiners() {
	joiners := slices.Clone(c.sites[founders:])
	c.databases.Lock()
	c.sites = c.sites[:founders]
	c.databases.Unlock()
	c.links = slices.DeleteFunc(c.links, func(l *link) bool { return slices.Contains(joiners, l.from) })
	for _, joiner := range joiners {
		c.check(joiner.Stop(c.patient()))
		c.check(joiner.db.Close())
		c.await(func() error {
			result, err := c.sites[0].Run(c.patient(), "members", "remove", joiner.Name)
			if err == nil && result.Code != 0 {
				return fmt.Errorf("remove %s: %s", joiner.Name, result.Stderr)
			}
			return err
		})
		c.tell("%s has been retired", joiner.Name)
	}
}
