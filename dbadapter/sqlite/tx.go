package sqlite

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
)

// walBytesMax is the size past which rowcast tries to start the WAL afresh.
const walBytesMax = 64 << 20

type tx struct {
	reader
	// settledUpTo is what DB.settledUpTo becomes at the commit, or -1 before the first Write.
	settledUpTo int64
}

// Begin implements dbadapter.Database.
func (d *DB) Begin(ctx context.Context, durability dbadapter.Durability) (dbadapter.Tx, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if d.localTriggers == nil && !d.writer.InTransaction() {
		if err := d.copyLocalTriggers(); err != nil {
			return nil, d.blameSchema(err)
		}
	}
	if err := d.lockForWriting(durability); err != nil {
		return nil, err
	}
	if err := d.admit(d.writer); err != nil {
		d.unlockForWriting()
		return nil, err
	}
	return &tx{d.newReader(d.writer), -1}, nil
}

// blameSchema returns ErrSchemaChanged if that may be the cause of err.
func (d *DB) blameSchema(err error) error {
	if !concernsDatabase(err) && d.readSchema(func() error { return nil }) == nil && d.outdated {
		return fmt.Errorf("%w: %w", dbadapter.ErrSchemaChanged, err)
	}
	return err
}

func (d *DB) lockForWriting(durability dbadapter.Durability) error {
	if err := d.file.check(); err != nil {
		return err
	}
	// Only with a WAL is NORMAL sure to leave the file sound after a power failure.
	synchronous := "NORMAL"
	if durability == dbadapter.Durable || !d.wal {
		synchronous = "FULL"
	}
	if synchronous != d.synchronous {
		if err := d.writer.Once("PRAGMA synchronous = " + synchronous); err != nil {
			return err
		}
		d.synchronous = synchronous
	}
	time.Sleep(d.courtesy.pause(time.Now()))
	if err := d.writer.Exec("BEGIN IMMEDIATE"); err != nil {
		return err
	}
	d.courtesy.locked(time.Now())
	return nil
}

func (d *DB) unlockForWriting() {
	d.writer.Rollback()
	d.courtesy.unlocked(time.Now())
}

// Lock has nothing to do: a Tx holds the only write lock.
func (tx *tx) Lock(*dbadapter.Table, []dbadapter.Key) error { return nil }

func (tx *tx) Put(entries []dbadapter.Entry) error {
	var doomed dbadapter.Row
	puts := 0
	tx.args = tx.args[:0]
	for _, e := range entries {
		if e.Value == nil {
			doomed = appendBlob(doomed, e.Key)
			continue
		}
		tx.args = appendBlob(tx.args, e.Key).Append(dbadapter.BlobValue(e.Value))
		puts++
	}
	if _, err := tx.conn.Batch(`DELETE FROM _rowcast_ledger WHERE key = ?`, doomed, len(entries)-puts, nil); err != nil {
		return inOwnTables(err)
	}
	_, err := tx.conn.Batch(`INSERT OR REPLACE INTO _rowcast_ledger (key, value) VALUES (?, ?)`, tx.args, puts, nil)
	return inOwnTables(err)
}

func (tx *tx) Commit() error {
	if !tx.conn.InTransaction() {
		return errors.New("commit: the transaction has ended")
	}
	err := tx.db.file.check()
	if err == nil {
		err = tx.db.seal.commit(tx.conn)
	}
	tx.Rollback()
	if err == nil {
		tx.db.settledUpTo = max(tx.db.settledUpTo, tx.settledUpTo)
		tx.db.trimWAL()
	}
	return err
}

func (tx *tx) Rollback() {
	if tx.conn != nil {
		tx.db.unlockForWriting()
		tx.end()
	}
}

// trimWAL restarts a WAL that has grown because, with reads and writes always
// overlapping, the automatic checkpoints never got to its end.
func (d *DB) trimWAL() {
	if time.Since(d.walChecked) < time.Second || d.reader.InTransaction() {
		return
	}
	d.walChecked = time.Now()
	if d.file.walBytes() <= walBytesMax {
		return
	}
	// The passive checkpoint copies the pages without blocking any writer. That leaves little
	// to do for the truncating one, which does block them.
	if err := d.writer.Once("PRAGMA wal_checkpoint(PASSIVE)", "PRAGMA wal_checkpoint(TRUNCATE)"); err != nil {
		d.options.Logger.Warn("could not checkpoint the WAL", "path", d.file.path, "error", err)
	}
}

// courtesy keeps a long run of write transactions from starving the
// application. SQLite has no queue for its lock: a writer that finds it taken
// tries again at intervals of up to 100 ms, and could miss every short gap.
type courtesy struct {
	changed time.Time     // when the lock was last taken or given up
	debt    time.Duration // time held, less a multiple of the time left free
}

const (
	debtMax     = time.Second
	courtesyGap = 110 * time.Millisecond
)

func (c *courtesy) debtAt(now time.Time) time.Duration {
	free := now.Sub(c.changed)
	if free >= courtesyGap {
		return 0
	}
	// Time left free pays off four times as much time held. So no debt builds up while the
	// lock is free a fifth of the time, which is enough for a waiting writer to find it free
	// soon.
	return max(c.debt-4*free, 0)
}

// pause is how long to wait before taking the lock.
func (c *courtesy) pause(now time.Time) time.Duration {
	if c.debtAt(now) < debtMax {
		return 0
	}
	return courtesyGap - now.Sub(c.changed)
}

func (c *courtesy) locked(now time.Time)   { c.debt, c.changed = c.debtAt(now), now }
func (c *courtesy) unlocked(now time.Time) { c.debt, c.changed = c.debt+now.Sub(c.changed), now }
