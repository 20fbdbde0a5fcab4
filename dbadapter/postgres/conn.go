package postgres

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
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
	// own says that the statement is on rowcast's own tables, which every table needs.
	own bool
}

// conn is a session that sends statements in batches, a round trip for each.
//
// It keeps prepared statements itself. The cache of a pgx.Conn is about as fast, but it
// prepares all of a batch's new statements before it runs the first. That fails for a
// batch that starts with ROLLBACK TO, as the one after a refused row does, because
// PostgreSQL prepares nothing else while the transaction is aborted.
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

// laterOwn is later for a statement on rowcast's own tables.
func (c *conn) laterOwn(sql string, params ...[]byte) {
	c.queue = append(c.queue, call{sql: sql, params: params, own: true})
}

// run sends the queue and calls, and returns the first error.
func (c *conn) run(ctx context.Context, calls ...call) error {
	return c.noticeLoss(ctx, c.roundTrip(ctx, calls))
}

// noticeLoss marks an error after which the connection is gone.
func (c *conn) noticeLoss(ctx context.Context, err error) error {
	if err != nil && c.pg.IsClosed() && ctx.Err() == nil && !errors.Is(err, dbadapter.ErrUnavailable) {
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
			return classify(err)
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
	// refused is the first error from a row callback. The server knows nothing of it and runs
	// the rest of the batch, so its answers must still be read.
	var refused error
	for i, call := range calls {
		failedEarlier := err != nil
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
		if !failedEarlier {
			err = callError(err, call, i < queued)
		}
	}
	closed := p.Close()
	switch {
	case refused != nil && !c.pg.IsClosed() && (err == nil || refused != errStop):
		return refused
	case err != nil:
		return err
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
	c.later("SELECT " + setPlanner("on", true))
	err := work()
	if err == nil {
		err = c.exec(ctx, "COMMIT")
	}
	if err != nil {
		c.rollback()
		return errors.Join(err, c.noticeLoss(ctx, c.settle()))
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

// aborted reports whether a statement has failed the open transaction. While the
// answer to a rollback is unread, the driver's status is still that of the last one.
func (c *conn) aborted() bool {
	return c.unread == nil && c.pg.TxStatus() == 'E' && !slices.ContainsFunc(c.queue, func(c call) bool { return c.sql == undoAttempt })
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
