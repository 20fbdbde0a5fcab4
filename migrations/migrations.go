// Package migrations creates and upgrades rowcast's own tables in a database.
//
// Every migration can be run twice, since a crash may leave it unknown whether
// one was applied.
package migrations

import (
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io/fs"

	"github.com/golang-migrate/migrate/v4"
	"github.com/golang-migrate/migrate/v4/database"
	"github.com/golang-migrate/migrate/v4/database/pgx/v5"
	"github.com/golang-migrate/migrate/v4/database/sqlite3"
	"github.com/golang-migrate/migrate/v4/source"
	"github.com/golang-migrate/migrate/v4/source/iofs"
)

//go:embed */*.sql
var files embed.FS

// SQLite brings rowcast's tables up to date, and closes db. The caller keeps
// other processes from doing the same meanwhile. A database that is up to date
// is only read.
func SQLite(db *sql.DB) error {
	defer db.Close()
	if current, err := sqliteIsCurrent(db); current || err != nil {
		return err
	}
	driver, err := sqlite3.WithInstance(db, &sqlite3.Config{MigrationsTable: "_rowcast_migrations"})
	if err != nil {
		return fmt.Errorf("create _rowcast_migrations: %w", err)
	}
	if err := dropVersionIndex(db); err != nil {
		return err
	}
	return up("sqlite", driver)
}

// sqliteIsCurrent reads the version itself, as migrate's driver takes a failure
// to read for a database that was never migrated.
func sqliteIsCurrent(db *sql.DB) (bool, error) {
	var exists, dirty bool
	var version int
	err := db.QueryRow(`SELECT count(*) FROM sqlite_master WHERE name = '_rowcast_migrations'`).Scan(&exists)
	if err != nil || !exists {
		return false, err
	}
	err = db.QueryRow(`SELECT version, dirty FROM _rowcast_migrations`).Scan(&version, &dirty)
	if errors.Is(err, sql.ErrNoRows) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	latest, err := latestVersion("sqlite")
	if err != nil {
		return false, err
	}
	return version == latest && !dirty, refuseNewer(version, latest)
}

// dropVersionIndex removes the index that migrate's driver always names
// version_unique, a name that an application which also uses migrate needs.
func dropVersionIndex(db *sql.DB) error {
	var ours bool
	err := db.QueryRow(`SELECT count(*) FROM sqlite_master
		WHERE name = 'version_unique' AND tbl_name = '_rowcast_migrations'`).Scan(&ours)
	if err == nil && ours {
		_, err = db.Exec(`DROP INDEX version_unique`)
	}
	return err
}

// Postgres brings the schema rowcast up to date, creating it if need be, and
// closes db, which must use pgx's driver.
func Postgres(db *sql.DB) error {
	defer db.Close()
	// CREATE SCHEMA IF NOT EXISTS would need the right to create one regardless.
	var exists bool
	err := db.QueryRow(`SELECT EXISTS (SELECT FROM pg_catalog.pg_namespace WHERE nspname = 'rowcast')`).Scan(&exists)
	if err == nil && !exists {
		_, err = db.Exec(`CREATE SCHEMA IF NOT EXISTS rowcast`)
	}
	if err != nil {
		return fmt.Errorf("create schema rowcast: %w", err)
	}
	driver, err := pgx.WithInstance(db, &pgx.Config{SchemaName: "rowcast", MigrationsTable: "migrations"})
	if err != nil {
		return fmt.Errorf("create rowcast.migrations: %w", err)
	}
	defer driver.Close()
	return up("postgres", driver)
}

// Scripts returns the SQL that creates rowcast's tables in "sqlite" or "postgres".
// The table that records which scripts have run is not among it.
func Scripts(engine string) (scripts []string) {
	names, _ := fs.Glob(files, engine+"/*.sql") // a malformed engine has none
	for _, name := range names {
		text, _ := files.ReadFile(name) // it is embedded, and was just listed
		scripts = append(scripts, string(text))
	}
	return scripts
}

// up runs the migrations in a folder, whose versions count from 1 without gaps.
func up(folder string, driver database.Driver) error {
	latest, err := latestVersion(folder)
	if err != nil {
		return err
	}
	version, dirty, err := driver.Version()
	if err != nil {
		return fmt.Errorf("read the version of rowcast's tables: %w", err)
	}
	if err := refuseNewer(version, latest); err != nil {
		return err
	}
	scripts, err := iofs.New(files, folder)
	if err != nil {
		return err
	}
	defer scripts.Close()
	m, err := migrate.NewWithInstance("embedded", scripts, folder, driver)
	if err != nil {
		return err
	}
	if dirty {
		previous := version - 1
		if previous < 1 {
			previous = database.NilVersion
		}
		if err := m.Force(previous); err != nil {
			return fmt.Errorf("resume an interrupted migration: %w", cause(err))
		}
	}
	if err := m.Up(); err != nil && !errors.Is(err, migrate.ErrNoChange) {
		return fmt.Errorf("migrate rowcast's tables: %w", cause(err))
	}
	return nil
}

// cause digs out the engine's error, which migrate hides from errors.As and
// prints with the whole script.
func cause(err error) error {
	if e, ok := errors.AsType[*database.Error](err); ok && e.OrigErr != nil {
		return e.OrigErr
	}
	if e, ok := errors.AsType[database.Error](err); ok && e.OrigErr != nil {
		return e.OrigErr
	}
	return err
}

func latestVersion(folder string) (int, error) {
	scripts, err := fs.ReadDir(files, folder)
	if err != nil {
		return 0, err
	}
	last, err := source.Parse(scripts[len(scripts)-1].Name())
	if err != nil {
		return 0, err
	}
	return int(last.Version), nil
}

func refuseNewer(version, latest int) error {
	if version <= latest {
		return nil
	}
	return fmt.Errorf("a newer rowcast has used this database (its tables are at version %d, and this program knows up to %d); upgrade rowcast", version, latest)
}
