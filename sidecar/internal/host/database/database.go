// Package database opens the adapter that a node's options name.
package database

import (
	"context"
	"log/slog"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/postgres"
	"github.com/rowcast/rowcast/dbadapter/sqlite"
	"github.com/rowcast/rowcast/sidecar/config"
)

// Database is the adapter contract, and what both real engines offer beside it.
type Database interface {
	dbadapter.Database
	Installed(ctx context.Context) (bool, error)
	Uninstall(ctx context.Context) error
	InstallSQL() []string
	CaptureSQL(t *dbadapter.Table) []string
	Backlog(ctx context.Context) (int64, error)
	Hazards(ctx context.Context, t *dbadapter.Table) ([]string, error)
	Stride(ctx context.Context, t *dbadapter.Table, slot, stride int) error
}

// Mode is what a database is opened for.
type Mode int

// The modes.
const (
	Existing Mode = iota
	Create        // a SQLite file that is missing is made
	ReadOnly      // no lock is taken, and nothing changes
)

// Open opens the database, and changes nothing in it.
func Open(ctx context.Context, cfg config.Config, mode Mode, logger *slog.Logger) (Database, error) {
	if scheme, _, ok := strings.Cut(strings.ToLower(cfg.DB), "://"); ok && (scheme == "postgres" || scheme == "postgresql") {
		db, err := postgres.Open(ctx, cfg.DB, postgres.Options{ReadOnly: mode == ReadOnly, Logger: logger})
		if err != nil {
			return nil, err
		}
		db.Trust(cfg.TrustedRoles)
		return db, nil
	}
	db, err := sqlite.Open(ctx, cfg.DB, sqlite.Options{Create: mode == Create, ReadOnly: mode == ReadOnly, KeepJournalMode: cfg.KeepJournalMode, Logger: logger})
	if err != nil {
		return nil, err
	}
	db.FireTriggers(cfg.FireTriggers)
	return db, nil
}
