package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/pgtest"
	"github.com/rowcast/rowcast/internal/testkit"
)

// takeBackup copies the whole database, with rowcast's own tables, while it is in use.
func (s *site) takeBackup() (path string) {
	s.t.Helper()
	path = filepath.Join(s.t.TempDir(), "backup")
	if s.engine == sqlite {
		s.exec("VACUUM INTO $1", path)
	} else {
		s.runPostgresProgram("pg_dump", "--clean", "--if-exists", "--file", path)
	}
	return path
}

// putBack restores a backup, as a careful person does: with the application stopped.
func (s *site) putBack(backup string) {
	s.t.Helper()
	s.reconnect(func() {
		if s.engine == postgres {
			s.runPostgresProgram("psql", "--no-psqlrc", "--set", "ON_ERROR_STOP=1", "--file", backup)
			return
		}
		for _, suffix := range []string{"", "-wal", "-shm"} {
			testkit.Check(s.t, os.RemoveAll(s.DB+suffix))
		}
		copyFile(s.t, backup, s.DB)
	})
}

func (s *site) runPostgresProgram(name string, args ...string) {
	s.t.Helper()
	if output, err := exec.Command(pgtest.Server(s.t).Program(name), append(args, "--dbname", s.DB)...).CombinedOutput(); err != nil {
		s.t.Fatalf("%s: %v\n%s", name, err, output)
	}
}

func TestCase28_ABackupIsPutBackAndCopied(t *testing.T) {
	pairings(t, func(t *testing.T, a, b *site) {
		a.exec("INSERT INTO t VALUES (0, 'in the backup')")
		awaitRows(t, b, "SELECT count(*) FROM t", "1")
		backup := a.takeBackup()
		a.fill(1, 100)
		a.exec("DELETE FROM t WHERE id = 0")
		awaitRows(t, b, "SELECT count(*), min(id) FROM t", "100|1")
		a.stop()
		a.putBack(backup)
		wantRows(t, a, allOfT, "0|in the backup")
		a.fill(101, 105)
		a.start()
		settle(b)
		wantRowsOnAll([]*site{a, b}, "SELECT count(*), min(id) FROM t", "105|1")

		c := newSite(t, "c", a.engine)
		c.putBack(a.takeBackup())
		c.fill(106, 107)
		a.fill(108, 110)
		link(c, a)
		c.start()
		settle(c)
		wantRows(t, c, "SELECT count(*), min(id) FROM t", "110|1")
		wantEqual(t, "t", a, b, c)
		wantLosers(t, b, "v")
		if members := b.status().Members; len(members) != 3 {
			t.Errorf("the members are %+v, want a, b and c", members)
		}
	})
}

func TestCase29_AFullComparisonUnderAnOpenConnection(t *testing.T) {
	engines(t, func(t *testing.T, engine lab.Engine) {
		// Rows from before rowcast on both sides leave nothing to go by but the rows.
		a, b := newSite(t, "a", engine, tableT), newSite(t, "b", sqlite, tableT)
		a.fill(1, 3000)
		b.fill(1, 2000)
		b.start()
		b.stop()
		open, err := b.db.Conn(t.Context())
		testkit.Check(t, err)
		defer open.Close()
		_, err = open.ExecContext(t.Context(), "INSERT INTO t VALUES (0, 'unsent')")
		testkit.Check(t, err)
		startLine(a, b)
		var rows int
		var integrity string
		testkit.Check(t, open.QueryRowContext(t.Context(), "SELECT (SELECT count(*) FROM t), * FROM pragma_integrity_check").Scan(&rows, &integrity))
		if rows != 3001 || integrity != "ok" {
			t.Errorf("the open connection sees %d rows and the integrity %q, want 3001 and ok", rows, integrity)
		}
		wantRows(t, a, "SELECT v FROM t WHERE id = 0", "unsent")
		wantEqual(t, "t", a, b)
	})
}
