package postgres

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/rowcast/rowcast/dbadapter"
)

const (
	// preparedMax bounds the memory that a session's plans take in the server.
	preparedMax = 1000
	// cleanupTimeout bounds what must be tried even after a context has ended.
	cleanupTimeout = 5 * time.Second
)

var binaryFormat = []int16{1}

// call is one statement. Its parameters are in binary format.
type call struct {
	sql     string
	params  [][]byte
	formats []int16 // of the results; text if nil
	// row borrows each row of the result. After an error, no more are shown.
	row func(values [][]byte) error
	// once says that the statement is not worth keeping prepared.
	once bool
}

// conn is a session that sends statements in batches, a round trip for each.
type conn struct {
	pg       *pgconn.PgConn
	prepared map[string]string // statement names by SQL
	serial   int
	stale    bool             // prepared may no longer fit the schema
	queue    []call           // to go ahead of the next batch
	unread   *pgconn.Pipeline // a rollback whose answer nobody has waited for
}

func newConn(pg *pgconn.PgConn) *conn { return &conn{pg: pg, prepared: map[string]string{}} }

// later queues a statement. Its error, if any, is that of the next run.
func (c *conn) later(sql string, params ...[]byte) {
	c.queue = append(c.queue, call{sql: sql, params: params})
}

// run sends the queue and calls, and returns the first error.
func (c *conn) run(ctx context.Context, calls ...call) error {
	err := c.roundTrip(ctx, calls)
	if err != nil && c.pg.IsClosed() && ctx.Err() == nil {
		return fmt.Errorf("%w: %w", dbadapter.ErrUnavailable, err)
	}
	return err
}

func (c *conn) roundTrip(ctx context.Context, calls []call) error {
	queued := len(c.queue)
	calls = append(c.queue, calls...)
	defer func() { clear(calls); c.queue = calls[:0] }()
	if err := c.settle(); err != nil || len(calls) == 0 {
		return err
	}
	if (c.stale || len(c.prepared) > preparedMax) && c.pg.TxStatus() == 'I' {
		if err := c.pg.Exec(ctx, "DEALLOCATE ALL").Close(); err != nil {
			return err
		}
		clear(c.prepared)
		c.stale = false
	}

	p := c.pg.StartPipeline(ctx)
	names := make([]string, len(calls)) // of the statements that this batch prepares
	for i, call := range calls {
		if call.once {
			p.SendQueryParams(call.sql, call.params, nil, binaryFormat, call.formats)
			continue
		}
		name, ok := c.prepared[call.sql]
		if !ok {
			c.serial++
			name = "s" + strconv.Itoa(c.serial)
			names[i], c.prepared[call.sql] = name, name
			p.SendPrepare(name, call.sql, nil)
		}
		p.SendQueryPrepared(name, call.params, binaryFormat, call.formats)
	}
	err := p.Sync()
	var refused error // by a callback: the server goes on, so its answers are still read
	for i, call := range calls {
		if names[i] != "" {
			if err == nil {
				_, err = p.GetResults()
			}
			if err != nil {
				delete(c.prepared, call.sql)
			}
		}
		if err == nil {
			err = readResult(p, call.row, &refused)
		}
		if i < queued && blamesValue(err) {
			err = errors.New(err.Error()) // no row of the caller's is to blame
		}
	}
	closed := p.Close()
	switch {
	case refused != nil && !c.pg.IsClosed() && (err == nil || refused != errStop):
		return refused
	case err != nil:
		return classify(err)
	}
	return classify(closed)
}

func readResult(p *pgconn.Pipeline, row func([][]byte) error, refused *error) error {
	result, err := p.GetResults()
	if err != nil {
		return err
	}
	reader, ok := result.(*pgconn.ResultReader)
	if !ok {
		return fmt.Errorf("PostgreSQL answered a statement with %T", result)
	}
	for row != nil && *refused == nil && reader.NextRow() {
		*refused = row(reader.Values())
	}
	_, err = reader.Close()
	return err
}

// exec runs statements that are used once.
func (c *conn) exec(ctx context.Context, statements ...string) error {
	calls := make([]call, len(statements))
	for i, sql := range statements {
		calls[i] = call{sql: sql, once: true}
	}
	return c.run(ctx, calls...)
}

// text returns the first value of a query's last row, or "" if that is NULL or absent.
func (c *conn) text(ctx context.Context, sql string, params ...[]byte) (text string, err error) {
	err = c.run(ctx, call{sql: sql, params: params, once: true, row: func(v [][]byte) error {
		text = string(v[0])
		return nil
	}})
	return text, err
}

