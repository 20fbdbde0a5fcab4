package sqlite

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mattn/go-sqlite3"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/testkit"
)

const kv = `CREATE TABLE t (id INTEGER PRIMARY KEY, v TEXT)`

func TestOpenSaysWhatIsWrong(t *testing.T) {
	dir := t.TempDir()
	testkit.Check(t, os.WriteFile(dir+"/notes.txt", bytes.Repeat([]byte("text "), 100), 0o600))
	open(t, dir+"/used.db", Options{Create: true})
	testkit.Check(t, os.Symlink("used.db", dir+"/link.db"))
	cases := map[string]string{"missing.db": "does not exist", ".": "directory", "notes.txt": "not a SQLite database", "link.db": "another rowcast"}
	if os.Getuid() != 0 {
		testkit.Check(t, os.WriteFile(dir+"/frozen.db", nil, 0o400))
		cases["frozen.db"] = "read-only"
	}
	before, _ := filepath.Glob(dir + "/*")
	for name, want := range cases {
		if _, err := Open(t.Context(), filepath.Join(dir, name), Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Open %s: %v; want %q", name, err, want)
		}
	}
	if after, _ := filepath.Glob(dir + "/*"); len(after) != len(before) {
		t.Errorf("the files were %q and are %q", before, after)
	}
	open(t, dir+"/used.db", Options{ReadOnly: true})
}

func TestLookingChangesNothing(t *testing.T) {
	for _, o := range []Options{{}, {ReadOnly: true}} {
		for _, mode := range []string{"DELETE", "WAL"} {
			path := filepath.Join(t.TempDir(), "app.db")
			f := &fixture{TB: t, app: application(t, path)}
			f.exec("PRAGMA journal_mode = " + mode + ";" + kv)
			testkit.Check(t, f.app.Close())
			before, _ := os.ReadFile(path)
			f.db = open(t, path, o)
			f.describe("t")
			f.wantBacklog(0)
			testkit.Check(t, f.db.Close())
			after, _ := os.ReadFile(path)
			if files, _ := filepath.Glob(path + "*"); len(files) != 1 || !bytes.Equal(before, after) {
				t.Errorf("%+v in mode %s changed the file, or left others: %q", o, mode, files)
			}
		}
	}
}

func TestUninstallLeavesNoTrace(t *testing.T) {
	f := newFixture(t, kv)
	f.want(`SELECT name FROM sqlite_master WHERE name NOT GLOB '_rowcast_*'`, "t")
	f.want("PRAGMA journal_mode", "wal")
	f.capture("t", 1)
	testkit.Check(t, f.db.Uninstall(t.Context()))
	f.want("SELECT name FROM sqlite_master", "t")
	if installed, err := f.db.Installed(t.Context()); installed || err != nil {
		t.Errorf("Installed = %v, %v", installed, err)
	}
}

func TestInstallResumesOrRefuses(t *testing.T) {
	f := newFixture(t, kv)
	f.exec("UPDATE _rowcast_migrations SET dirty = 1; DROP TABLE _rowcast_ledger")
	testkit.Check(t, f.db.Install(t.Context()))
	f.want("SELECT +dirty, (SELECT count(*) FROM _rowcast_ledger) FROM _rowcast_migrations", "0,0")
	f.exec("UPDATE _rowcast_migrations SET version = 999")
	if err := f.db.Install(t.Context()); err == nil || !strings.Contains(err.Error(), "upgrade rowcast") {
		t.Errorf("Install on a newer database: %v", err)
	}
}

func TestKeepJournalMode(t *testing.T) {
	path := filepath.Join(t.TempDir(), "app.db")
	f := &fixture{TB: t, db: open(t, path, Options{Create: true, KeepJournalMode: true}), app: application(t, path)}
	f.exec(kv)
	testkit.Check(t, f.db.Install(t.Context()))
	table, _ := f.capture("t", 1)
	f.write(table, put(table, row(1, "a")))
	f.want("SELECT * FROM t, pragma_journal_mode", "1,a,delete")
}

