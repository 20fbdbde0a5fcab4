// Package dbadapter is the contract between a rowcast node and its database,
// and the model of tables and values that both engines share.
//
// An adapter moves rows and keeps a ledger of opaque entries in the same
// transactions. It knows nothing of the network, of versions, or of who wins.
package dbadapter

import (
	"context"
	"errors"
)

// Engine names a kind of database. It is stored and sent.
type Engine string

// The engines.
const (
	SQLite   Engine = "sqlite"
	Postgres Engine = "postgres"
)

var (
	// ErrBusy means that the application holds a lock that rowcast needs.
	// The open Snapshot or Tx must be closed; the same work may succeed later.
	ErrBusy = errors.New("the database is busy")

	// ErrSchemaChanged means that a Table no longer describes its table, or
	// that its capture is gone. Close the open Snapshot or Tx and Describe again.
	ErrSchemaChanged = errors.New("the schema has changed")

	// ErrInUse means that another sidecar runs on the database.
	ErrInUse = errors.New("another rowcast already runs on this database")

	// ErrUnavailable marks a failure that may pass by itself, such as a server
	// that is down or a lost connection. Other failures to open need a person.
	ErrUnavailable = errors.New("the database is unavailable")
)

// TableError is an error that came from one table, so the others may still be usable.
type TableError struct {
	Table string // a Table.Name
	Err   error
}

func (e *TableError) Error() string { return e.Err.Error() }
func (e *TableError) Unwrap() error { return e.Err }

// Database is one open database. One goroutine uses it, except for Wait.
//
// After an error, the caller ends the Snapshot or Tx. After ErrUnavailable, it
// also closes the Database and opens it again. An adapter therefore never
// reconnects by itself: what is behind the same address may be a restored copy.
type Database interface {
	Engine() Engine

	// Describe lists the user's tables by name. It changes nothing, and works
	// before Install. Tables come back without a Key: see Table.ChooseKey.
	Describe(ctx context.Context) ([]*Table, error)

	// Install creates or migrates rowcast's own tables. All that follows needs it.
	Install(ctx context.Context) error

	// Capture makes sure that writes to t are logged by t.Key under t.Number.
	// It reports whether that was so already, and so no write went unlogged.
	// It is cheap where nothing needs doing, and returns ErrBusy rather than
	// make the application's writers queue.
	Capture(ctx context.Context, t *Table) (intact bool, err error)

	// Release stops the logging of the table that was captured under number.
	Release(ctx context.Context, number uint32) error

	// Create makes tables from a peer's descriptions, all or none, and says in
	// plain words what it could not carry. No text in a description runs as SQL.
	// If one table is the cause of its failure, the error is a TableError.
	Create(ctx context.Context, tables []*Table) (notes []string, err error)

	// Wait blocks until there may be news, which it may also report falsely. It
	// runs beside the other methods, in one goroutine. Every commit that logs a
	// change is followed by a return of Wait.
	Wait(ctx context.Context) (News, error)

	// Snapshot opens a consistent view that never blocks the application. At
	// most one is open, and it may be opened while a Tx is, before that writes.
	Snapshot(ctx context.Context) (Snapshot, error)

	// Begin opens a write transaction. At most one is open.
	Begin(ctx context.Context, d Durability) (Tx, error)

	Close() error
}

// News is what Wait saw.
type News struct {
	Changes bool // the log may have grown
	Schema  bool // Describe may answer differently, or capture may be gone
}

// Durability says whether a commit waits for the disk.
type Durability bool

const (
	// Lazy commits are atomic and ordered, but a power failure may undo them.
	Lazy Durability = false
	// Durable commits survive a power failure, and so do all commits before them.
	Durable Durability = true
)

// Reader is what a Snapshot and a Tx can both do. A Row or a byte slice given
// to a callback is valid only during the call, and callbacks do not use the Reader.
type Reader interface {
	// Changes reads the log from after a Mark, or all of it from a nil one. It
	// stops near limit changes, and then sets More. Without More, the Log holds
	// every entry that this Reader can see and that the Mark does not cover.
	Changes(after Mark, limit int) (Log, error)

	// Fetch visits the rows that exist under keys, in any order, until visit
	// returns false. A key that the table cannot hold matches no row.
	Fetch(t *Table, keys []Key, visit func(i int, row Row) bool) error

	// Scan visits up to limit rows that follow a cursor, in an order of the
	// engine's choice, and stops early after a visit that returns false. It
	// returns the cursor to go on from, which is nil at the end of the table and
	// stays valid across restarts. Rows with NULL in the key are passed over.
	Scan(t *Table, cursor []byte, limit int, visit func(key Key, row Row) bool) (next []byte, err error)

	// Count is a number of rows: see Tally.
	Count(t *Table, what Tally) (int64, error)

	// Get visits the ledger entries that exist under keys, in any order.
	Get(keys []string, visit func(i int, value []byte)) error

	// Range visits up to limit ledger entries with from <= key < to, in the
	// order of their bytes, until visit returns false.
	Range(from, to string, limit int, visit func(key string, value []byte) bool) error
}

