package store

import (
	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/merge"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Table is one table that has versions: a user's table, or a system table in the ledger.
type Table struct {
	state  tableState
	vector version.Vector
	// changedAt is the Store's ChangeCount at the last work on the table.
	changedAt uint64

	def    *dbadapter.Table // nil while the table is gone or left out
	layout *cut.Layout
	policy merge.Policy

	suspended  bool // see Schema.Suspend; def is then nil
	partitions partitions
	// replacedBeforeGap has what arrivals replaced shortly before the triggers were lost.
	replacedBeforeGap map[uint64][]replacedState

	conflicts *Table // of a user's table: its conflict log
	parent    *Table // of a conflict log: its table

	columnMaps map[uint64]*columnMap // by Layout.ID
	// lastOwn is this node's latest cut of the table since the Store was opened.
	lastOwn version.Dot
	// unsavedWeight is the journal's growth since state was last stored.
	unsavedWeight  int
	listedNotReady bool // see Store.NotReady
	// unkeyed counts the rows with NULL in the key. recount says that the count may be out of
	// date.
	unkeyed       int64
	recount       bool
	purgeCheckDue bool // see TakePurgeCheckDue
}

// System tables have names that no engine allows, and fixed numbers.
const (
	systemMark   = "\x00"
	Members      = systemMark + "members"
	Settings     = systemMark + "settings"
	conflictsOf  = systemMark + "conflicts/"
	conflictsBit = 1 << 31

	membersNumber   = 1 << 30
	settingsNumber  = 1<<30 + 1
	firstUserNumber = 1
)

// ConflictLog is the name of the system table with a table's conflicts.
func ConflictLog(table string) string { return conflictsOf + table }

var (
	systemDef = &dbadapter.Table{
		Columns: []dbadapter.Column{{Name: "key", Class: dbadapter.ClassText}, {Name: "value", Class: dbadapter.ClassBlob}},
		Key:     []int{0},
	}
	systemLayout = cut.NewLayout([]cut.Column{{Column: systemDef.Columns[0]}, {Column: systemDef.Columns[1]}})
)

// Name is the table's name in the cluster.
func (t *Table) Name() string {
	if t.parent != nil {
		return ConflictLog(t.parent.state.Name)
	}
	return t.state.Name
}

// Def describes the table in the database's own names.
func (t *Table) Def() *dbadapter.Table { return t.def }

// Layout is that of the table's rows.
func (t *Table) Layout() *cut.Layout { return t.layout }

// Vector says which writes to the table this node has. It changes with each cut, so a caller that
// wants to keep or change it must copy it.
func (t *Table) Vector() version.Vector { return t.vector }

// IsSystem reports whether the table's rows live in the ledger.
func (t *Table) IsSystem() bool { return t.def == systemDef }

// Conflicts returns the conflict log of a user's table.
func (t *Table) Conflicts() *Table { return t.conflicts }

// SyncState returns the table's baselines and what it has purged.
func (t *Table) SyncState() cut.SyncState {
	return cut.SyncState{Baselines: t.state.Baselines, Purged: t.state.Purged, PurgeFloor: t.state.PurgeFloor}
}

// Resume is how far an unfinished transfer to this node came, or nil.
func (t *Table) Resume() *cut.Resume { return t.state.Resume }

// InitialCopyTarget is what a first copy has yet to cover; it is empty once that is complete.
func (t *Table) InitialCopyTarget() version.Vector { return t.state.InitialCopyTarget }

// InCaptureGap reports whether writes may have gone unlogged, and recovery has not ended.
func (t *Table) InCaptureGap() bool { return t.state.InCaptureGap }

// Parked counts the rows that could not be stored.
func (t *Table) Parked() int { return t.state.Parked }

// HasDeferredRows reports whether some parked rows only wait for the rest of their cut.
func (t *Table) HasDeferredRows() bool { return t.state.HasDeferredRows }

// Unkeyed counts the rows that have NULL in their key, and so stay local.
func (t *Table) Unkeyed() int64 { return t.unkeyed }

// Rows counts the rows of a system table.
func (t *Table) Rows() int { return t.state.Rows }

func (t *Table) number() uint32 { return t.state.Number }
