package store

import (
	"fmt"

	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// tableState is what is stored of a table, as one flat JSON object. Its maps and slices
// are replaced, never edited, so that a work can roll back by dropping its copy.
type tableState struct {
	Number uint32 `json:"number"`
	Name   string `json:"name"`          // in the cluster
	OID    uint32 `json:"oid,omitempty"` // as of the last capture
	// LastRename may prove to be the first step of a rebuild.
	LastRename lastRename `json:"aside,omitzero"`

	shapeState
	// Oversize has the keys of the rows that are over RowBytesMax.
	Oversize [][]byte `json:"oversize,omitempty"`
	columnHistory
	captureState
	cacheState
	columnVersionState
	// HasSuspendedChanges says that the ledger has log entries from while the table was suspended.
	HasSuspendedChanges bool `json:"deferred_changes,omitempty"`
	// Baselines has a dot for each database whose rows from before rowcast may be here.
	// The vector covers those whose rows have all arrived.
	Baselines version.Vector `json:"seeds,omitempty"`
	purgeState
	arrivalState
	Journal journalState `json:"journal,omitzero"`
	rowCounts
}

// shapeState is the table's key and columns.
type shapeState struct {
	// Identity is the key's columns and classes. If it changes so that keys mean
	// something else, the table starts afresh under a new Number.
	Identity []field `json:"identity,omitempty"`
	// Shapes are the table's last few lists of columns. The last of them has the number Shape.
	Shapes [][]field `json:"shapes,omitempty"`
	Shape  uint8     `json:"shape,omitempty"`
	// FilledShape is the last shape whose added columns were filled with the values kept for them.
	FilledShape uint8 `json:"absorbed,omitempty"`
	// Retyped says that a key column has changed its type, so the log may have keys
	// in the old spelling. Rekeying says that the ledger may have some too.
	Retyped  bool `json:"retyped,omitempty"`
	Rekeying bool `json:"rekeying,omitempty"`
}

// columnHistory lets rows flow between nodes that have had different migrations.
type columnHistory struct {
	// DroppedColumns names the columns that are gone here, while a neighbour may have them.
	DroppedColumns []string `json:"dropped,omitempty"`
	// Formerly has the earlier names of renamed columns.
	Formerly map[string][]string `json:"formerly,omitempty"`
}

// captureState is how well the triggers have covered the application's writes.
type captureState struct {
	Installed bool `json:"installed,omitempty"` // the baseline has been taken
	Captured  bool `json:"captured,omitempty"`  // the triggers are there, as far as is known
	// InCaptureGap says that writes may have gone unlogged, and that recovery has not ended.
	InCaptureGap bool `json:"suspect,omitempty"`
	// Unsent says that no peer is known to have this node's latest write.
	Unsent bool       `json:"unsent,omitempty"`
	Gap    CaptureGap `json:"loss,omitzero"`
}

// cacheState is empty for a table that has always been a full copy.
type cacheState struct {
	// Partial says that the table is a cache. Demoting says that it still has rows of the full copy that it was.
	Partial  bool `json:"partial,omitempty"`
	Demoting bool `json:"shedding,omitempty"`
	// ForwardedWrites stands for the writes that this node, as a cache, passed on to full copies.
	// A read-your-writes token includes it. Those writes carry the full copy's dots, not this node's,
	// so without it another node could not tell when it has them.
	ForwardedWrites version.Vector `json:"handed,omitempty"`
}

// columnVersionState is for a merge policy that keeps a version for each column.
type columnVersionState struct {
	// HasColumnVersions says that every row has been given them.
	HasColumnVersions bool `json:"primed,omitempty"`
	// UnversionedColumns names the columns that were added or retyped since.
	UnversionedColumns []string `json:"unprimed,omitempty"`
}

// purgeState is what is left of the tombstones that were purged.
type purgeState struct {
	// Purged covers their dots, and PurgeFloor is the latest of their stamps. Every
	// later write is stamped above the floor, so that it beats them on all nodes.
	Purged     version.Vector `json:"purged,omitempty"`
	PurgeFloor int64          `json:"floor,omitempty"`
	// ListsPurgedKeys says that the ledger has a list of their keys: see purgedKeys.
	// The list may lack those of tombstones stamped up to UnlistedUpTo.
	ListsPurgedKeys bool  `json:"lists_purged_keys,omitempty"`
	UnlistedUpTo    int64 `json:"unlisted_up_to,omitempty"`
}

// arrivalState is what has yet to arrive before the copy is fit to read.
type arrivalState struct {
	// InitialCopyTarget is what the vector must cover before the first copy is complete.
	InitialCopyTarget version.Vector `json:"owed,omitempty"`
	// Resume is how far a transfer came, so that it can go on after a break.
	Resume *cut.Resume `json:"resume,omitempty"`
	// Missing is what the vector must cover before the pieces that are here form whole transactions.
	Missing version.Vector `json:"awaited,omitempty"`
	// GivenUp was missing for too long. A peer that says that it is missing too does not start the wait again.
	GivenUp version.Vector `json:"abandoned,omitempty"`
}

// rowCounts counts what the ledger keeps of the table's rows.
type rowCounts struct {
	Parked int `json:"parked,omitempty"`
	// HasDeferredRows says that some of those are parked only until the rest of their cut has come.
	HasDeferredRows      bool `json:"waiting,omitempty"`
	RowsWithExtraColumns int  `json:"spilled,omitempty"`
	Rows                 int  `json:"rows,omitempty"` // of a system table
}

// assertInvariants panics if a table is in a state that the code should never make.
// It is called before the state is stored.
func (state *tableState) assertInvariants() {
	var broken string
	switch {
	case state.Demoting && !state.Partial:
		broken = "it is being demoted, but is a full copy"
	case state.Partial && len(state.InitialCopyTarget) > 0:
		broken = "it is a cache, but awaits a first copy"
	case state.Gap.LogPredatesGap && !state.InCaptureGap:
		broken = "its log predates a capture gap that it does not have"
	case len(state.UnversionedColumns) > 0 && !state.HasColumnVersions:
		broken = "some of its columns lack the versions that none has"
	default:
		return
	}
	panic(fmt.Sprintf("table %q is in an impossible state: %s", state.Name, broken))
}

// field is what is remembered of a column.
type field struct {
	Name string `json:"name"`
	Type string `json:"type,omitempty"`
	ID   int    `json:"id,omitempty"`
}
