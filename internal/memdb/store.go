// Package memdb is a database in memory that keeps the dbadapter contract, for
// the simulator. It is deterministic, starts no goroutine, and is used by one.
//
// It stores values as they are given, and enforces only NOT NULL and uniqueness.
// As SQLite, an open Tx shuts the application out; as PostgreSQL, the
// application may write whatever the Tx has not locked.
package memdb

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
)

var (
	// ErrLocked refuses an application's write that would wait for the open Tx.
	ErrLocked = errors.New("locked by another transaction")
	// ErrConstraint refuses an application's write that breaks NOT NULL or a unique index.
	ErrConstraint = errors.New("constraint failed")
	// ErrClosed comes from a Database, Snapshot or Tx that has ended or crashed.
	ErrClosed = fmt.Errorf("%w: the connection is closed", dbadapter.ErrUnavailable)
)

// Store is the disk, and the application's view of it.
type Store struct {
	// Hook, if set, runs before each method of a Database, Snapshot or Tx that
	// returns an error, but for Wait and Close. It gets the method's name, and its
	// error becomes the method's. It may use the Store.
	Hook func(method string) error
	// LazyApplication lets LoseLazyCommits undo the application's commits too.
	LazyApplication bool

	engine    dbadapter.Engine
	clock     func() int64
	tables    []*table // by name; replaced and never changed, so clones share them
	installed bool
	serial    uint64 // numbers log entries and rows that have no key
	committed tree
	durable   tree // what a power failure leaves

	db              *database // the open one, if any
	changes, schema chan struct{}
}

// New returns an empty Store. The clock gives microseconds since 1970.
func New(engine dbadapter.Engine, clock func() int64) *Store {
	return &Store{
		engine: engine, clock: clock, committed: newTree(), durable: newTree(),
		changes: make(chan struct{}, 1), schema: make(chan struct{}, 1),
	}
}

// Clone returns a backup of all that has committed, in constant time. It has the
// same clock, no Hook and nothing open.
func (s *Store) Clone() *Store {
	c := New(s.engine, s.clock)
	c.LazyApplication, c.tables, c.installed, c.serial = s.LazyApplication, s.tables, s.installed, s.serial
	c.commit(s.committed.clone(), dbadapter.Durable)
	return c
}

// SetClock gives the Store another clock, as when a Clone moves to another machine.
func (s *Store) SetClock(clock func() int64) { s.clock = clock }

// Open returns a Database. One that is still open crashes.
func (s *Store) Open() dbadapter.Database {
	s.db = &database{store: s}
	return s.db
}

// Crash ends the open Database and rolls back its Tx.
func (s *Store) Crash() { s.db = nil }

// LoseLazyCommits is a power failure: a Crash that also undoes whatever followed
// the last durable commit. Changes to the schema are durable commits.
func (s *Store) LoseLazyCommits() {
	s.Crash()
	s.committed = s.durable.clone()
}

// TakeNews is Database.Wait without the waiting.
func (s *Store) TakeNews() dbadapter.News {
	return dbadapter.News{Changes: take(s.changes), Schema: take(s.schema)}
}

// CreateTable makes a table. Its rows go by the key that Table.ChooseKey picks,
// until it is captured by another.
func (s *Store) CreateTable(description *dbadapter.Table) error {
	_, err := s.create([]*dbadapter.Table{description})
	return err
}

// Write is one step of an application's transaction.
type Write struct {
	Table string
	Key   dbadapter.Key // if not empty, the row to delete first
	Row   dbadapter.Row // if not nil, the row to insert, or to replace the one with its key
}

// Put returns a Write that inserts or updates a row.
func Put(table string, values ...dbadapter.Value) Write {
	return Write{Table: table, Row: dbadapter.NewRow(values...)}
}

// Delete returns a Write that deletes a row, if it exists.
func Delete(table string, key dbadapter.Key) Write { return Write{Table: table, Key: key} }

// Transact commits all the writes or none. Constraints hold after each write.
func (s *Store) Transact(writes ...Write) error {
	open := s.openTx()
	if open != nil && s.engine == dbadapter.SQLite {
		return ErrLocked
	}
	work := s.committed.clone()
	if open != nil {
		work.touched = map[string]bool{}
	}
	for _, w := range writes {
		if err := s.apply(work, w); err != nil {
			return err
		}
	}
	if open != nil {
		if err := open.admit(work); err != nil {
			return err
		}
	}
	s.commit(work, dbadapter.Durability(!s.LazyApplication))
	signal(s.changes)
	return nil
}

func (s *Store) apply(work tree, w Write) error {
	t := s.table(w.Table)
	if t == nil {
		return fmt.Errorf("there is no table %s", w.Table)
	}
	if w.Key != "" && t.remove(work, w.Key) != nil {
		s.log(work, t, w.Key)
	}
	if w.Row == nil {
		return nil
	}
	if !w.Row.Holds(len(t.Columns)) {
		return fmt.Errorf("a row of %s needs %d values", t.Name, len(t.Columns))
	}
	values := w.Row.Values(nil)
	key := t.keyIn(values)
	t.remove(work, key)
	if reason, _ := t.check(work, values); reason != "" {
		return fmt.Errorf("%w: %s", ErrConstraint, reason)
	}
	t.insert(work, s.place(key), values)
	s.log(work, t, key)
	return nil
}

// place is where a row with that key goes. No Key starts with a NULL.
func (s *Store) place(key dbadapter.Key) dbadapter.Key {
	if key != "" {
		return key
	}
	s.serial++
	return dbadapter.Key(numbered(unkeyed, s.serial))
}

// Rows returns a table's committed rows, in an order that depends only on their keys.
func (s *Store) Rows(table string) []dbadapter.Row {
	var rows []dbadapter.Row
	if t := s.table(table); t != nil {
		s.committed.each(t.rows, "", func(_ string, row []byte) bool {
			rows = append(rows, slices.Clone(row))
			return true
		})
	}
	return rows
}

func (s *Store) table(name string) *table {
	for _, t := range s.tables {
		if t.Name == name {
			return t
		}
	}
	return nil
}

func (s *Store) openTx() *tx {
	if s.db == nil {
		return nil
	}
	return s.db.tx
}

func (s *Store) commit(work tree, d dbadapter.Durability) {
	work.touched = nil
	s.committed = work
	if d == dbadapter.Durable {
		s.durable = work.clone()
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func take(c chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
