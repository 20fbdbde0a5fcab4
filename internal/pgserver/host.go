package pgserver

import (
	"cmp"
	"errors"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
)

// ErrNotInstalled means that the machine has no PostgreSQL server programs.
var ErrNotInstalled = errors.New(`PostgreSQL's server is not installed: install the package "postgresql" ` +
	`(apt-get install postgresql), or put the directory that holds initdb on PATH`)

// Debian keeps the server's programs off PATH, in a directory for each major version.
const debianInitdb = "/usr/lib/postgresql/*/bin/initdb"

func findBinDir() (string, error) {
	if initdb, err := exec.LookPath("initdb"); err == nil {
		initdb, err = filepath.EvalSymlinks(initdb)
		if err == nil {
			return filepath.Dir(initdb), nil
		}
	}
	found, _ := filepath.Glob(debianInitdb) // the pattern is well formed
	if len(found) == 0 {
		return "", ErrNotInstalled
	}
	newest := slices.MaxFunc(found, func(a, b string) int { return cmp.Compare(debianVersion(a), debianVersion(b)) })
	return filepath.Dir(newest), nil
}

func debianVersion(initdb string) float64 {
	version, _ := strconv.ParseFloat(filepath.Base(filepath.Dir(filepath.Dir(initdb))), 64)
	return version
}

// unprivilegedOwner picks the account that runs the server for root. Anyone else runs it themselves.
func unprivilegedOwner() (*syscall.Credential, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	for _, name := range []string{"postgres", "nobody"} {
		account, err := user.Lookup(name)
		if err != nil {
			continue
		}
		uid, uidErr := strconv.ParseUint(account.Uid, 10, 32)
		gid, gidErr := strconv.ParseUint(account.Gid, 10, 32)
		if uidErr == nil && gidErr == nil {
			return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, nil
		}
	}
	return nil, errors.New(`PostgreSQL does not run as root, and there is no user "postgres" or "nobody": add one, or run as another user`)
}
