package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rowcast/rowcast/internal/testkit"
)

func TestFaultTheDiskFills(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	mounted := unix.Mount("tmpfs", dir, "tmpfs", 0, "size=16m") == nil
	if mounted {
		t.Cleanup(func() { testkit.Check(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	}
	a, b := newSite(t, "a", sqlite, tableT), siteAt(t, "b", filepath.Join(dir, "b.db"))
	b.exec(tableT)
	startLine(a, b)
	b.Freeze()
	b.exec("INSERT INTO t VALUES (0, 'before it filled')")
	makeRoom, cause := fillDisk(t, b, mounted)
	b.Thaw()
	a.exec("INSERT INTO t VALUES (1, $1)", noise(2e6))
	awaitLog(t, b, cause)
	// The database opens, and fails again: the status must not say that all is well in between.
	for range 10 {
		wantText(t, b.cli("status", "--json"), cause)
	}
	wantRows(t, b, "SELECT id FROM t", "0")
	makeRoom()
	awaitRows(t, b, "SELECT id FROM t", "0", "1")
	wantFlowBothWays(a, b, 10)
	wantRows(t, b, "PRAGMA integrity_check", "ok")
}

// fillDisk fills the site's own file system. If it has none, a limit on the size of files stands in.
func fillDisk(t *testing.T, s *site, mounted bool) (makeRoom func(), cause string) {
	if !mounted {
		var old unix.Rlimit
		testkit.Check(t, unix.Prlimit(s.PID(), unix.RLIMIT_FSIZE, nil, &old))
		testkit.Check(t, unix.Prlimit(s.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 1e6, Max: old.Max}, nil))
		return func() { testkit.Check(t, unix.Prlimit(s.PID(), unix.RLIMIT_FSIZE, &old, nil)) }, "disk I/O error"
	}
	filler := filepath.Join(filepath.Dir(s.DB), "filler")
	if err := os.WriteFile(filler, make([]byte, 16<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk gave %v", err)
	}
	return func() { testkit.Check(t, os.Remove(filler)) }, "disk is full"
}
