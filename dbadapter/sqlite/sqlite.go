// Package sqlite is the dbadapter.Database of a SQLite file.
//
// Build with -tags sqlite_fts5,sqlite_math_functions. Without them, a table that
// needs FTS5 or one of SQLite's math functions is described as unfit to replicate.
package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"time"

	"github.com/mattn/go-sqlite3"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/dbadapter/sqlite/internal/sqlitec"
	"github.com/rowcast/rowcast/migrations"
)

const (
	// lockPatience is long enough to outlast an ordinary transaction of the
	// application, and short enough for the node to stay responsive.
	lockPatience = 50 * time.Millisecond
	// installPatience is longer, as nothing else can be done meanwhile.
	installPatience = 2 * time.Second
)

// Options says how to open a database.
type Options struct {
	// Create makes an empty database where there is no file.
	Create bool
	// KeepJournalMode stops Install from switching on WAL. Without WAL, the
	// application's commits wait while rowcast reads.
	KeepJournalMode bool
	// ReadOnly opens for inspection: it changes nothing, and works beside a sidecar.
	ReadOnly bool
	// Logger may be nil.
	Logger *slog.Logger
}

// DB is an open SQLite database.
type DB struct {
	options Options
	file    *file
	writer  *sqlitec.Conn // for a Tx, and for all work on the schema
	reader  *sqlitec.Conn // for a Snapshot
	watcher *watcher

	catalog *catalog
	// outdated says that the application changed the schema since Describe.
	outdated bool
	// captured holds what Capture was asked for, by number.
	captured map[uint32]*dbadapter.Table
	plans    map[*dbadapter.Table]*plan
	// localTriggers has the folded names of the tables with TEMP triggers. It
	// is nil when those have to be made again.
	localTriggers map[string]bool

	// named has the triggers that FireTriggers was given.
	named []string
	// settledUpTo is the id up to which the log has been through settleCandidates.
	settledUpTo int64

	spareArgs   dbadapter.Row // a buffer that one transaction leaves to the next
	wal         bool
	synchronous string // the writer's setting
	seal        seal
	courtesy    courtesy
	walChecked  time.Time
}

var _ dbadapter.Database = (*DB)(nil)

// Open opens the database at path, and changes nothing in it. It fails with
// dbadapter.ErrInUse if another sidecar has it open.
func Open(ctx context.Context, path string, o Options) (*DB, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	d := &DB{options: o, captured: map[uint32]*dbadapter.Table{}, plans: map[*dbadapter.Table]*plan{}}
	err := d.open(path)
	if err == nil {
		return d, nil
	}
	_ = d.Close() // the failure to open says more
	switch {
	case sqlitec.Has(err, sqlitec.NotADB):
		err = errors.New("the file is not a SQLite database, or is encrypted; check the path")
	case sqlitec.Has(err, sqlitec.Corrupt, sqlitec.CantOpen, sqlitec.Permission, sqlitec.NotWritable):
		// Waiting would not help, so the error loses its class.
		err = fmt.Errorf("%v; check the rights of rowcast's user to the file and its directory, and run PRAGMA integrity_check", err)
	case errors.Is(err, dbadapter.ErrBusy):
		err = fmt.Errorf("%w: %w; if this lasts, check that the application does not set PRAGMA locking_mode = EXCLUSIVE", dbadapter.ErrUnavailable, err)
	}
	return nil, fmt.Errorf("open %s: %w", path, err)
}

func (d *DB) open(path string) (err error) {
	d.file, err = findFile(path, d.options.Create && !d.options.ReadOnly)
	if err != nil {
		return err
	}
	if !d.options.ReadOnly {
		if err := d.file.lock(); err != nil {
			return err
		}
	}
	d.writer, err = d.connect()
	if err != nil {
		return err
	}
	if !d.options.ReadOnly && !d.writer.Writable() {
		return errors.New("the file is read-only; give rowcast's user the right to write it and its directory")
	}
	if err := d.writer.Once("SELECT 1 FROM sqlite_master LIMIT 1", "PRAGMA cache_size = -8192", "PRAGMA temp_store = MEMORY"); err != nil {
		return err
	}
	d.reader, err = d.connect()
	if err != nil {
		return err
	}
	watch, err := d.connect()
	if err != nil {
		return err
	}
	d.watcher = newWatcher(watch, d.file, d.options.Logger)
	return d.readJournalMode()
}

func (d *DB) connect() (*sqlitec.Conn, error) {
	mode := sqlitec.ReadWrite
	// A read-only connection would leave behind a WAL that it had to create,
	// and any other would checkpoint one that it found.
	if d.options.ReadOnly && d.file.walBytes() >= 0 {
		mode = sqlitec.ReadOnly
	}
	c, err := sqlitec.Open(d.file.path, mode, lockPatience)
	if err == nil && d.options.ReadOnly {
		err = c.Once("PRAGMA query_only = ON")
	}
	return c, err
}

