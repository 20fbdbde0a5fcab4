// Package ledger defines the contents of the ledger: the key-value table in which rowcast keeps
// its own state inside the user's database. Because the ledger is in that database, a row and
// what rowcast knows about it can be committed in one transaction.
//
// keys.go lists the kinds of entry and builds their keys. page.go has the pages in which the
// versions of rows are stored. view.go reads the ledger together with the changes that have not
// been written to it yet. Package store decides what goes in, and when.
package ledger

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/rowcast/rowcast/dbadapter"
)

// These are the kinds of entry. A ledger key is one of these bytes, then a table's number in four
// bytes, and then a name if the kind has one. The bytes are stored, so never reuse one. Package
// keyalias owns the kind 'a'.
const (
	// Node is the one entry with the node's own state, such as its ID and name. Its table number is zero.
	Node = 'n'
	// Sync is one entry whose value means nothing. It is rewritten to give a commit something to force to
	// the disk. Its table number is zero.
	Sync = 's'
	// TableNames is the one entry that lists all the database's tables and when each was first seen, which
	// helps to recognize a table that was rebuilt. Its table number is zero.
	TableNames = 'l'
	// TableState has one entry for each table, with the store's state for it.
	TableState = 't'
	// Vector has a table's vector, as one entry for each origin. The name is the origin.
	Vector = 'v'
	// Pages has the versions of a table's rows, as one entry for each Page. The name is Page.Name.
	Pages = 'p'
	// Journal lists the pages that each commit changed, so that a peer can catch up without a scan of all
	// pages. The name is a generation, an origin, a sequence and a tie-breaker.
	Journal = 'j'
	// Parked has the rows that arrived and could not be stored in the table. The name is the row's key, as
	// it is for each kind below unless its comment says otherwise.
	Parked = 'h'
	// ExtraColumns has a row's values for the columns that its sender has and this table lacks.
	ExtraColumns = 'x'
	// ColumnVersions has the version of each column of a row, in a table with "merge: column".
	ColumnVersions = 'c'
	// PossibleDeletes has the keys that were logged before a capture gap and had no row when they were
	// drained, although the log shows no delete. They are set aside, and not sent as deletes.
	PossibleDeletes = 'w'
	// ReplacedRows has the rows that a peer's rows replaced during a capture gap, where nothing showed
	// whether the application had written them without a log entry.
	ReplacedRows = 'd'
	// PurgedKeys has one entry for each table, with no name. It lists the keys whose tombstones have been
	// purged.
	PurgedKeys = 'g'
	// Partitions has one entry for each partitioned table, with no name. It lists the table's present and
	// dropped partitions.
	Partitions = 'q'
	// SuspendedChanges has the log entries of a suspended table, until the table resumes.
	SuspendedChanges = 'u'
	// LeftOut has the versions that a peer was not sent, because a rebuild of the table had changed their
	// rows.
	LeftOut = 'm'
	// Outbox has the rows that were written in a partial table and have yet to reach a full copy, each
	// with the version that the write replaced.
	Outbox = 'o'
	// SystemRows has the rows of rowcast's own replicated tables, which exist only in the ledger.
	SystemRows = 'r'
)

// nameBytesMax is the longest name that goes into a ledger key as it is. A longer name is replaced by
// its hash, so an entry that needs the name back must have it in its value.
const nameBytesMax = 255

// PrefixBytes is the length of a Prefix. The rest of a key is its name.
const PrefixBytes = 5

// Prefix returns the start of all keys of one kind for one table. For a kind without names, it is the
// whole key.
func Prefix(kind byte, number uint32) string {
	return string(binary.BigEndian.AppendUint32([]byte{kind}, number))
}

// Key returns the key of the entry with a name, of one kind and for one table.
func Key[Name ~string](kind byte, number uint32, name Name) string {
	var space [64]byte
	key := binary.BigEndian.AppendUint32(append(space[:0], kind), number)
	if len(name) > nameBytesMax {
		sum := sha256.Sum256([]byte(name))
		return string(append(append(key, 0xFF), sum[:]...))
	}
	return string(append(key, name...))
}

// Keys returns the Key for each of several rows.
func Keys(kind byte, number uint32, keys []dbadapter.Key) []string {
	out := make([]string, len(keys))
	for i, key := range keys {
		out[i] = Key(kind, number, key)
	}
	return out
}

// PrefixEnd returns the least key above all those that start with p, to end a scan of them.
func PrefixEnd(p string) string {
	end := []byte(p)
	for end[len(end)-1] == 0xFF {
		end = end[:len(end)-1]
	}
	end[len(end)-1]++
	return string(end)
}
