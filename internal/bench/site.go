package bench

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/sidecar/api"
)

const createTable = "CREATE TABLE kv (id bigint PRIMARY KEY, v text)"

// A site is one database, and its sidecar unless replication is native.
type site struct {
	name, location string
	dir            string
	db             *lab.DB
	server         *server // nil for SQLite
	node           *lab.Node
}

// newSite makes an empty database: on the first server for an even index, else on the second.
func (r *rig) newSite(ctx context.Context, engine lab.Engine, index int) (_ *site, err error) {
	r.databases++
	s := &site{name: fmt.Sprintf("n%d", r.databases)}
	s.dir = filepath.Join(r.dir, s.name)
	if err := os.Mkdir(s.dir, 0o700); err != nil {
		return nil, err
	}
	s.location = filepath.Join(s.dir, "app.db")
	if engine == lab.Postgres {
		s.server = r.servers[index%len(r.servers)]
		s.location = s.server.URL(s.name)
		if _, err := s.server.admin.ExecContext(ctx, "CREATE DATABASE "+s.name); err != nil {
			return nil, err
		}
	}
	s.db, err = lab.OpenDB(s.location)
	if err != nil {
		return nil, err
	}
	if engine == lab.SQLite {
		if err := s.exec(ctx, "PRAGMA journal_mode = WAL"); err != nil {
			return nil, errors.Join(err, s.close(ctx))
		}
	}
	return s, nil
}

func (s *site) exec(ctx context.Context, statements ...string) error {
	for _, statement := range statements {
		if _, err := s.db.ExecContext(ctx, statement); err != nil {
			return fmt.Errorf("%s: %w", statement, err)
		}
	}
	return nil
}

// close removes the database. Dropping one also checkpoints its server, so every run starts alike.
func (s *site) close(ctx context.Context) error {
	if s.node != nil {
		s.node.Close()
	}
	err := errors.Join(s.db.Close(), os.RemoveAll(s.dir))
	if s.server != nil {
		_, dropErr := s.server.admin.ExecContext(ctx, "DROP DATABASE "+s.name+" WITH (FORCE)")
		err = errors.Join(err, dropErr)
	}
	return err
}

func (s *site) status(ctx context.Context) (status api.Status, err error) {
	_, body, err := s.node.Get(ctx, "/v1/status")
	if err != nil {
		return status, err
	}
	return status, json.Unmarshal([]byte(body), &status)
}

// A checksum stands for the rows of a table, in any order.
type checksum struct {
	rows int64
	sum  uint64
}

// checksum reads the whole table in one snapshot, with none of rowcast's code.
func (s *site) checksum(ctx context.Context) (c checksum, err error) {
	rows, err := s.db.QueryContext(context.WithoutCancel(ctx), "SELECT id, v FROM kv")
	if err != nil {
		return c, err
	}
	defer rows.Close()
	var id int64
	var value sql.RawBytes
	for ctx.Err() == nil && rows.Next() {
		if err := rows.Scan(&id, &value); err != nil {
			return c, err
		}
		c.rows++
		c.sum += xxh3.HashSeed(value, uint64(id))
	}
	return c, errors.Join(rows.Err(), ctx.Err())
}

// storedBytes is the room that rowcast's own tables and indexes take.
func (s *site) storedBytes(ctx context.Context) (bytes int64, err error) {
	if s.server != nil {
		return bytes, s.db.QueryRowContext(ctx, `SELECT coalesce(sum(pg_total_relation_size(oid)), 0)::bigint FROM pg_class
			WHERE relnamespace = 'rowcast'::regnamespace AND relkind = 'r'`).Scan(&bytes)
	}
	drops, err := s.db.Rows(ctx, `SELECT format('DROP TABLE "%w"', name) FROM sqlite_master WHERE type = 'table' AND name GLOB '_rowcast_*'`)
	if err != nil {
		return 0, err
	}
	// This SQLite has no dbstat, so count the pages that dropping the tables would free.
	tx, err := s.db.BeginTx(ctx, nil)
	if err != nil {
		return 0, err
	}
	defer tx.Rollback()
	const used = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
	var with, without int64
	if err := tx.QueryRowContext(ctx, used).Scan(&with); err != nil {
		return 0, err
	}
	for _, drop := range drops {
		if _, err := tx.ExecContext(ctx, drop); err != nil {
			return 0, err
		}
	}
	err = tx.QueryRowContext(ctx, used).Scan(&without)
	return with - without, err
}
