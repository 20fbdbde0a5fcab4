package torture

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/mattn/go-sqlite3"

	"github.com/rowcast/rowcast/internal/lab"
)

const (
	writePause = 100 * time.Millisecond // on average, at each site
	readPause  = 40 * time.Millisecond

	// One transaction in slowOdds keeps its locks for a while before it commits.
	slowOdds = 25
	slowTime = 200 * time.Millisecond
)

// A load is the applications of one round.
type load struct {
	ctx     context.Context // ends with the round's faults, and rolls back what they left open
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

func (c *cluster) startLoad() {
	c.load = &load{}
	c.load.ctx, c.load.cancel = context.WithCancel(context.Background())
	for _, s := range c.sites {
		c.startApplication(s)
	}
}

// stopLoad may be called more than once.
func (c *cluster) stopLoad() {
	c.load.cancel()
	for _, s := range c.sites {
		s.Thaw() // after a failure, a writer may be waiting for a frozen sidecar's lock
	}
	c.load.workers.Wait()
}

// startApplication starts a writer and a reader.
func (c *cluster) startApplication(s *site) {
	c.repeat(s, writePause, c.transact)
	c.repeat(s, readPause, c.readTotal)
}

func (c *cluster) repeat(s *site, pause time.Duration, step func(*site, *rand.Rand) error) {
	random, ctx := rand.New(rand.NewPCG(c.random.Uint64(), 0)), c.load.ctx
	c.load.workers.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(time.Duration(random.Int64N(int64(2 * pause)))) {
			// A failure may leave the application stopped for good, so this must not wait.
			if !s.app.TryRLock() {
				continue
			}
			err := step(s, random)
			s.app.RUnlock()
			if err != nil && !refused(err) {
				c.t.Errorf("%s at %s: %v", s.Name, clock(time.Now()), err)
				return
			}
		}
	})
}

// refused reports whether a transaction failed as it may beside any other writer: it broke a
// constraint, or lost a race for a row or a lock.
func refused(err error) bool {
	if errors.Is(err, errKeyTwice) {
		return true
	}
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		const foreignKey, unique, serialization, deadlock = "23503", "23505", "40001", "40P01"
		return slices.Contains([]string{foreignKey, unique, serialization, deadlock}, e.Code)
	}
	e, ok := errors.AsType[sqlite3.Error](err)
	constraints := []sqlite3.ErrNoExtended{sqlite3.ErrConstraintForeignKey, sqlite3.ErrConstraintUnique, sqlite3.ErrConstraintPrimaryKey}
	return ok && (e.Code == sqlite3.ErrBusy || slices.Contains(constraints, e.ExtendedCode))
}

func (c *cluster) readTotal(s *site, _ *rand.Rand) error {
	var total int64
	if err := s.db.QueryRow("SELECT sum(balance) FROM accounts").Scan(&total); err != nil {
		return err
	}
	c.totalsRead.Add(1)
	if total != accounts*openingBalance {
		return fmt.Errorf("a reader saw the total %d, want %d", total, accounts*openingBalance)
	}
	return nil
}

func (c *cluster) transact(s *site, random *rand.Rand) error {
	tx := c.newTransaction(s)
	if s == c.teller && !c.offDuty.Load() && random.IntN(4) > 0 {
		return c.commit(tx, sql.LevelDefault, func(open *sql.Tx) error { return tx.transfer(open, random) })
	}
	chosen, d := drawStatement(random, s.db.Engine, tx.receipt)
	return c.commit(tx, sql.LevelRepeatableRead, func(open *sql.Tx) error {
		err := tx.run(open, chosen, d)
		if err == nil && random.IntN(slowOdds) == 0 {
			time.Sleep(slowTime)
		}
		return err
	})
}

// writeRow runs one statement on a row that a fault has chosen.
func (c *cluster) writeRow(s *site, chosen statement, t *table, number int64) (tx *transaction) {
	c.await(func() error {
		tx = c.newTransaction(s)
		d := draw{engine: s.db.Engine, table: t, receipt: tx.receipt, number: number, other: number, column: t.values[0]}
		err := c.commit(tx, sql.LevelRepeatableRead, func(open *sql.Tx) error { return tx.run(open, chosen, d) })
		if err != nil && !refused(err) {
			return lab.Final(err)
		}
		return err
	})
	return tx
}

func (c *cluster) newTransaction(s *site) *transaction {
	return &transaction{receipt: c.history.lastReceipt.Add(1), site: s, began: time.Now()}
}

// commit does some work, leaves the receipt, and adds the transaction to the history.
func (c *cluster) commit(tx *transaction, isolation sql.IsolationLevel, work func(*sql.Tx) error) error {
	open, err := tx.site.db.BeginTx(context.Background(), &sql.TxOptions{Isolation: isolation})
	if err != nil {
		return err
	}
	defer open.Rollback()
	if err := work(open); err != nil {
		return err
	}
	if _, err := open.Exec("INSERT INTO receipts VALUES ($1)", tx.receipt); err != nil {
		return err
	}
	if err := open.Commit(); err != nil {
		return err
	}
	tx.ended = time.Now()
	c.history.add(tx)
	return nil
}

func (tx *transaction) transfer(open *sql.Tx, random *rand.Rand) error {
	tx.statement = "transfer"
	tx.from, tx.to, tx.amount = random.Int64N(accounts), random.Int64N(accounts), 1+random.Int64N(100)
	const credit = "UPDATE accounts SET balance = balance + $1 WHERE id = $2"
	if _, err := open.Exec(credit, -tx.amount, tx.from); err != nil {
		return err
	}
	_, err := open.Exec(credit, tx.amount, tx.to)
	return err
}

// run runs a statement, and notes what it changed. The transaction must be repeatable read, so that
// the rows that it reads beforehand are the ones that it overwrites.
func (tx *transaction) run(open *sql.Tx, chosen statement, d draw) error {
	tx.statement = chosen.name
	script := chosen.sql(d)
	if d.table == items && tx.site.added > 0 {
		script = append(script, fmt.Sprintf("UPDATE items SET added%d = receipt WHERE receipt = %d", tx.site.added, tx.receipt))
	}
	return tx.runScript(open, script, d.touched())
}

func (tx *transaction) runScript(open *sql.Tx, script []string, touched []*table) error {
	before, err := readContents(open, touched...)
	if err != nil {
		return err
	}
	for _, text := range script {
		if _, err := open.Exec(text); err != nil {
			return fmt.Errorf("%s: %w", text, err)
		}
	}
	after, err := readContents(open, touched...)
	if err != nil {
		return err
	}
	return tx.noteWrites(before, after)
}
