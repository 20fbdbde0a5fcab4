package torture

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A transaction is one that committed.
type transaction struct {
	receipt      int64
	site         *site
	statement    string
	began, ended time.Time
	writes       []*write

	from, to, amount int64 // of a transfer

	// unseen says that its table had no triggers, so that its writes have no time.
	unseen bool
	// prompt says that it was seen on every node before it was as old as the horizon.
	prompt atomic.Bool
	// atRisk says that a restore took what may have been its last copy.
	atRisk bool
	// undoneAt has the sites that had it, and lost it to a restore.
	undoneAt []*site
}

// A write is what a transaction did to one cell.
type write struct {
	*transaction
	cell    cell
	saw     int64 // the receipt that it replaced, or 0 if there was no row
	deleted bool
}

func clock(t time.Time) string { return t.UTC().Format("15:04:05.000") }

func (tx *transaction) String() string {
	text := fmt.Sprintf("%s to %s, receipt %d at %s (%s)", clock(tx.began), clock(tx.ended), tx.receipt, tx.site.Name, tx.statement)
	if !tx.prompt.Load() {
		text += ", slower than the horizon"
	}
	for _, s := range tx.undoneAt {
		text += ", undone by the restore of " + s.Name
	}
	if tx.atRisk {
		text += ", which may have had the last copy"
	}
	return text
}

func (w *write) String() string {
	switch {
	case w.deleted:
		return fmt.Sprintf("delete of %v over %d: %v", w.cell, w.saw, w.transaction)
	case w.saw == 0:
		return fmt.Sprintf("insert of %v: %v", w.cell, w.transaction)
	}
	return fmt.Sprintf("update of %v over %d: %v", w.cell, w.saw, w.transaction)
}

// noteWrites records how the tables changed within the transaction.
func (tx *transaction) noteWrites(before, after contents) error {
	for c, receipt := range after {
		if receipt == before[c] {
			continue
		}
		if receipt != tx.receipt {
			return fmt.Errorf("%v changed to %d within the transaction %d (%s)", c, receipt, tx.receipt, tx.statement)
		}
		tx.writes = append(tx.writes, &write{transaction: tx, cell: c, saw: before[c]})
	}
	for c, receipt := range before {
		if after[c] == 0 {
			tx.writes = append(tx.writes, &write{transaction: tx, cell: c, saw: receipt, deleted: true})
		}
	}
	return nil
}

// history has the transactions in the order in which they ended.
type history struct {
	lastReceipt  atomic.Int64
	mu           sync.Mutex
	transactions []*transaction
}

func (h *history) add(tx *transaction) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.transactions = append(h.transactions, tx)
}

func (h *history) all() []*transaction {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clip(h.transactions)
}

const watchPause = 200 * time.Millisecond

// watchArrivals marks the transactions that are prompt, until the test ends. The purge excuses
// nothing that happens to those.
func (c *cluster) watchArrivals() {
	var watcher sync.WaitGroup
	c.t.Cleanup(watcher.Wait)
	watcher.Go(func() {
		for c.t.Context().Err() == nil {
			c.markPrompt()
			time.Sleep(watchPause)
		}
	})
}

func (c *cluster) markPrompt() {
	tooOld := func(tx *transaction) bool { return time.Since(tx.began) >= horizon }
	pending := slices.DeleteFunc(slices.Clone(c.history.all()), func(tx *transaction) bool { return tx.prompt.Load() || tooOld(tx) })
	if len(pending) == 0 {
		return
	}
	least := slices.MinFunc(pending, func(a, b *transaction) int { return int(a.receipt - b.receipt) }).receipt
	c.databases.RLock()
	defer c.databases.RUnlock()
	for _, s := range c.sites {
		arrived, err := readPairs(s.db, fmt.Sprint("SELECT id, 1 FROM receipts WHERE id >= ", least))
		if err != nil {
			c.t.Errorf("read the receipts of %s: %v", s.Name, err)
			return
		}
		pending = slices.DeleteFunc(pending, func(tx *transaction) bool { return arrived[tx.receipt] == 0 })
	}
	for _, tx := range pending {
		tx.prompt.Store(!tooOld(tx))
	}
}
