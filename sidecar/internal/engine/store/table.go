package store

import (
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Table is one key space: a user's table, or a system table in the ledger.
type Table struct {
	state  tableState
	vector version.Vector
	// changedAt is the Store's clock at the last work on the table.
	changedAt uint64

	def    *dbadapter.Table // nil while the table is gone or left out
	layout *cut.Layout
	byCell bool // merge: column

	suspended  bool // see Store.Suspend; def is then nil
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
	// unkeyed counts rows with NULL in the key; recount says that it is stale.
	unkeyed       int64
	recount       bool
	purgeCheckDue bool // see TakePurgeCheckDue
}

// tableState is stored as JSON. Its maps and slices are replaced, never edited,
// so that a work can roll back by dropping its copy.
type tableState struct {
	Number uint32 `json:"number"`
	Name   string `json:"name"` // in the cluster

	OID uint32 `json:"oid,omitempty"` // as of the last capture
	// LastRename is the last rename, which may prove to be the start of a rebuild.
	LastRename lastRename `json:"aside,omitzero"`

	// Identity is the key's columns and classes. If keys change their
	// meaning with it, the table starts afresh under a new Number.
	Identity []field `json:"identity,omitempty"`
	// Shapes are the table's last few lists of columns; the last is number Shape.
	Shapes [][]field `json:"shapes,omitempty"`
	Shape  uint8     `json:"shape,omitempty"`
	// FilledShape is the last shape whose new columns were filled from the spills.
	FilledShape uint8 `json:"absorbed,omitempty"`
	// Retyped says that a key column has changed its type, so that the
	// log may have keys in the other form. Rekeying says that the ledger may too.
	Retyped  bool `json:"retyped,omitempty"`
	Rekeying bool `json:"rekeying,omitempty"`
	// Oversize has the keys of the rows that are over RowBytesMax.
	Oversize [][]byte `json:"oversize,omitempty"`
	// DroppedColumns names the columns that are gone here, while a neighbour may have them.
	DroppedColumns []string `json:"dropped,omitempty"`
	// Formerly has the earlier names of renamed columns.
	Formerly map[string][]string `json:"formerly,omitempty"`

	Installed bool `json:"installed,omitempty"` // the baseline has been taken
	Captured  bool `json:"captured,omitempty"`  // triggers are there, as far as is known
	// InCaptureGap says that writes may have gone unlogged, and no audit has looked yet.
	InCaptureGap bool `json:"suspect,omitempty"`
	// Unsent says that no peer is known to hold this node's latest write.
	Unsent bool       `json:"unsent,omitempty"`
	Gap    CaptureGap `json:"loss,omitzero"`
	// Partial says that the table is a cache, and Demoting that it has yet to forget its full copy.
	Partial  bool `json:"partial,omitempty"`
	Demoting bool `json:"shedding,omitempty"`
	// ForwardedWrites is covered by a whole copy that has the writes which were made here, and left to full copies.
	ForwardedWrites version.Vector `json:"handed,omitempty"`
	// HasColumnVersions says that every row has its cells.
	HasColumnVersions bool `json:"primed,omitempty"`
	// UnversionedColumns names the columns that were added or retyped since.
	UnversionedColumns []string `json:"unprimed,omitempty"`
	// HasSuspendedChanges says that the ledger has log entries from while the table was suspended.
	HasSuspendedChanges bool `json:"deferred_changes,omitempty"`

	// Baselines are the baselines that rows without a version may come from. The
	// vector has those that have arrived in full.
	Baselines version.Vector `json:"seeds,omitempty"`
	// Purged covers every tombstone that is gone, and PurgeFloor their stamps.
	Purged     version.Vector `json:"purged,omitempty"`
	PurgeFloor int64          `json:"floor,omitempty"`
	// ListsPurgedKeys says that the ledger has a list of their keys: see purgedKeys.
	// The list may lack those of tombstones stamped up to UnlistedUpTo.
	ListsPurgedKeys bool  `json:"lists_purged_keys,omitempty"`
	UnlistedUpTo    int64 `json:"unlisted_up_to,omitempty"`
	// InitialCopyTarget is what the vector must cover before the first copy is complete.
	InitialCopyTarget version.Vector `json:"owed,omitempty"`
	Resume            *cut.Resume    `json:"resume,omitempty"`
	// Missing is what the vector must cover before what came in pieces is whole.
	Missing version.Vector `json:"awaited,omitempty"`
	// GivenUp was awaited in vain, and is not awaited again on a peer's word.
	GivenUp version.Vector `json:"abandoned,omitempty"`

	Journal journalState `json:"journal,omitzero"`

	Parked               int  `json:"parked,omitempty"`
	HasDeferredRows      bool `json:"waiting,omitempty"` // some are parked only until a cut is whole
	RowsWithExtraColumns int  `json:"spilled,omitempty"`
	Rows                 int  `json:"rows,omitempty"` // of a system table
}

// field is what is remembered of a column.
type field struct {
	Name string `json:"name"`
	Type string `json:"type,omitempty"`
	ID   int    `json:"id,omitempty"`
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

// Vector is only lent, and changes with each cut.
func (t *Table) Vector() version.Vector { return t.vector }

// IsSystem reports whether the table's rows live in the ledger.
func (t *Table) IsSystem() bool { return t.def == systemDef }

// Conflicts is the conflict log of a user's table.
func (t *Table) Conflicts() *Table { return t.conflicts }

// SyncState are the table's seeds and purges.
func (t *Table) SyncState() cut.SyncState {
	return cut.SyncState{Baselines: t.state.Baselines, Purged: t.state.Purged, PurgeFloor: t.state.PurgeFloor}
}

// Resume is how far an unfinished transfer to this node came, or nil.
func (t *Table) Resume() *cut.Resume { return t.state.Resume }

// InitialCopyTarget is what a first copy has yet to cover; it is empty once that is complete.
func (t *Table) InitialCopyTarget() version.Vector { return t.state.InitialCopyTarget }

// InCaptureGap reports whether writes may have gone unlogged since the last audit.
func (t *Table) InCaptureGap() bool { return t.state.InCaptureGap }

// Parked counts the rows that could not be stored.
func (t *Table) Parked() int { return t.state.Parked }

// HasDeferredRows reports whether some of those only wait for the rest of their cut.
func (t *Table) HasDeferredRows() bool { return t.state.HasDeferredRows }

// Unkeyed counts the rows that have NULL in their key, and so stay local.
func (t *Table) Unkeyed() int64 { return t.unkeyed }

// Rows counts the rows of a system table.
func (t *Table) Rows() int { return t.state.Rows }

func (t *Table) number() uint32 { return t.state.Number }

// Mismatch says how another copy's columns differ from the table's, in words
// that follow the other node's name. keyed is false if the two cannot replicate,
// since they identify rows differently.
func (t *Table) Mismatch(other *cut.Layout, key []int) (how string, keyed bool) {
	match := t.layout.Match(other)
	var theirKey, extra, lacking []string
	keyed = len(key) == len(t.def.Key)
	for i, c := range key {
		if c < 0 || c >= len(match) {
			return "describes its key wrongly", false
		}
		theirKey = append(theirKey, other.Columns[c].Name)
		keyed = keyed && match[c] == t.def.Key[i]
	}
	if !keyed {
		return fmt.Sprintf("identifies rows by (%s) and this node by (%s), so the table does not replicate there; give both one key, or set key: in the config",
			strings.Join(theirKey, ", "), strings.Join(t.def.Names(t.def.Key), ", ")), false
	}
	for i, c := range key {
		if mine, theirs := &t.layout.Columns[t.def.Key[i]], &other.Columns[c]; integerAndText(mine.Class, theirs.Class) {
			return fmt.Sprintf("has key column %s as %s, not %s, so the table does not replicate there; give both one type", mine.Name, theirs.Type, mine.Type), false
		}
	}
	var parts []string
	for j, i := range match {
		theirs := &other.Columns[j]
		if i < 0 {
			extra = append(extra, theirs.Name)
		} else if mine := &t.layout.Columns[i]; mine.Name != theirs.Name {
			parts = append(parts, fmt.Sprintf("calls column %s %s", mine.Name, theirs.Name))
		} else if mine.Engine == theirs.Engine && mine.Class != theirs.Class && mine.Class != "" && theirs.Class != "" {
			parts = append(parts, fmt.Sprintf("has column %s as %s, not %s", mine.Name, theirs.Type, mine.Type))
		}
	}
	for i, c := range t.layout.Columns {
		if !slices.Contains(match, i) {
			lacking = append(lacking, c.Name)
		}
	}
	if extra != nil {
		parts = append(parts, "has the extra column "+strings.Join(extra, ", "))
	}
	if lacking != nil {
		parts = append(parts, "lacks the column "+strings.Join(lacking, ", "))
	}
	return strings.Join(parts, "; "), true
}
