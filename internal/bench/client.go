package bench

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
)

const (
	batchRows  = 1000
	valueBytes = 100
)

// A client is one connection of the application. It writes a batch of rows with one prepared
// statement, which is also a transaction.
type client struct {
	cluster *cluster
	site    *site
	conn    *sql.Conn
	stmts   map[statement]*sql.Stmt
	random  *rand.Rand

	batch, width int // rows in a statement, and bytes in a value
	last         row // the latest write; a deleted row has no value
	lastAt       time.Time
}

type row struct {
	id    int64
	value string
}

type verb int

const (
	inserting verb = iota
	updating
	deleting
	selecting
)

type statement struct {
	verb verb
	rows int
}

// client connects to a site until the cluster closes.
func (c *cluster) client(ctx context.Context, site int) (*client, error) {
	s := c.sites[site]
	conn, err := s.db.Conn(ctx)
	if err != nil {
		return nil, err
	}
	cl := &client{
		cluster: c, site: s, conn: conn, stmts: map[statement]*sql.Stmt{}, batch: batchRows, width: valueBytes,
		// Seeded, so that every setup gets the same rows.
		random: rand.New(rand.NewPCG(uint64(len(c.clients)), 2334)),
	}
	c.clients = append(c.clients, cl)
	if s.db.Engine == lab.SQLite {
		// As durable as PostgreSQL. This is SQLite's own default, which the driver lowers.
		_, err = conn.ExecContext(ctx, "PRAGMA synchronous = FULL")
	}
	return cl, err
}

func (c *client) close() {
	for _, stmt := range c.stmts {
		stmt.Close()
	}
	c.conn.Close()
}

func (s statement) text(engine lab.Engine) string {
	list := func(item string) string { return item + strings.Repeat(","+item, s.rows-1) }
	switch {
	case s.verb == selecting:
		return "SELECT v FROM kv WHERE id = $1"
	case s.rows == 1:
		return [...]string{"INSERT INTO kv VALUES ($1, $2)",
			"UPDATE kv SET v = n.v FROM (SELECT CAST($1 AS bigint) AS id, CAST($2 AS text) AS v) n WHERE kv.id = n.id",
			"DELETE FROM kv WHERE id = $1"}[s.verb]
	case engine == lab.SQLite:
		return [...]string{"INSERT INTO kv VALUES " + list("(?,?)"),
			"UPDATE kv SET v = n.column2 FROM (VALUES " + list("(?,?)") + ") n WHERE kv.id = n.column1",
			"DELETE FROM kv WHERE id IN (" + list("?") + ")"}[s.verb]
	}
	// Subqueries hide the arrays' length, or the planner would scan a small table for every batch.
	return [...]string{"INSERT INTO kv SELECT * FROM unnest($1::bigint[], $2::text[])",
		"UPDATE kv SET v = n.v FROM unnest((SELECT $1::bigint[]), (SELECT $2::text[])) n (id, v) WHERE kv.id = n.id",
		"DELETE FROM kv WHERE id = ANY ((SELECT $1::bigint[])::bigint[])"}[s.verb]
}

func (c *client) prepared(ctx context.Context, s statement) (stmt *sql.Stmt, err error) {
	stmt = c.stmts[s]
	if stmt == nil {
		stmt, err = c.conn.PrepareContext(ctx, s.text(c.site.db.Engine))
		if err != nil {
			return nil, err
		}
		c.stmts[s] = stmt
	}
	return stmt, ctx.Err()
}

// insert writes the rows with keys from first on.
func (c *client) insert(ctx context.Context, first int64, rows int) error {
	for done := 0; done < rows; done += c.batch {
		if err := c.write(ctx, inserting, keyRange(first+int64(done), min(c.batch, rows-done))); err != nil {
			return err
		}
	}
	return nil
}

// write inserts, updates or deletes the rows with these keys, in batches.
func (c *client) write(ctx context.Context, v verb, keys []int64) error {
	for batch := range slices.Chunk(keys, c.batch) {
		stmt, err := c.prepared(ctx, statement{v, len(batch)})
		if err != nil {
			return err
		}
		var values []string
		c.last = row{id: batch[len(batch)-1]}
		if v != deleting {
			values = c.values(len(batch))
			c.last.value = values[len(values)-1]
		}
		// With a context that can end, the drivers start a goroutine for each statement.
		result, err := stmt.ExecContext(context.WithoutCancel(ctx), c.arguments(batch, values)...)
		if err != nil {
			return fmt.Errorf("write to node %s: %w", c.site.name, err)
		}
		written, err := result.RowsAffected()
		if err != nil || written != int64(len(batch)) {
			return cmp.Or(err, fmt.Errorf("a write of %d rows to node %s changed %d", len(batch), c.site.name, written))
		}
		c.lastAt = time.Now()
		c.cluster.rows.Add([...]int64{inserting: written, updating: 0, deleting: -written}[v])
	}
	return nil
}

func (c *client) arguments(keys []int64, values []string) []any {
	if len(keys) > 1 && c.site.db.Engine == lab.Postgres {
		if values == nil {
			return []any{keys}
		}
		return []any{keys, values}
	}
	arguments := make([]any, 0, len(keys)+len(values))
	for i, key := range keys {
		arguments = append(arguments, key)
		if values != nil {
			arguments = append(arguments, values[i])
		}
	}
	return arguments
}

// values are random text with six bits in each byte, so that compression saves a quarter at most.
func (c *client) values(n int) []string {
	const alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"
	const lettersPerDraw = 10
	letters := make([]byte, n*c.width+lettersPerDraw)
	for at := 0; at < n*c.width; at += lettersPerDraw {
		bits := c.random.Uint64()
		for i := range lettersPerDraw {
			letters[at+i] = alphabet[bits>>(6*i)&63]
		}
	}
	text, values := string(letters), make([]string, n)
	for i := range values {
		values[i] = text[i*c.width : (i+1)*c.width]
	}
	return values
}

func (c *client) inTransaction(ctx context.Context, work func() error) error {
	begin := "BEGIN"
	if c.site.db.Engine == lab.SQLite {
		begin = "BEGIN IMMEDIATE"
	}
	if _, err := c.conn.ExecContext(ctx, begin); err != nil {
		return err
	}
	if err := work(); err != nil {
		return err // the run is over, and its database goes
	}
	_, err := c.conn.ExecContext(ctx, "COMMIT")
	return err
}

// sees reports whether a write has reached this client's site, by one look-up of its key.
func (c *client) sees(ctx context.Context, want row) (bool, error) {
	stmt, err := c.prepared(ctx, statement{selecting, 1})
	if err != nil {
		return false, err
	}
	var value string
	if err := stmt.QueryRowContext(context.WithoutCancel(ctx), want.id).Scan(&value); err != nil && !errors.Is(err, sql.ErrNoRows) {
		return false, fmt.Errorf("read from node %s: %w", c.site.name, err)
	}
	return value == want.value, nil
}

func keyRange(first int64, n int) []int64 {
	keys := make([]int64, n)
	for i := range keys {
		keys[i] = first + int64(i)
	}
	return keys
}

// randomKeys draws n keys from 1 to total. None repeats, so no write can be folded into another.
func (c *client) randomKeys(n, total int) []int64 {
	// A shuffle that stops after n steps, and keeps only the places that it has disturbed.
	keys, moved := make([]int64, n), make(map[int]int, n)
	for i := range keys {
		j := i + c.random.IntN(total-i)
		keys[i] = int64(cmp.Or(moved[j], j+1))
		moved[j] = cmp.Or(moved[i], i+1)
	}
	return keys
}
