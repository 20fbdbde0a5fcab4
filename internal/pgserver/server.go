// Package pgserver runs a private, throw-away PostgreSQL server for tests and benchmarks.
package pgserver

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	// Another process may take a free port before the server binds it.
	portAttempts = 5
	// Far beyond a normal start or stop, even on a loaded machine.
	startTimeout = 2 * time.Minute
	stopTimeout  = 30 * time.Second
)

// Options adjust a server.
type Options struct {
	// Settings are server parameters, such as "fsync": "off".
	Settings map[string]string
}

// Server is a PostgreSQL on loopback that trusts every local user. Its superuser is "postgres".
// Stop, Crash, Restart and Close must not run at the same time as each other.
type Server struct {
	binDir   string
	dir      string
	owner    *syscall.Credential // nil unless we are root, which PostgreSQL refuses to run as
	port     int
	settings map[string]string

	process *os.Process   // nil while stopped
	exited  chan struct{} // closed once process has been reaped
}

// Start creates a cluster in a temporary directory and returns once it takes connections.
// The caller must Close it.
func Start(ctx context.Context, o Options) (*Server, error) {
	binDir, err := findBinDir()
	if err != nil {
		return nil, err
	}
	owner, err := unprivilegedOwner()
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "rowcast-postgres-")
	if err != nil {
		return nil, fmt.Errorf("create a directory for PostgreSQL: %w", err)
	}
	s := &Server{binDir: binDir, dir: dir, owner: owner, settings: o.Settings}
	err = s.initdb(ctx)
	if err == nil {
		err = s.launchOnFreePort(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Port is the server's TCP port on 127.0.0.1. It stays the same across restarts.
func (s *Server) Port() int { return s.port }

// URL is the superuser's connection string for a database.
func (s *Server) URL(database string) string {
	return fmt.Sprintf("postgres://postgres@127.0.0.1:%d/%s?sslmode=disable", s.port, database)
}

// Program is the path of one of PostgreSQL's programs, such as "psql" or "pg_dump".
func (s *Server) Program(name string) string { return filepath.Join(s.binDir, name) }

// Stop shuts the server down cleanly and keeps its data for Restart.
func (s *Server) Stop() error { return s.halt(syscall.SIGINT) }

// Crash ends the server without a checkpoint, so that Restart has to recover.
func (s *Server) Crash() error { return s.halt(syscall.SIGQUIT) }

// Restart stops the server if it runs, and starts it again with the same data and port.
func (s *Server) Restart(ctx context.Context) error {
	if err := s.Stop(); err != nil {
		return err
	}
	return s.launch(ctx)
}

// Close ends the server and removes its data.
func (s *Server) Close() error { return errors.Join(s.Crash(), os.RemoveAll(s.dir)) }

func (s *Server) dataDir() string { return filepath.Join(s.dir, "data") }
func (s *Server) logPath() string { return filepath.Join(s.dir, "server.log") }

// confine makes cmd run as the cluster's owner, untouched by the caller's PG* variables and locale.
func (s *Server) confine(cmd *exec.Cmd) *exec.Cmd {
	cmd.Dir = s.dir
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "PG") })
	cmd.Env = append(cmd.Env, "LC_ALL=C")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: s.owner}
	return cmd
}

func (s *Server) initdb(ctx context.Context) error {
	if s.owner != nil {
		if err := os.Chown(s.dir, int(s.owner.Uid), int(s.owner.Gid)); err != nil {
			return fmt.Errorf("hand PostgreSQL its directory: %w", err)
		}
	}
	cmd := exec.CommandContext(ctx, s.Program("initdb"), "--pgdata", s.dataDir(),
		"--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync")
	if out, err := s.confine(cmd).CombinedOutput(); err != nil {
		return fmt.Errorf("initdb in %s: %w\n%s", s.dir, err, out)
	}
	return nil
}

func (s *Server) launchOnFreePort(ctx context.Context) (err error) {
	for range portAttempts {
		s.port, err = freePort()
		if err != nil {
			return err
		}
		err = s.launch(ctx)
		if err == nil || !strings.Contains(err.Error(), "could not bind") {
			break
		}
	}
	return err
}

func freePort() (int, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return 0, fmt.Errorf("find a free port: %w", err)
	}
	defer l.Close()
	return l.Addr().(*net.TCPAddr).Port, nil
}

func (s *Server) launch(ctx context.Context) error {
	log, err := os.Create(s.logPath())
	if err != nil {
		return fmt.Errorf("create PostgreSQL's log: %w", err)
	}
	defer log.Close()

	args := []string{"-D", s.dataDir(), "-p", strconv.Itoa(s.port),
		"-c", "listen_addresses=127.0.0.1", "-c", "unix_socket_directories="}
	for _, name := range slices.Sorted(maps.Keys(s.settings)) {
		args = append(args, "-c", name+"="+s.settings[name])
	}
	cmd := s.confine(exec.Command(s.Program("postgres"), args...))
	cmd.Stdout, cmd.Stderr = log, log
	dieWithParent(cmd.SysProcAttr)

	started, exited := make(chan error), make(chan struct{})
	go func() {
		// The parent-death signal follows the thread that forked, so keep that thread.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(exited)
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait() // the log says more than the exit code
		}
	}()
	if err := <-started; err != nil {
		return fmt.Errorf("start PostgreSQL: %w", err)
	}
	s.process, s.exited = cmd.Process, exited
	if err := s.awaitReady(ctx); err != nil {
		return errors.Join(err, s.Crash())
	}
	return nil
}

func (s *Server) awaitReady(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	poll := time.NewTicker(10 * time.Millisecond)
	defer poll.Stop()
	for !s.ready() {
		select {
		case <-poll.C:
		case <-s.exited:
			log, _ := os.ReadFile(s.logPath())
			return fmt.Errorf("PostgreSQL ended while starting:\n%s", log)
		case <-ctx.Done():
			return fmt.Errorf("wait for PostgreSQL to start: %w", ctx.Err())
		}
	}
	return nil
}

// ready reads postmaster.pid, as pg_ctl does: a connection might reach a stranger on the port.
func (s *Server) ready() bool {
	const pidLine, statusLine = 0, 7
	text, err := os.ReadFile(filepath.Join(s.dataDir(), "postmaster.pid"))
	lines := strings.Split(string(text), "\n")
	return err == nil && len(lines) > statusLine &&
		lines[pidLine] == strconv.Itoa(s.process.Pid) && strings.TrimSpace(lines[statusLine]) == "ready"
}

func (s *Server) halt(signal syscall.Signal) error {
	process := s.process
	if process == nil {
		return nil
	}
	s.process = nil
	if err := process.Signal(signal); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return fmt.Errorf("stop PostgreSQL: %w", err)
	}
	select {
	case <-s.exited:
		return nil
	case <-time.After(stopTimeout):
		return errors.Join(fmt.Errorf("PostgreSQL did not stop within %v and was killed", stopTimeout), process.Kill())
	}
}