func (d *DB) readJournalMode() error {
	wal, err := d.writer.Int("SELECT journal_mode = 'wal' FROM pragma_journal_mode")
	d.wal = wal == 1
	return err
}

// Engine returns dbadapter.SQLite.
func (d *DB) Engine() dbadapter.Engine { return dbadapter.SQLite }

// Install switches on WAL, and creates or migrates rowcast's own tables.
func (d *DB) Install(ctx context.Context) error {
	if d.options.ReadOnly {
		return errors.New("install: the database was opened read-only")
	}
	if err := d.file.check(); err != nil {
		return err
	}
	if err := d.migrate(); err != nil {
		return fmt.Errorf("install in %s: %w", d.file.path, err)
	}
	if !d.wal && !d.options.KeepJournalMode {
		if err := d.switchToWAL(ctx); err != nil {
			return fmt.Errorf("switch %s to WAL mode: %w", d.file.path, err)
		}
	}
	if err := d.writer.Once(fmt.Sprint("PRAGMA journal_size_limit = ", walBytesMax)); err != nil {
		return err
	}
	return d.seal.load(d.writer)
}

// InstallSQL returns the scripts that Install runs on a database without rowcast.
func (d *DB) InstallSQL() []string {
	scripts := migrations.Scripts("sqlite")
	if !d.options.KeepJournalMode {
		scripts = append(scripts, "PRAGMA journal_mode = WAL")
	}
	return scripts
}

func (d *DB) migrate() error {
	name := url.URL{Scheme: "file", Path: d.file.path,
		RawQuery: fmt.Sprint("mode=rw&_txlock=immediate&_synchronous=FULL&_busy_timeout=", installPatience.Milliseconds())}
	handle, err := sql.Open("sqlite3", name.String())
	if err != nil {
		return err
	}
	err = migrations.SQLite(handle)
	if e, ok := errors.AsType[sqlite3.Error](err); ok {
		return &sqlitec.Error{Code: sqlitec.Code(e.Code), Message: err.Error()}
	}
	return err
}

func (d *DB) switchToWAL(ctx context.Context) error {
	// SQLite may fail this at once, without waiting for the lock.
	for deadline := time.Now().Add(installPatience); ; time.Sleep(time.Millisecond) {
		err := d.writer.Once("PRAGMA journal_mode = WAL")
		if err == nil {
			break
		}
		if !errors.Is(err, dbadapter.ErrBusy) || time.Now().After(deadline) || ctx.Err() != nil {
			return err
		}
	}
	if err := d.readJournalMode(); err != nil {
		return err
	}
	if !d.wal {
		return errors.New("its file system does not allow that; move it to a local disk, or keep its journal mode")
	}
	d.options.Logger.Info("switched the database to WAL mode", "path", d.file.path)
	return nil
}

// Installed reports whether the database has any of rowcast's tables.
func (d *DB) Installed(context.Context) (bool, error) {
	n, err := d.writer.Int("SELECT count(*) FROM sqlite_master WHERE name = '_rowcast_migrations'")
	return n > 0, err
}

// Uninstall drops all of rowcast's triggers and tables in one transaction. The
// journal mode stays, since the application may have the file open.
func (d *DB) Uninstall(context.Context) error {
	err := d.changeSchema(func() error {
		for _, kind := range []string{"trigger", "table"} {
			for _, o := range d.catalog.objects {
				if o.kind == kind && isOurs(o.name) {
					if err := d.writer.Once("DROP " + kind + " IF EXISTS main." + quote(o.name)); err != nil {
						return err
					}
				}
			}
		}
		return d.refresh(d.writer)
	})
	if err != nil {
		return fmt.Errorf("uninstall: %w", err)
	}
	clear(d.captured)
	d.seal, d.settledUpTo = seal{}, 0
	return nil
}

// Stride always fails with errors.ErrUnsupported: SQLite's next id is one more
// than the greatest, and no setting changes that.
func (d *DB) Stride(_ context.Context, t *dbadapter.Table, _, _ int) error {
	return fmt.Errorf("SQLite cannot give each node ids of its own in table %q (%w); %s", t.Name, errors.ErrUnsupported, idRemedy)
}

// Close closes the database and lets another sidecar open it. It may be called
// more than once.
func (d *DB) Close() error {
	d.watcher.close()
	d.reader.Close()
	if d.writer.IsOpen() && d.file.hasOrphanWAL() {
		// Left as it is, the old file's WAL would be played into the new file.
		d.writer.Rollback()
		if busy, err := d.writer.Int("PRAGMA wal_checkpoint(TRUNCATE)"); busy != 0 {
			d.options.Logger.Warn("the replaced database's WAL is still in use; stop the application, delete the -wal and -shm files, and restore again", "path", d.file.path)
		} else if err != nil {
			d.options.Logger.Warn("could not empty the replaced database's WAL", "path", d.file.path, "error", err)
		}
	}
	d.writer.Close()

	return d.file.unlock()
}