// PartitionReader is a Reader of an engine that has partitioned tables.
type PartitionReader interface {
	// InPartitions says of each key whether it lies within the bounds of one of
	// partitions, which t may have lost since. It returns nil if keys do not show that.
	InPartitions(t *Table, partitions []Partition, keys []Key) ([]bool, error)
}

// Tally selects what Reader.Count counts.
type Tally int

const (
	// AboutAll is an estimate of the rows, made without reading them all. It is
	// zero if and only if the table is empty.
	AboutAll Tally = iota
	// Unkeyed counts the rows with NULL in their key, which cannot replicate.
	Unkeyed
)

// Snapshot is a read-only view of one moment.
type Snapshot interface {
	Reader
	// Close may be called more than once.
	Close()
}

// Tx is a write transaction. Its reads see its own writes and, at least, all
// that had committed when the read began.
type Tx interface {
	Reader

	// Lock keeps the application from writing those of keys that exist, until
	// the Tx ends. Rows that Write has touched are locked in the same way.
	Lock(t *Table, keys []Key) error

	// Write stores an Edit without logging it, firing the application's
	// replicated side effects or acting on foreign keys. A row that cannot be
	// stored is refused, and all the others are stored.
	Write(t *Table, e Edit) ([]Refusal, error)

	// Put stores ledger entries, whose keys are distinct.
	Put(entries []Entry) error

	// Forget deletes the log entries that a Mark covers.
	Forget(upTo Mark) error

	Commit() error
	// Rollback does nothing after Commit.
	Rollback()
}

// Mark is a position in the log. It covers the entries that were read to reach
// it, and means something only to the open Database that returned it.
type Mark []byte

// Log is a stretch of the changes table.
type Log struct {
	// Changes may name a key more than once, and may be in any order.
	Changes []Change
	// Rescan has the numbers of tables that took writes whose keys are unknown.
	Rescan []uint32
	// Void says that the stretch has entries which proved to be no change. They
	// too stay in the log until Forget.
	Void bool
	Mark Mark
	More bool
}

// Change says that a row was inserted, updated or erased. Changes to a table
// that this Database has not been asked to Capture are left out of a Log.
type Change struct {
	Table uint32 // Table.Number
	Key   Key    // empty if the key held a NULL
	Time  int64  // microseconds since 1970, by the database's clock
	// Inserted says that the write is known to have been an INSERT.
	Inserted bool
	// Deleted says that the write is known to have taken the row from this key.
	Deleted bool
}

// Edit is a set of writes to one table, in which no key occurs twice. Erases go
// first. Rows may swap unique values among themselves.
type Edit struct {
	Erase []Key

	// Columns are the indexes into Table.Columns of the values in each row, and
	// include the key's. Other columns keep their value or take their default.
	Columns []int
	Keys    []Key
	Rows    []Row

	// Reserve has keys that have arrived but are not to be stored now. The
	// database will not generate them, where it can be told so; nor those of
	// Erase, nor the ids in Rows, refused or not.
	Reserve []Key

	// Fresh hints that few of Keys, if any, exist.
	Fresh bool
}

// Refusal names a row of an Edit that was not stored. Its key keeps the row
// that it had, unless a stored row took one of that row's unique values: then
// the key has no row.
type Refusal struct {
	Row    int    // index into Edit.Rows
	Reason string // for people: names the column or constraint
	// Holders, if any, are all the rows that hold a unique value of this one.
	// It would be stored if they were erased.
	Holders []Key
	// NoPartition says that the table has no partition for the row.
	NoPartition bool
}

// Entry is one item of the ledger. Key is any bytes, up to 2,000 of them. A nil
// Value deletes the entry.
type Entry struct {
	Key   string
	Value []byte
}
