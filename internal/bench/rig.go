package bench

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"

	"github.com/mattn/go-sqlite3"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/pgserver"
	"github.com/rowcast/rowcast/internal/release"
)

// Both servers run with these for every setup. Durability and memory keep PostgreSQL's defaults.
var serverSettings = map[string]string{
	"wal_level": "logical",
	// By default a subscription may wait five seconds to start, which is no work of replication's.
	"wal_retrieve_retry_interval": "20ms",
	// The idle suite keeps all its runs alive at once.
	"max_worker_processes": "40", "max_logical_replication_workers": "32", "max_wal_senders": "32",
	"max_replication_slots": "32", "max_connections": "300",
}

// A rig is what all suites share: a directory, a secret, and two PostgreSQL servers if they are needed.
type rig struct {
	program, secret, dir string
	servers              []*server
	machine              Machine
	databases            int // made so far, to name the next
}

type server struct {
	*pgserver.Server
	admin *lab.DB
	pid   int
}

func newRig(program string) (*rig, error) {
	dir, err := os.MkdirTemp("", "rowcast-bench-")
	if err != nil {
		return nil, fmt.Errorf("create a directory for the databases: %w; set TMPDIR to one that can be written", err)
	}
	sqliteVersion, _, _ := sqlite3.Version()
	r := &rig{program: program, secret: rand.Text(), dir: dir, machine: Machine{
		Rowcast: release.Version(), System: runtime.GOOS + "/" + runtime.GOARCH,
		CPU: cpuModel(), Cores: runtime.NumCPU(), SQLite: sqliteVersion,
	}}
	return r, nil
}

func (r *rig) startServers(ctx context.Context) error {
	if err := r.startServer(ctx); err != nil {
		return err
	}
	return r.startServer(ctx)
}

func (r *rig) startServer(ctx context.Context) error {
	started, err := pgserver.Start(ctx, pgserver.Options{Settings: serverSettings})
	if err != nil {
		return err
	}
	admin, err := lab.OpenDB(started.URL("postgres"))
	if err != nil {
		return errors.Join(err, started.Close())
	}
	s := &server{Server: started, admin: admin}
	r.servers = append(r.servers, s)
	return admin.QueryRowContext(ctx, `SELECT split_part(pg_read_file('postmaster.pid'), E'\n', 1)::int,
		split_part(current_setting('server_version'), ' ', 1)`).Scan(&s.pid, &r.machine.Postgres)
}

func (r *rig) hasPostgres() bool { return len(r.servers) > 0 }

func (r *rig) close() (err error) {
	for _, s := range r.servers {
		err = errors.Join(err, s.admin.Close(), s.Close())
	}
	return errors.Join(err, os.RemoveAll(r.dir))
}

func cpuModel() string {
	text, _ := os.ReadFile("/proc/cpuinfo") // only Linux has it
	for line := range strings.Lines(string(text)) {
		if name, value, _ := strings.Cut(line, ":"); strings.TrimSpace(name) == "model name" {
			return strings.TrimSpace(value)
		}
	}
	return ""
}