func TestBeginGivesWayToTheApplication(t *testing.T) {
	f := newFixture(t, kv)
	table, _ := f.capture("t", 1)
	held, err := f.app.Begin()
	testkit.Check(t, err)
	_, err = held.Exec("INSERT INTO t VALUES (1, 'a')")
	testkit.Check(t, err)
	if _, err := f.db.Begin(t.Context(), dbadapter.Durable); !errors.Is(err, dbadapter.ErrBusy) {
		t.Fatalf("Begin: %v", err)
	}
	if intact, err := f.db.Capture(t.Context(), table); !intact || err != nil {
		t.Errorf("Capture with nothing to do = %v, %v", intact, err)
	}
	testkit.Check(t, held.Commit())
	f.write(table, put(table, row(2, "b")))
	f.want("SELECT * FROM t", "1,a 2,b")
}

func TestCourtesy(t *testing.T) {
	for gap, wantPauses := range map[time.Duration]bool{time.Millisecond: true, 30 * time.Millisecond: false} {
		var c courtesy
		var paused time.Duration
		now := time.Now()
		for range 100 {
			pause := c.pause(now)
			paused, now = paused+pause, now.Add(pause)
			c.locked(now)
			now = now.Add(100 * time.Millisecond)
			c.unlocked(now)
			now = now.Add(gap)
		}
		if (paused > 0) != wantPauses || paused > 1100*time.Millisecond {
			t.Errorf("with gaps of %v, ten seconds of writing paused for %v", gap, paused)
		}
	}
}

func (f *fixture) await(wanted func(dbadapter.News) bool) {
	f.Helper()
	ctx, cancel := context.WithTimeout(f.Context(), 30*time.Second)
	defer cancel()
	for {
		news, err := f.db.Wait(ctx)
		testkit.Check(f, err)
		if wanted(news) {
			return
		}
	}
}

func TestWait(t *testing.T) {
	f := newFixture(t, kv)
	table, _ := f.capture("t", 1)
	f.await(func(n dbadapter.News) bool { return n.Schema })
	f.write(table, put(table, row(1, "a")))
	if news, err := f.db.watcher.look(); news != (dbadapter.News{}) || err != nil {
		t.Errorf("rowcast's own commit is news: %+v, %v", news, err)
	}
	f.exec("DELETE FROM t")
	f.await(func(n dbadapter.News) bool { return n.Changes })
	f.exec("DROP TABLE t")
	f.await(func(n dbadapter.News) bool { return n.Schema })
}

func TestReplacedFileIsNoticedAndLeftWhole(t *testing.T) {
	f := newFixture(t, kv+"; INSERT INTO t VALUES (1, 'backed up')")
	table, _ := f.capture("t", 1)
	backup := filepath.Join(t.TempDir(), "backup.db")
	f.exec("VACUUM INTO '" + backup + "'")
	f.write(table, put(table, row(2, strings.Repeat("later", 10_000))))
	testkit.Check(t, f.app.Close())
	f.await(func(dbadapter.News) bool { return true })
	testkit.Check(t, os.Rename(backup, f.path))

	f.await(func(dbadapter.News) bool { return true })
	if _, err := f.db.Begin(t.Context(), dbadapter.Lazy); !errors.Is(err, errReplaced) {
		t.Fatalf("Begin: %v", err)
	}
	if f.db.file.walBytes() <= 0 {
		t.Fatal("there is no old WAL that could do harm")
	}
	testkit.Check(t, f.db.Close())
	f.app = application(t, f.path)
	f.want("SELECT * FROM t", "1,backed up")
	f.want("PRAGMA integrity_check", "ok")
}

func TestRestoreIntoTheSameFileIsNoticed(t *testing.T) {
	f := newFixture(t, kv)
	table, _ := f.capture("t", 1)
	f.write(table, put(table, row(1, "a")))
	backup := filepath.Join(t.TempDir(), "backup.db")
	f.exec("VACUUM INTO '" + backup + "'")
	f.write(table, put(table, row(2, "b")))

	connect := func(path string) *sqlite3.SQLiteConn {
		c, err := new(sqlite3.SQLiteDriver).Open(path)
		testkit.Check(t, err)
		t.Cleanup(func() { c.Close() })
		return c.(*sqlite3.SQLiteConn)
	}
	link := filepath.Join(t.TempDir(), "link.db")
	testkit.Check(t, os.Symlink(f.path, link))
	restore, err := connect(link).Backup("main", connect(backup), "main")
	testkit.Check(t, err)
	_, err = restore.Step(-1)
	testkit.Check(t, errors.Join(err, restore.Finish()))

	f.want("SELECT id FROM t", "1")
	if _, err := f.db.Snapshot(t.Context()); !errors.Is(err, errReplaced) {
		t.Fatalf("Snapshot: %v", err)
	}
}
