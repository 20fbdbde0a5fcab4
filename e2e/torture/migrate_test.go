package torture

import (
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
)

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

// dropPartition drops a day of archived events at one site. The judge wants them gone there, and
// nowhere else.
func (c *cluster) dropPartition(s *site) func() {
	day := -1 - c.round
	if c.archived(s)[int64(day)] != archivedRows {
		c.t.Fatalf("%s lacks events of day %d, before their partition is dropped", s.Name, day)
	}
	c.await(func() error {
		_, err := s.db.Exec("DROP TABLE " + partitionOf(day))
		return err
	})
	s.dropped[day] = true
	since := time.Now()
	return func() { c.awaitWrite(since, s) }
}

// archived counts the events of each archived day.
func (c *cluster) archived(s *site) map[int64]int64 {
	return c.pairs(s, "SELECT day, count(*) FROM events WHERE day < 0 GROUP BY day")
}

// rebuildSQL gives the two halves of a rebuild as migration tools make it: one copies a table, and
// the other puts the copy in its place, which drops the triggers.
func (c *cluster) rebuildSQL(s *site, name string) (copying, swapping string) {
	columns := "LIKE " + name + " INCLUDING ALL)"
	drop := "DROP TABLE " + name + " CASCADE"
	if s.db.Engine == lab.SQLite {
		var definition string
		c.check(s.db.QueryRow("SELECT sql FROM sqlite_master WHERE name = $1", name).Scan(&definition))
		_, columns, _ = strings.Cut(definition, "(")
		drop = "DROP TABLE " + name
	}
	copying = fmt.Sprintf("CREATE TABLE new_%[1]s(%[2]s; INSERT INTO new_%[1]s SELECT * FROM %[1]s;", name, columns)
	swapping = fmt.Sprintf("%[2]s; ALTER TABLE new_%[1]s RENAME TO %[1]s;", name, drop)
	if s.db.Engine == lab.Postgres && (name == orders.name || name == lines.name) {
		swapping += postgresForeignKey
	}
	return copying, swapping
}

// beginMigration opens a transaction in which dropping a table deletes no rows of its children.
func (c *cluster) beginMigration(s *site) (open *sql.Tx, commit func()) {
	db, err := lab.OpenDB(s.DB)
	c.check(err)
	c.t.Cleanup(func() { db.Close() })
	db.SetMaxOpenConns(1)
	if db.Engine == lab.SQLite {
		_, err := db.Exec("PRAGMA foreign_keys = off")
		c.check(err)
	}
	open, err = db.BeginTx(c.load.ctx, nil)
	c.check(err)
	return open, func() {
		c.check(open.Commit())
		c.check(db.Close())
	}
}

func (c *cluster) execIn(open *sql.Tx, script string) {
	c.t.Helper()
	if _, err := open.ExecContext(c.patient(), script); err != nil {
		c.t.Fatalf("%s: %v", script, err)
	}
}

func (c *cluster) runMigration(s *site, script string) {
	open, commit := c.beginMigration(s)
	c.execIn(open, script)
	commit()
}

// rebuildUnderLock rebuilds a SQLite table in one transaction, so that the copy misses nothing. The
// application goes on once the triggers are back, so that it is known which writes they missed.
func (c *cluster) rebuildUnderLock(s *site) func() {
	s.app.Lock()
	defer s.app.Unlock()
	name := "accounts"
	if c.random.IntN(4) > 0 {
		name = pick(c.random, tables).name
	}
	c.tell("%s rebuilds %s", s.Name, name)
	copying, swapping := c.rebuildSQL(s, name)
	open, commit := c.beginMigration(s)
	c.execIn(open, copying+swapping)
	if t := tableNamed(name); t != nil {
		c.writeUnseen(s, t, open, commit)
	} else {
		commit()
	}
	c.await(func() error {
		var trigger string
		return s.db.QueryRow("SELECT name FROM sqlite_master WHERE type = 'trigger' AND tbl_name = $1", name).Scan(&trigger)
	})
	since := time.Now()
	return func() { c.awaitWrite(since, s) }
}

// writeUnseen ends a migration with writes to the new table, which has no triggers: to a row that
// other sites are writing, and to two that they have left behind.
func (c *cluster) writeUnseen(s *site, t *table, open *sql.Tx, commit func()) {
	tx := c.newTransaction(s)
	tx.statement, tx.unseen = "a migration that no trigger saw", true
	at := func(number int64) draw {
		number = max(number, firstHotRow(0))
		return draw{engine: s.db.Engine, table: t, receipt: tx.receipt, number: number, other: -tx.receipt, column: t.values[0]}
	}
	hot := firstHotRow(tx.receipt)
	script := []string{at(hot + hotRows - 1).upsert(), at(hot - 1).update()}
	if slices.Contains(deletable, t) {
		script = append(script, at(hot-2).delete())
	}
	c.check(tx.runScript(open, script, []*table{t}))
	c.execIn(open, fmt.Sprintf("INSERT INTO receipts VALUES (%d)", tx.receipt))
	commit()
	tx.ended = time.Now()
	c.history.add(tx)
}

// rebuildInOneTransaction leaves the old PostgreSQL table open to the sidecar while the copy waits.
func (c *cluster) rebuildInOneTransaction(s *site) func() {
	t := c.startRebuild(s)
	copying, swapping := c.rebuildSQL(s, t.name)
	open, commit := c.beginMigration(s)
	c.execIn(open, copying)
	return func() {
		c.outdateCopy(s, t)
		c.execIn(open, swapping)
		commit()
		c.finishRebuild(s, t)
	}
}

// rebuildInSteps commits the copy, and later puts it in the table's place.
func (c *cluster) rebuildInSteps(s *site) func() {
	t := c.startRebuild(s)
	copying, swapping := c.rebuildSQL(s, t.name)
	c.runMigration(s, copying)
	return func() {
		c.outdateCopy(s, t)
		c.runMigration(s, swapping)
		c.finishRebuild(s, t)
	}
}

// startRebuild picks a table that no other site is rebuilding. It stops the site's application,
// whose writes its own migration would throw away.
func (c *cluster) startRebuild(s *site) *table {
	s.app.Lock()
	t := pick(c.random, slices.DeleteFunc(slices.Clone(tables), func(t *table) bool {
		partitioned := t == events && s.db.Engine == lab.Postgres
		return partitioned || c.rebuilding[t]
	}))
	c.rebuilding[t] = true
	c.tell("%s copies %s", s.Name, t.name)
	return t
}

// outdateCopy waits until the table has a write of another site's that its copy lacks.
func (c *cluster) outdateCopy(s *site, t *table) {
	copied := c.history.lastReceipt.Load()
	c.await(func() error {
		for at, receipt := range c.contents(s, t) {
			if receipt > copied {
				c.tell("%s swaps in a copy that lacks the receipt %d in %v", s.Name, receipt, at)
				return nil
			}
		}
		return fmt.Errorf("no write to %s reaches %s", t.name, s.Name)
	})
}

// finishRebuild runs rowcast wait before the application writes again, as the manual advises.
func (c *cluster) finishRebuild(s *site, t *table) {
	c.catchUp(s)
	delete(c.rebuilding, t)
	s.app.Unlock()
}
