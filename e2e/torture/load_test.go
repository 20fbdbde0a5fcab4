package torture

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/mattn/go-sqlite3"

	"github.com/rowcast/rowcast/internal/lab"
)

const (
	writePause = 100 * time.Millisecond // on average, at each site
	readPause  = 40 * time.Millisecond

	// Writes go to a few items at a time, so that they conflict, and then move on, so that no later
	// write covers up what went wrong.
	hotItems        = 6
	receiptsPerItem = 10
)

// A write is a transaction that committed.
type write struct {
	receipt      int64
	site         *site
	began, ended time.Time
	// atRisk says that a restore took what may have been its last copy.
	atRisk bool

	from, to, amount int64 // of a transfer

	item    int64
	saw     int64 // the receipt in the row that it replaced, or 0 if there was none
	deleted bool
}

func (w *write) String() string {
	return fmt.Sprintf("{receipt %d by %s at %s: item %d, saw %d, deleted %t, amount %d, at risk %t}",
		w.receipt, w.site.Name, w.began.UTC().Format("15:04:05.000"), w.item, w.saw, w.deleted, w.amount, w.atRisk)
}

type history struct {
	lastReceipt atomic.Int64
	mu          sync.Mutex
	writes      []*write
}

func (h *history) add(w *write) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.writes = append(h.writes, w)
}

func (h *history) all() []*write {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clip(h.writes)
}

// startLoad starts a writer and a reader at each site. stop may be called more than once.
func (c *cluster) startLoad() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var workers sync.WaitGroup
	repeat := func(s *site, pause time.Duration, step func(*site, *rand.Rand) error) {
		random := rand.New(rand.NewPCG(c.random.Uint64(), 0))
		workers.Go(func() {
			for ctx.Err() == nil {
				s.app.RLock()
				err := step(s, random)
				s.app.RUnlock()
				if err != nil && !lostALock(err) {
					c.t.Errorf("%s at %s: %v", s.Name, time.Now().UTC().Format("15:04:05.000"), err)
					return
				}
				time.Sleep(time.Duration(random.Int64N(int64(2 * pause))))
			}
		})
	}
	for _, s := range c.sites {
		repeat(s, writePause, c.transact)
		repeat(s, readPause, c.readTotal)
	}
	return func() {
		cancel()
		for _, s := range c.sites {
			s.Thaw() // after a failure, a writer may be waiting for a frozen sidecar's lock
		}
		workers.Wait()
	}
}

// lostALock reports whether a transaction failed as it may beside any other writer.
func lostALock(err error) bool {
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		return e.Code == "23505" // the row arrived between looking for it and inserting it
	}
	e, ok := errors.AsType[sqlite3.Error](err)
	return ok && e.Code == sqlite3.ErrBusy
}

func (c *cluster) readTotal(s *site, _ *rand.Rand) error {
	var total int64
	if err := s.db.QueryRow("SELECT sum(balance) FROM accounts").Scan(&total); err != nil {
		return err
	}
	if c.totalsRead.Add(1); total != accounts*openingBalance {
		return fmt.Errorf("a reader saw the total %d, want %d", total, accounts*openingBalance)
	}
	return nil
}

func (c *cluster) transact(s *site, random *rand.Rand) error {
	w := &write{receipt: c.history.lastReceipt.Add(1), site: s, began: time.Now()}
	tx, err := s.db.Begin()
	if err != nil {
		return err
	}
	defer tx.Rollback()
	if s == c.teller && !c.offDuty.Load() && random.IntN(4) > 0 {
		err = w.transfer(tx, random)
	} else {
		err = w.changeItem(tx, random)
	}
	if err != nil {
		return err
	}
	if _, err := tx.Exec("INSERT INTO receipts VALUES ($1)", w.receipt); err != nil {
		return err
	}
	if err := tx.Commit(); err != nil {
		return err
	}
	w.ended = time.Now()
	c.history.add(w)
	return nil
}

func (w *write) transfer(tx *sql.Tx, random *rand.Rand) error {
	w.from, w.to, w.amount = random.Int64N(accounts), random.Int64N(accounts), 1+random.Int64N(100)
	const credit = "UPDATE accounts SET balance = balance + $1 WHERE id = $2"
	if _, err := tx.Exec(credit, -w.amount, w.from); err != nil {
		return err
	}
	_, err := tx.Exec(credit, w.amount, w.to)
	return err
}

func (w *write) changeItem(tx *sql.Tx, random *rand.Rand) error {
	w.item = 1 + w.receipt/receiptsPerItem + random.Int64N(hotItems)
	look := "SELECT receipt FROM items WHERE id = $1"
	if w.site.db.Engine == lab.Postgres {
		look += " FOR UPDATE"
	}
	err := tx.QueryRow(look, w.item).Scan(&w.saw)
	switch {
	case errors.Is(err, sql.ErrNoRows):
		_, err = tx.Exec("INSERT INTO items(receipt, id) VALUES ($1, $2)", w.receipt, w.item)
	case err != nil:
	case random.IntN(4) == 0:
		w.deleted = true
		_, err = tx.Exec("DELETE FROM items WHERE id = $1", w.item)
	default:
		_, err = tx.Exec("UPDATE items SET receipt = $1 WHERE id = $2", w.receipt, w.item)
	}
	if err == nil && w.site.added > 0 {
		_, err = tx.Exec(fmt.Sprintf("UPDATE items SET added%d = $1 WHERE id = $2", w.site.added), w.receipt, w.item)
	}
	return err
}
