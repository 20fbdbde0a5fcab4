// Package pgtest gives tests empty databases on a real PostgreSQL, one server for each test binary.
//
//	func TestMain(m *testing.M) { pgtest.Main(m) }
package pgtest

import (
	"context"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/rowcast/rowcast/internal/pgserver"
)

// Tests outlive no power cut, so they need not wait for the disk.
var options = pgserver.Options{Settings: map[string]string{
	"fsync":            "off",
	"full_page_writes": "off",
	"max_connections":  "400",
}}

var (
	running   atomic.Bool
	databases atomic.Int64

	start    sync.Once
	shared   *pgserver.Server
	startErr error
)

// Main runs the tests, stops the shared server if one of them started it, and exits.
func Main(m *testing.M) { os.Exit(Run(m)) }

// Run is Main for a TestMain that has more to do: it returns the exit code.
func Run(m *testing.M) int {
	running.Store(true)
	code := m.Run()
	if shared != nil {
		if err := shared.Close(); err != nil {
			fmt.Fprintln(os.Stderr, "pgtest:", err)
			return 1
		}
	}
	return code
}

// Server returns the shared server, starting it on first use. A test that stops its server
// needs NewServer instead.
func Server(t testing.TB) *pgserver.Server {
	t.Helper()
	if !running.Load() {
		t.Fatal("pgtest: call pgtest.Main from this package's TestMain")
	}
	start.Do(func() { shared, startErr = pgserver.Start(context.Background(), options) })
	if startErr != nil {
		t.Fatal(startErr)
	}
	return shared
}

// NewServer starts a server that belongs to this test alone, and ends with it.
func NewServer(t testing.TB) *pgserver.Server {
	t.Helper()
	server, err := pgserver.Start(t.Context(), options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := server.Close(); err != nil {
			t.Error(err)
		}
	})
	return server
}

// NewDatabase creates an empty database on the shared server and returns the superuser's URL
// for it. The database is dropped when the test ends.
func NewDatabase(t testing.TB) (url string) {
	t.Helper()
	server := Server(t)
	name := fmt.Sprintf("test_%d", databases.Add(1))
	if err := execute(server, "CREATE DATABASE "+name+" TEMPLATE template0"); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := execute(server, "DROP DATABASE IF EXISTS "+name+" WITH (FORCE)"); err != nil {
			t.Error(err)
		}
	})
	return server.URL(name)
}

func execute(server *pgserver.Server, sql string) error {
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, server.URL("postgres"))
	if err == nil {
		defer conn.Close(ctx)
		_, err = conn.Exec(ctx, sql)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", sql, err)
	}
	return nil
}