// texts returns the first value of each of a query's rows.
func (c *conn) texts(ctx context.Context, sql string, params ...[]byte) (texts []string, err error) {
	err = c.run(ctx, call{sql: sql, params: params, once: true, row: func(v [][]byte) error {
		texts = append(texts, string(v[0]))
		return nil
	}})
	return texts, err
}

// queryJSON decodes the one value of each of a query's rows.
func queryJSON[T any](ctx context.Context, c *conn, sql string, params ...[]byte) (items []*T, err error) {
	err = c.run(ctx, call{sql: sql, params: params, once: true, row: func(v [][]byte) error {
		items = append(items, new(T))
		return json.Unmarshal(v[0], items[len(items)-1])
	}})
	return items, err
}

// transact runs work, which reads the catalog or changes the schema, in a transaction.
func (c *conn) transact(ctx context.Context, work func() error) error {
	if c.unread == nil && c.pg.TxStatus() != 'I' || len(c.queue) > 0 {
		return errors.New("a transaction is still open")
	}
	c.later("BEGIN")
	c.later("SELECT set_config('search_path', 'pg_catalog, pg_temp', true), " + setPlanner("on", true))
	err := work()
	if err == nil {
		err = c.exec(ctx, "COMMIT")
	}
	if err != nil {
		c.rollback()
		return errors.Join(err, c.settle())
	}
	return nil
}

const undoAttempt = "ROLLBACK TO attempt"

// try runs work in a savepoint, so that the transaction outlives its failure.
func (c *conn) try(work func() error) error {
	c.later("SAVEPOINT attempt")
	err := work()
	if err != nil {
		c.later(undoAttempt)
	}
	c.later("RELEASE attempt")
	return err
}

// rollback ends the transaction, if one has begun, without waiting for the answer.
func (c *conn) rollback() {
	clear(c.queue)
	c.queue = c.queue[:0]
	if c.unread != nil || c.pg.IsClosed() || c.pg.TxStatus() == 'I' {
		return
	}
	c.unread = c.pg.StartPipeline(context.Background())
	c.unread.SendQueryParams("ROLLBACK", nil, nil, nil, nil)
	_ = c.unread.Sync() // a failure closes the connection, which the next run reports
}

// settle reads the answer to the last rollback.
func (c *conn) settle() error {
	if c.unread == nil {
		return nil
	}
	p := c.unread
	c.unread = nil
	_ = c.pg.Conn().SetReadDeadline(time.Now().Add(cleanupTimeout)) // fails only once closed
	err := p.Close()
	if err == nil {
		err = c.pg.Conn().SetReadDeadline(time.Time{})
	}
	return err
}

func (c *conn) close() error {
	if c == nil {
		return nil
	}
	_ = c.settle() // closing rolls back too
	ctx, cancel := context.WithTimeout(context.Background(), cleanupTimeout)
	defer cancel()
	return c.pg.Close(ctx)
}

// serverError returns the error that the server sent, or else an empty one.
func serverError(err error) *pgconn.PgError {
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		return e
	}
	return &pgconn.PgError{}
}

// classify marks the errors after which the same work may succeed.
func classify(err error) error {
	switch serverError(err).Code {
	case "55P03", "40P01", "40001": // lock timeout, deadlock, serialization
		return fmt.Errorf("%w: %w", dbadapter.ErrBusy, err)
	}
	return err
}

// blamesValue reports whether a statement failed for the values that it was
// given. Types and checks raise errors of nearly any class, so this lists the rest.
func blamesValue(err error) bool {
	e := serverError(err)
	if len(e.Code) != 5 || e.SeverityUnlocalized != "ERROR" || errors.Is(err, dbadapter.ErrSchemaChanged) {
		return false
	}
	switch e.Code[:2] {
	case "08", "25", "26", "28", "3B", "3D", "40", "53", "55", "57", "58", "72", "F0":
		return false
	case "XX":
		return e.Code == "XX000" // how some extensions report bad input
	}
	return !outdated(e)
}

// outdated reports whether one of our own statements, rather than a function
// that it called, no longer fits the schema or the rights.
func outdated(e *pgconn.PgError) bool {
	switch e.Code {
	case "42P01", "42703", "42704", "42804", "42809", "42883", "42501", "3F000", "428C9":
		return e.Where == ""
	case "0A000":
		return e.Routine == "RevalidateCachedQuery"
	}
	return false
}

// schemaError marks the errors of a statement on a user's table that a new
// description would avoid.
func schemaError(err error) error {
	if outdated(serverError(err)) && !errors.Is(err, dbadapter.ErrSchemaChanged) {
		return fmt.Errorf("%w: %w", dbadapter.ErrSchemaChanged, err)
	}
	return err
}
