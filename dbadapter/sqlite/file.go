package sqlite

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/rowcast/rowcast/dbadapter"
)

var errReplaced = fmt.Errorf("%w: it was replaced, removed or restored while rowcast had it open", dbadapter.ErrUnavailable)

// file is the database as the file system sees it. Nothing here opens a file
// that SQLite has open, since closing it would drop the process's POSIX locks.
type file struct {
	name     string // as the user gave it, made absolute
	path     string // with links resolved
	identity fs.FileInfo
	lockFile *os.File
}

func findFile(name string, create bool) (*file, error) {
	name, err := filepath.Abs(name)
	if err != nil {
		return nil, err
	}
	info, err := os.Stat(name)
	if errors.Is(err, fs.ErrNotExist) && create {
		info, err = createEmpty(name)
	}
	switch {
	case errors.Is(err, fs.ErrNotExist) && create:
		return nil, fmt.Errorf("its directory is missing (%w); create it, or check the path", fs.ErrNotExist)
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("%w; check the path", fs.ErrNotExist)
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, errors.New("it is a directory; name the database file in it")
	case !info.Mode().IsRegular():
		return nil, errors.New("it is not a regular file; check the path")
	}
	if err := unix.Access(name, unix.R_OK); err != nil {
		return nil, fmt.Errorf("%w; give rowcast's user the right to read and write it", err)
	}
	path, err := filepath.EvalSymlinks(name)
	return &file{name: name, path: path, identity: info}, err
}

// createEmpty makes what SQLite takes for an empty database.
func createEmpty(name string) (fs.FileInfo, error) {
	f, err := os.OpenFile(name, os.O_CREATE|os.O_WRONLY, 0o644)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.Stat()
}

// lock keeps other sidecars away until unlock, or the end of the process.
func (f *file) lock() error {
	// A holder removes the file as it leaves, so a lock counts only if the file
	// that it is on is still the one at the path.
	for range 10 {
		held, err := os.OpenFile(f.path+"-rowcast.lock", os.O_CREATE|os.O_RDONLY, 0o644)
		if err != nil {
			return fmt.Errorf("%w; rowcast's user needs the right to write in the database's directory", err)
		}
		err = unix.Flock(int(held.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		if info, _ := held.Stat(); err == nil && isAt(info, held.Name()) {
			f.lockFile = held
			return nil
		}
		held.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			break
		}
		if err != nil {
			return fmt.Errorf("lock %s: %w", held.Name(), err)
		}
	}
	return fmt.Errorf("%w; stop it first", dbadapter.ErrInUse)
}

func (f *file) unlock() error {
	if f == nil || f.lockFile == nil {
		return nil
	}
	held := f.lockFile
	f.lockFile = nil
	if info, _ := held.Stat(); isAt(info, held.Name()) {
		_ = os.Remove(held.Name()) // one that stays does no harm
	}
	return held.Close()
}

func isAt(info fs.FileInfo, path string) bool {
	now, err := os.Stat(path)
	return err == nil && os.SameFile(info, now)
}

// check fails if the name no longer leads to the file that was opened.
func (f *file) check() error {
	if !isAt(f.identity, f.name) {
		return errReplaced
	}
	return nil
}

// walBytes is the size of the WAL, or -1 if there is none.
func (f *file) walBytes() int64 {
	info, err := os.Stat(f.path + "-wal")
	if err != nil {
		return -1
	}
	return info.Size()
}

// hasOrphanWAL reports whether the file has gone from its path and left its WAL
// behind. A WAL written since another file came there may hold that file's commits.
func (f *file) hasOrphanWAL() bool {
	var wal, successor unix.Stat_t
	if isAt(f.identity, f.path) || unix.Stat(f.path+"-wal", &wal) != nil {
		return false
	}
	return unix.Stat(f.path, &successor) != nil || wal.Mtim.Nano() <= successor.Ctim.Nano()
}
