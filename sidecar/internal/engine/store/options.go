package store

import (
	"cmp"
	"log/slog"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/merge"
)

// Options configure a Store.
type Options struct {
	// Name renames the node. DefaultName is for a database that has no name yet.
	Name, DefaultName string
	// Settings says how to replicate the table with that local name.
	Settings func(table string) TableSettings
	Limits   Limits

	Now    func() time.Time
	Random func() uint64
	Logger *slog.Logger

	// Validate may refuse a remote row, which is then parked.
	Validate func(t *Table, row VersionedRow) error
	// Applied is told of remote rows after their commit. It must not keep or change them.
	Applied func(t *Table, rows []VersionedRow)
}

// TableSettings are the user's choices for one table.
type TableSettings struct {
	Exclude bool
	// Name is the table's name in the cluster, and Column gives a column's.
	Name   string
	Column func(local string) string
	Key    []string
	Policy merge.Policy
	// Cache makes a table partial from the start, if it is empty then.
	Cache bool
}

// Limits bound the work of one call. A zero field takes its default.
type Limits struct {
	// Whole is the largest cut that is sent whole; more goes in pieces of Piece.
	Whole, Piece cut.Size
	// Chunk is the number of rows in one statement.
	Chunk int
	// JournalWeight is the least size, in page names, at which a generation of a table's journal
	// is full.
	JournalWeight int
	// PurgedKeys is how many keys of purged tombstones a table remembers.
	PurgedKeys int
}

func (l Limits) withDefaults() Limits {
	return Limits{
		// A whole cut is in memory a few times over on its way, and must fit 256 MB.
		Whole: cmp.Or(l.Whole, cut.Size{Rows: 250_000, Bytes: 64 << 20}),
		// Large enough to hide a commit's cost, small enough to overlap both ends.
		Piece:         cmp.Or(l.Piece, cut.Size{Rows: 8192, Bytes: 2 << 20}),
		Chunk:         cmp.Or(l.Chunk, 8192),
		JournalWeight: cmp.Or(l.JournalWeight, 200_000),
		// At 16 bytes each the list is 4 MB, which a new node is sent in one piece.
		PurgedKeys: cmp.Or(l.PurgedKeys, 250_000),
	}
}
