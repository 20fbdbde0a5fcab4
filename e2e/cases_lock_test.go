package e2e

import (
	"database/sql"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mattn/go-sqlite3"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
)

// ordinaryApp connects to SQLite as most applications do: a busy timeout of 5 s, and deferred transactions.
func (s *site) ordinaryApp() *sql.DB {
	db, err := sql.Open("sqlite3", s.DB+"?_busy_timeout=5000")
	testkit.Check(s.t, err)
	db.SetMaxOpenConns(1)
	s.t.Cleanup(func() { db.Close() })
	return db
}

// commitSteadily runs a transaction 200 times a second, with an id for its %d that no other call
// uses. If busy is not nil, it counts the transactions that fail for a lock.
func commitSteadily(s *site, firstID int, transaction string, busy *atomic.Int64) *busyApp {
	db, pace := s.ordinaryApp(), time.NewTicker(5*time.Millisecond)
	return keepWriting(s.t, func(n int) error {
		<-pace.C
		_, err := db.Exec(fmt.Sprintf(transaction, firstID+n))
		if e, ok := errors.AsType[sqlite3.Error](err); ok && e.Code == sqlite3.ErrBusy && busy != nil {
			busy.Add(1)
			_, err = db.Exec("ROLLBACK")
		}
		return err
	})
}

const insertOneRow = "INSERT INTO t VALUES (%d, 'steady')"

func TestCase23_ApplicationsCommitSteadily(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, sqlite, tableT)
	commits := sized(100, 6000)
	for i, form := range []struct {
		name, transaction string
		mayBeBusy         bool
	}{
		{"write", insertOneRow, false},
		{"read, then write", "BEGIN; SELECT max(id) FROM t; " + insertOneRow + "; COMMIT", true},
		{"the same with BEGIN IMMEDIATE", "BEGIN IMMEDIATE; SELECT max(id) FROM t; " + insertOneRow + "; COMMIT", false},
	} {
		var busy atomic.Int64
		tolerated := map[bool]*atomic.Int64{true: &busy}[form.mayBeBusy]
		onA, onB := commitSteadily(a, 2*i*1e6, form.transaction, tolerated), commitSteadily(b, (2*i+1)*1e6, form.transaction, tolerated)
		onA.awaitCommits(commits)
		t.Logf("%s: %d of %d transactions were busy", form.name, busy.Load(), onA.commits.Load()+onB.commits.Load())
		onA.stop()
		onB.stop()
	}
	settle(a)
	if rows := wantEqual(t, "t", a, b); rows < 2*commits {
		t.Errorf("%d rows, want at least %d", rows, 2*commits)
	}
}

func TestCase24_ALongReaderAndAFrozenCopy(t *testing.T) {
	t.Parallel()
	a, b := pair(t, sqlite, sqlite, tableT+"; CREATE TABLE bulk(id INTEGER PRIMARY KEY, v BLOB)")
	reader, err := a.ordinaryApp().Begin()
	testkit.Check(t, err)
	defer reader.Rollback()
	var before, after int
	testkit.Check(t, reader.QueryRow("SELECT count(*) FROM t").Scan(&before))
	onA, onB := commitSteadily(a, 0, insertOneRow, nil), commitSteadily(b, 1e6, insertOneRow, nil)
	onA.awaitCommits(sized(100, 12_000))
	awaitRows(t, a, "SELECT max(id) > 1000000 FROM t", "1")
	testkit.Check(t, reader.QueryRow("SELECT count(*) FROM t").Scan(&after))
	if after != before {
		t.Fatalf("the reader saw %d rows and then %d, so it held no transaction", before, after)
	}
	testkit.Check(t, reader.Rollback())
	onA.stop()
	onB.stop()
	b.stop()

	// More than a sender has on its way at once.
	a.exec("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 80) INSERT INTO bulk SELECT i, randomblob(1e6) FROM n")
	onA = commitSteadily(a, 2e6, insertOneRow, nil)
	c := newSite(t, "c", sqlite)
	proxy := link(c, a)
	proxy.SetDelay(20 * time.Millisecond)
	c.start()
	eventually(t, func() error { return unless(proxy.Bytes() > 1e6, "the copy has not begun") })
	c.Freeze()
	onA.awaitCommits(50)
	onA.stop()
	if proxy.Bytes() > 70e6 {
		t.Fatal("the copy was over before the freeze")
	}
	eventually(t, func() error {
		a.exec("PRAGMA wal_checkpoint(TRUNCATE)")
		wal, err := os.Stat(a.DB + "-wal")
		testkit.Check(t, err)
		return unless(wal.Size() == 0, "the WAL has %d bytes", wal.Size())
	})
	proxy.SetDelay(0)
	c.Thaw()
	awaitRows(t, c, "SELECT count(*) FROM bulk", "80")
	testkit.Check(t, c.AwaitOK(patient(t), "/readyz"))
}

func TestCase25_ABacklogMeetsHotRows(t *testing.T) {
	enginePairs(t, func(t *testing.T, first, second lab.Engine) {
		rows := sized(10_000, 200_000)
		a, b := newSite(t, "a", first, tableT), newSite(t, "b", second)
		a.fill(1, rows)
		startLine(a, b)
		cut(a, b)
		a.inTurn("UPDATE t SET v = 'of a'")
		hot := fmt.Sprintf("id %% %d = 0", rows/10)
		b.exec("UPDATE t SET v = 'b0' WHERE " + hot)
		app := keepWriting(t, func(n int) error { return updateHotRows(b, rows, n) })
		heal(a, b)
		awaitRows(t, b, "SELECT count(*) FROM t WHERE v = 'of a'", fmt.Sprint(rows-10))
		app.awaitCommits(1)
		app.stop()
		settle(b)
		wantRows(t, a, "SELECT count(*) FROM t WHERE v LIKE 'b%' AND "+hot, "10")
		wantEqual(t, "t", a, b)
	})
}

// updateHotRows goes against the order of the keys, which invites a deadlock, and fails if a row
// has lost the application's last value.
func updateHotRows(s *site, rows, n int) error {
	time.Sleep(2 * time.Millisecond) // SQLite has no queue for its lock, so a loop with no gap starves all others
	tx, err := s.db.Begin()
	if err != nil {
		return err
	}
	defer tx.Rollback()
	for id := rows; id > 0; id -= rows / 10 {
		result, err := tx.Exec(fmt.Sprintf("UPDATE t SET v = 'b%d' WHERE id = %d AND v = 'b%d'", n, id, n-1))
		if err != nil {
			return err
		}
		if updated, _ := result.RowsAffected(); updated != 1 {
			return fmt.Errorf("row %d was overwritten", id)
		}
	}
	return tx.Commit()
}
