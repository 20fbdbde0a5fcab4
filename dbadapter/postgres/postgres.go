// Package postgres is the database adapter for PostgreSQL 13 and later.
//
// It holds three sessions: one writes and holds the lock that keeps a second
// sidecar out, one serves snapshots, and one watches for news.
package postgres

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/capturelog"
)

const (
	oldestVersion = 13 // the first with 64-bit transaction IDs in SQL

	// lockTimeout is far below deadlock_timeout, so that rowcast gives way
	// before the server would pick a victim.
	lockTimeout = "50ms"
	// sidecarLock is the advisory lock of the running sidecar: "rowcast" in ASCII.
	sidecarLock = 0x726f7763617374
	// predecessorGrace is how long a killed sidecar's session may take to end.
	predecessorGrace = "2s"
	connectTimeout   = 10 * time.Second
)

// Options adjust Open.
type Options struct {
	// ReadOnly takes no lock and allows no change, so it works beside a sidecar.
	ReadOnly bool
	// Logger may be nil.
	Logger *slog.Logger
}

// DB is an open PostgreSQL database.
type DB struct {
	config   *pgx.ConnConfig
	readOnly bool
	log      *slog.Logger
	version  int // major

	trusted        []string                      // role names
	configuredPath []string                      // the search path that rowcast's role would have by default
	currency       *currency                     // nil if money has two decimal places
	roleShared     bool                          // the application has been seen to use rowcast's role
	othersStarts   map[string]map[string][]int64 // by table and column: see AvoidRanges
	jumps          map[string]int64              // by table: see noteJump
	privacyDue     bool                          // see keepPrivate
	privacyBlocked time.Time

	writer, reader *conn
	watcher        *watcher

	relations map[string]*relation // by Table.Name, as last described
	captured  map[uint32]*access   // by Table.Number
	remaining spans                // of the log: what no committed Forget has deleted
	installed bool                 // so the writer's session is a replica's, whose writes are not logged
	writing   bool                 // a Tx is open
	scratch   scratch
}

var _ dbadapter.Database = (*DB)(nil)

// Open connects to the database at url and changes nothing in it.
func Open(ctx context.Context, url string, o Options) (*DB, error) {
	config, err := pgx.ParseConfig(url)
	if err != nil {
		// The driver's message quotes the URL, and cannot always find the password in it.
		return nil, errors.New("cannot read the PostgreSQL URL; write it as postgres://user:password@host:5432/database, " +
			"percent-encode special characters in the password, and check its options and the files that they name")
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = connectTimeout
	}
	if config.RuntimeParams["application_name"] == "" {
		config.RuntimeParams["application_name"] = "rowcast"
	}
	config.RuntimeParams["client_encoding"] = "UTF8"
	db := &DB{config: config, readOnly: o.ReadOnly, log: o.Logger, captured: map[uint32]*access{}, remaining: wholeLog()}
	if db.log == nil {
		db.log = slog.New(slog.DiscardHandler)
	}
	if err := db.open(ctx); err != nil {
		_ = db.Close() // the first error says more
		return nil, db.explainOpen(err)
	}
	return db, nil
}

func (db *DB) open(ctx context.Context) (err error) {
	if err := db.refuseSharedSessions(ctx); err != nil {
		return err
	}
	db.writer, err = db.connect(ctx)
	if err != nil {
		return err
	}
	if !db.readOnly {
		if err := db.claim(ctx); err != nil {
			return err
		}
	}
	db.reader, err = db.connect(ctx)
	if err != nil {
		return err
	}
	c, err := db.connect(ctx)
	if err != nil {
		return err
	}
	db.watcher = newWatcher(c)
	_, err = db.watcher.schemaChanged(ctx)
	return err
}

// connect opens a session whose settings owe nothing to the role's or the database's.
func (db *DB) connect(ctx context.Context) (*conn, error) {
	pg, err := pgconn.ConnectConfig(ctx, &db.config.Config)
	if err != nil {
		return nil, err
	}
	c := newConn(pg)
	if err := db.readDefaults(ctx, c); err != nil {
		return nil, errors.Join(err, c.close())
	}
	settings := append(capturelog.PostgresSettings(), [][2]string{
		{"lock_timeout", lockTimeout},
		{"statement_timeout", "0"},
		{"idle_in_transaction_session_timeout", "0"},
		{"default_transaction_isolation", "read committed"},
		{"standard_conforming_strings", "on"},
		{"array_nulls", "on"},
		{"xmloption", "content"},
		{"client_min_messages", "error"},
		{"row_security", "off"}, // fail rather than see fewer rows
		{"jit", "off"},
		{"max_parallel_workers_per_gather", "0"},
		{"plan_cache_mode", "force_generic_plan"},
		// A sidecar whose host has vanished must not keep its locks for hours.
		{"tcp_keepalives_idle", "15"},
		{"tcp_keepalives_interval", "5"},
		{"tcp_keepalives_count", "3"},
	}...)
	if db.readOnly {
		settings = append(settings, [2]string{"default_transaction_read_only", "on"})
	}
	sql := "SELECT current_setting('server_version_num'), " + setPlanner("off", false)
	for _, s := range settings {
		sql += fmt.Sprintf(", pg_catalog.set_config('%s', '%s', false)", s[0], s[1])
	}
	sql += `, (SELECT count(pg_catalog.set_config(name, '0', false))
		FROM (VALUES ('idle_session_timeout'), ('transaction_timeout')) newer (name) WHERE current_setting(name, true) <> '0')`
	number, err := c.text(ctx, sql)
	if err == nil {
		db.version, err = strconv.Atoi(number)
		db.version /= 10000
	}
	if err == nil && db.version < oldestVersion {
		err = unfitError(fmt.Sprintf("the server is PostgreSQL %d; upgrade it to %d or later", db.version, oldestVersion))
	}
	if err != nil {
		return nil, errors.Join(err, c.close())
	}
	return c, nil
}

