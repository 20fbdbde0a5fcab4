package merge

import (
	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Facts are all that the decision on one arriving row depends on. The store gathers them.
type Facts struct {
	Source Source
	// Local is what this node has under the key, and Remote is what has arrived.
	Local, Remote Row
	// LocalState says where the local version's values are.
	LocalState LocalState
	// System says that the table is one of rowcast's own, whose losers are not logged.
	System bool

	// Purge matters only if the key has no row here: see NeedsPurgedKey.
	Purge Purge
	// Unlogged matters only after triggers were lost, or when the arrival is an audit's repair.
	Unlogged Unlogged

	// RemoteLacksColumns says that the arrival has no values for some of the table's columns.
	RemoteLacksColumns bool
	// LeavesOldValues says that storing it would therefore keep a value which its
	// sender does not know of, and which nodes with another history would not have.
	LeavesOldValues bool

	// Columns has the two rows side by side. It is set only if the policy compares
	// columns, and if both rows exist and fit the table.
	Columns []Column
}

// Source says why a row is being merged.
type Source int

const (
	// FromPeer is a version that this node has not seen before.
	FromPeer Source = iota
	// FromParked is a row that could not be stored earlier, and is tried again.
	FromParked
	// FromRefill is a peer's copy of this node's own version, whose row a rebuild has undone.
	FromRefill
)

// Row is one side's version of the row. The zero Version is that of a baseline row.
type Row struct {
	Version version.Version
	// SeenByOther says that the other side had this version when it wrote or sent its own.
	SeenByOther bool
	// Hash is of the row's values. It is set only if both sides are baseline rows.
	Hash uint64
}

// LocalState says what this node has under a key.
type LocalState int

const (
	// Stored is a row in the table.
	Stored LocalState = iota
	// Parked is a row that the ledger keeps because the table refused it.
	Parked
	// NoRow means that the table has none: it was deleted, has vanished, or never existed.
	NoRow
)

// Purge is what is known of the tombstones that this node has dropped.
type Purge struct {
	// Floor is the latest stamp among them, or zero if there were none.
	Floor int64
	// MissedUpTo is the latest stamp among those that the sender never had.
	MissedUpTo int64
	// SenderRestored says that the sender lacked writes of its own, as a restored backup does.
	SenderRestored bool
	// DeletedAt is the stamp of this key's purged tombstone, or zero if the key is not listed.
	DeletedAt int64
	// UnlistedUpTo is the stamp up to which the list may lack keys.
	UnlistedUpTo int64
}

// Unlogged is what is known of writes to the local row that no trigger saw.
type Unlogged struct {
	// Evidence is NoEvidence unless the local row differs from the arrival.
	Evidence Evidence
	// InCaptureGap says that the table's triggers were lost, and that recovery has not ended.
	InCaptureGap bool
	// ValuesLost says that a rebuild has taken the values of the local version.
	ValuesLost bool
}

// Evidence says whether a row has changed since it got its version.
type Evidence int

const (
	// NoEvidence is a row that is as its version says, or that nobody has cause to doubt.
	NoEvidence Evidence = iota
	// CannotTell is a row with no hash to check it against, such as one from before rowcast.
	CannotTell
	// Changed is a row that no longer has its version's hash.
	Changed
)

// Column is one of the table's columns in both rows.
type Column struct {
	Name          string
	Local, Remote Cell
	// Sent is false if the sender's table lacks the column.
	Sent bool
	// LocalUnlogged says that the local value is not the one that its version was given for.
	LocalUnlogged bool
}

// Cell is one value of one row.
type Cell struct {
	Value dbadapter.Value
	// Hash is equal for values that mean the same.
	Hash uint64
	// Version is that of the last write to the column if the policy keeps
	// column versions, and otherwise that of the whole row.
	Version version.Version
	// SeenByOther says that the other side had that version.
	SeenByOther bool
}
