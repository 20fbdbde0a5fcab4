// Package adaptertest is the conformance suite of the dbadapter contract.
package adaptertest

import (
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
)

// Subject is one empty database under test.
type Subject struct {
	// Open opens the database, or fails the test. The suite closes what it gets,
	// and may then open it again.
	Open func() dbadapter.Database
	// App uses the same database as an application would. See SQL.
	App Application
}

// Application is the user's program.
type Application interface {
	// Transact makes the writes in one transaction.
	Transact(mode Mode, writes ...Write) error
	// Rows reads a whole table, in any order.
	Rows(t *dbadapter.Table) ([]dbadapter.Row, error)
}

// Write is an insert if it has no Key, a delete if it has no Row, and otherwise
// an update of every column, the key's included.
type Write struct {
	Table *dbadapter.Table
	Key   []dbadapter.Value // in the order of Table.Key
	Row   []dbadapter.Value
}

// Mode is how an application's transaction goes.
type Mode int

// The modes.
const (
	Commit    Mode = iota
	Rollback       // write, and then roll back
	Impatient      // commit, but fail rather than wait for a lock
)

// Run holds an adapter to the contract. It calls newSubject once for each subtest.
func Run(t *testing.T, newSubject func(t *testing.T) Subject) {
	for _, test := range []struct {
		name string
		run  func(*fixture)
	}{
		{"Describe", testDescribe},
		{"Capture", testCapture},
		{"Log", testLog},
		{"LogInPieces", testLogInPieces},
		{"NullKeys", testNullKeys},
		{"Snapshot", testSnapshot},
		{"Tx", testTx},
		{"Lock", testLock},
		{"Ledger", testLedger},
		{"FetchAndScan", testFetchAndScan},
		{"ExactValues", testExactValues},
		{"UniqueValues", testUniqueValues},
		{"ColumnSubsets", testColumnSubsets},
		{"ForeignKeys", testForeignKeys},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(newFixture(t, newSubject(t))) })
	}
}
