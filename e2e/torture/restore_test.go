package torture

import (
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/pgtest"
)

// restore takes a backup of a database in use, and puts it back once a later delete has been purged.
func (c *cluster) restore(s *site) func() {
	// The backup is likely to hold the log entry of this write, which the sidecar would read again.
	number := max(firstHotRow(c.history.lastReceipt.Load())-1, firstHotRow(0))
	c.writeRow(s, upsert, events, number)
	backup := filepath.Join(c.t.TempDir(), "backup")
	if s.db.Engine == lab.SQLite {
		c.exec(s, "VACUUM INTO $1", backup)
	} else {
		c.runPostgresProgram(s, "pg_dump", "--clean", "--if-exists", "--no-sync", "--file", backup)
	}
	c.tell("%s has been backed up", s.Name)
	since := time.Now()
	deleted := c.writeRow(s, remove, events, number)
	return func() {
		c.awaitPurge(deleted)
		undone := c.awaitWrite(since, s)
		s.app.Lock()
		defer s.app.Unlock()
		c.killSidecar(s)
		had := c.receipts(s)
		c.putBack(s, backup)
		if c.receipts(s)[undone.receipt] != 0 {
			c.t.Fatalf("the restore of %s did not undo %v", s.Name, undone)
		}
		c.markUndone(s, had)
		if s == c.teller {
			c.offDuty.Store(true)
		}
		c.check(s.Launch())
	}
}

// markUndone marks the transactions that a site had before its restore, and has no longer.
func (c *cluster) markUndone(s *site, had map[int64]int64) {
	has, elsewhere := c.receipts(s), map[int64]int64{}
	for _, other := range c.others(s) {
		maps.Copy(elsewhere, c.receipts(other))
	}
	for _, tx := range c.history.all() {
		if had[tx.receipt] != 0 && has[tx.receipt] == 0 {
			tx.undoneAt = append(tx.undoneAt, s)
			tx.atRisk = tx.atRisk || elsewhere[tx.receipt] == 0
		}
	}
}

func (c *cluster) putBack(s *site, backup string) {
	c.databases.Lock()
	defer c.databases.Unlock()
	c.check(s.db.Close())
	if s.db.Engine == lab.SQLite {
		c.check(os.RemoveAll(s.DB + "-wal"))
		c.check(os.RemoveAll(s.DB + "-shm"))
		c.check(os.Rename(backup, s.DB))
	} else {
		// What pg_dump --clean writes cannot drop the primary key of a partition, so the table goes first.
		c.runPostgresProgram(s, "psql", "--no-psqlrc", "--quiet", "--single-transaction", "--set", "ON_ERROR_STOP=1",
			"--command", "DROP TABLE events", "--file", backup)
	}
	c.connect(s)
}

func (c *cluster) runPostgresProgram(s *site, name string, args ...string) {
	if output, err := exec.Command(pgtest.Server(c.t).Program(name), append(args, "--dbname", s.DB)...).CombinedOutput(); err != nil {
		c.t.Fatalf("%s: %v\n%s", name, err, output)
	}
}