// readDefaults notes the settings that a new session has from the role and the
// database, and pins the search path before any statement depends on it.
func (db *DB) readDefaults(ctx context.Context, c *conn) error {
	path, err := c.text(ctx, "SHOW search_path")
	if err != nil {
		return err
	}
	db.configuredPath = splitPath(path)
	c.later("SET search_path = " + ownPath)
	db.currency, err = readCurrency(ctx, c)
	return err
}

// setPlanner is a select list that allows or forbids every plan but a walk of an
// index. Plans are kept, and one made for an empty table must suit a full one.
func setPlanner(allow string, local bool) string {
	var calls []string
	for _, plan := range []string{"seqscan", "bitmapscan", "hashjoin", "mergejoin", "sort", "material"} {
		calls = append(calls, fmt.Sprintf("pg_catalog.set_config('enable_%s', '%s', %t)", plan, allow, local))
	}
	return strings.Join(calls, ", ")
}

// claim makes the writer's session the database's only sidecar.
func (db *DB) claim(ctx context.Context) error {
	standby, err := db.writer.text(ctx, "SELECT pg_is_in_recovery() OR current_setting('transaction_read_only')::bool")
	if err != nil {
		return err
	}
	if standby == "t" {
		return fmt.Errorf("%w: it is a standby or takes no writes; point rowcast at the primary", dbadapter.ErrUnavailable)
	}
	err = db.writer.exec(ctx,
		"SELECT set_config('lock_timeout', '"+predecessorGrace+"', true)",
		fmt.Sprintf("SELECT pg_advisory_lock(%d)", sidecarLock),
		"SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'")
	if errors.Is(err, dbadapter.ErrBusy) {
		return fmt.Errorf("%w; stop it first", dbadapter.ErrInUse)
	}
	if err != nil {
		return err
	}
	// A role that may not do this can still uninstall. Install names the right.
	if err := db.writer.exec(ctx, "SET session_replication_role = replica"); serverError(err).Code != "42501" {
		return err
	}
	return nil
}

// unfitError is a reason, found by rowcast itself, that a server will not do.
type unfitError string

func (e unfitError) Error() string { return string(e) }

// explainOpen tells the failures that may pass from those that need a person.
func (db *DB) explainOpen(err error) error {
	where := fmt.Sprintf("PostgreSQL at %s:%d", db.config.Host, db.config.Port)
	_, unfit := errors.AsType[unfitError](err)
	e := serverError(err)
	switch {
	case unfit, errors.Is(err, dbadapter.ErrInUse), errors.Is(err, dbadapter.ErrUnavailable), errors.Is(err, context.Canceled):
		return fmt.Errorf("%s: %w", where, err)
	case strings.HasPrefix(e.Code, "28"):
		return fmt.Errorf("%s: %s; check the user and password in the URL, and the server's pg_hba.conf", where, e.Message)
	case e.Code == "3D000":
		return fmt.Errorf("%s: %s; correct the URL, or run: CREATE DATABASE %s", where, e.Message, quote(db.config.Database))
	case e.Code == "42501":
		return fmt.Errorf("%s: %s; run: GRANT CONNECT ON DATABASE %s TO %s", where, e.Message, quote(db.config.Database), quote(db.config.User))
	case strings.Contains(err.Error(), "server refused TLS") && len(db.config.Fallbacks) == 0:
		return fmt.Errorf("%s does not offer TLS; turn it on there, or change sslmode in the URL", where)
	case e.Code == "", strings.Contains("08 53 55 57", e.Code[:2]):
		return fmt.Errorf("%s: %w: %s", where, dbadapter.ErrUnavailable, strings.Join(strings.Fields(err.Error()), " "))
	}
	return fmt.Errorf("%s: %w", where, e)
}

// Engine returns dbadapter.Postgres.
func (db *DB) Engine() dbadapter.Engine { return dbadapter.Postgres }

// Close ends the sessions, and with them any open transaction and any Wait.
func (db *DB) Close() error {
	return errors.Join(db.watcher.close(), db.reader.close(), db.writer.close())
}

func quote(name string) string { return pgx.Identifier{name}.Sanitize() }

func qualify(schema, name string) string { return pgx.Identifier{schema, name}.Sanitize() }

// literal quotes text for a session with standard_conforming_strings on.
func literal(text string) string { return "'" + strings.ReplaceAll(text, "'", "''") + "'" }

// list joins what each makes of the items with commas.
func list[T any](items []T, each func(i int, item T) string) string { return join(items, ", ", each) }

func join[T any](items []T, separator string, each func(i int, item T) string) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = each(i, item)
	}
	return strings.Join(texts, separator)
}
