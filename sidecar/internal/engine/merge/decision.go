package merge

// Decision is what becomes of an arriving row. The store carries it out.
type Decision struct {
	Outcome Outcome
	// RemoteIsLater says that the arrival's version becomes the row's, and so is passed on to other nodes.
	RemoteIsLater bool
	// Reissue says that the row which results must be sent as a new write of this node's.
	// One version must mean one row on every node, and this row is not what any version says.
	Reissue bool
	Log     Log
	// Sides has, for each of Facts.Columns, the side whose value stays.
	Sides []Side
	// DeletedAt is the stamp of the delete behind KeepDeleted.
	DeletedAt int64
}

// Outcome is what happens to the table.
type Outcome int

const (
	// KeepLocal leaves the table as it is.
	KeepLocal Outcome = iota
	// TakeRemote stores the arriving row, or erases the local one if the arrival is a delete.
	TakeRemote
	// Combine stores a row with some columns from each side, as Decision.Sides says.
	Combine
	// KeepDeleted leaves the key without a row, and gives it a new tombstone.
	KeepDeleted
)

// Log is the set of entries that go to the conflict log.
type Log uint8

const (
	// LogLocal and LogRemote are for a side that has lost to a write which had not seen it.
	LogLocal Log = 1 << iota
	LogRemote
	// LogRepaired is for a local row that an audit's repair replaces.
	LogRepaired
	// LogUnlogged is for a local row that was written while the triggers were lost.
	LogUnlogged
	// LogIfUnlogged keeps the local row until recovery has found out whether it may have been.
	LogIfUnlogged
	// LogLostVersion is for a local version whose values only a peer still has.
	LogLostVersion
)

// Has reports whether an entry is in the set.
func (l Log) Has(entry Log) bool { return l&entry != 0 }

// Side names one of the two rows.
type Side int

const (
	// Neither is for a column in which there is nothing to choose between them.
	Neither Side = iota
	Local
	Remote
)
