// Package store keeps the versions of a database's rows. It turns the
// application's writes into cuts, merges the cuts of others, and answers what a
// peer has missed. All that it knows is in the adapter's ledger, and commits
// with the rows that it describes.
//
// One goroutine uses a Store. A method that fails with dbadapter.ErrBusy or
// dbadapter.ErrSchemaChanged has lost nothing and may be called again, in the
// second case after Refresh. So may one that fails with a TableError, unless that
// is dbadapter.ErrUnavailable. NotBefore any other error the Store is dropped.
package store

import (
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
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
	// Applied is told of remote rows after their commit. They are only lent.
	Applied func(t *Table, rows []VersionedRow)
}

// TableSettings are the user's choices for one table.
type TableSettings struct {
	Exclude bool
	// Name is the table's name in the cluster, and Column gives a column's.
	Name   string
	Column func(local string) string
	Key    []string
	ByCell bool // merge: column
	// Cache makes a table partial from the start, if it is empty then.
	Cache bool
}

// Limits bound the work of one call. A zero field takes its default.
type Limits struct {
	// Whole is the largest cut that is sent whole; more goes in pieces of Piece.
	Whole, Piece cut.Size
	// Chunk is the number of rows in one statement.
	Chunk int
	// JournalWeight is the least that a generation of a table's journal holds.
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

// Commit is a change of the Store's vectors.
type Commit struct {
	// Cut takes a node that had all that the Store had to where it is now,
	// unless LacksRows says that it lacks rows which came earlier, in pieces.
	Cut       *cut.Cut
	LacksRows bool
}

// Store is the replicated state of one database.
type Store struct {
	// OnCommit is told of each Commit, in order. A drain reports its cut before
	// the ledger has it: a crash only repeats the cut, under a new origin.
	OnCommit func(Commit)

	changeCount, refreshedAt uint64

	ctx  context.Context
	db   dbadapter.Database
	opts Options
	node nodeState

	known   map[uint32]*Table // by number, gone ones too
	tables  []*Table          // those that replicate, by name
	byName  map[string]*Table
	skipped []Skipped
	// notReady is what NotReady returns, while notReadyKnown.
	notReady      []*Table
	notReadyKnown bool
	// userTables counts the database's tables, whether or not they replicate.
	userTables int
	// tableAges has them as of the last Refresh that succeeded, and copyWent
	// says that a new one has gone since.
	tableAges     tableAges
	copyWent      bool
	replaced      replacedStates
	refreshedOnce bool
	// suspended has the causes of Suspend, by local name. resuming has the tables
	// that are back, until their deferred changes are drained.
	suspended map[string]error
	resuming  []*Table

	last version.Dot // this node's latest cut
	// lastWhole is the latest that was not a piece.
	lastWhole version.Dot

	// mark is how far the log has been drained, and pending what the drains
	// wrote. Flush commits the two together.
	mark      dbadapter.Mark
	unflushed bool // the log has entries that mark covers
	pending   ledger.Overlay
	unsynced  bool // a lazy commit has not been followed by a durable one
	backlog   *backlog
	// inPieces has the tables whose vector ends in a piece of this node's.
	inPieces []*Table
	// delivered has the tables that are marked Unsent, and no longer are.
	delivered map[*Table]bool

	stats Stats
}

// nodeState is stored as JSON.
type nodeState struct {
	// ID tells this database's copies of tables from those of others.
	ID         uint64 `json:"id"`
	Name       string `json:"name"`
	NextNumber uint32 `json:"next_number"`
	// Joining is set from the creation of the cluster's tables until the node
	// knows what they should hold.
	Joining bool `json:"joining,omitempty"`
	// Origins are the node's last few, the newest first.
	Origins [8]version.Origin `json:"origins"`
}

// Stats count rows since the Store was opened.
type Stats struct {
	Drained, Applied, Conflicts, Parked, Purged int64
	// Pages counts the pages of versions that changed.
	Pages int64
	// Retries counts transactions that gave way to the application.
	Retries int64
	// Trims counts generations dropped from journals, and GivenUp calls of GiveUp.
	Trims, GivenUp int64
}

func (s *Stats) add(t Stats) {
	s.Drained += t.Drained
	s.Applied += t.Applied
	s.Conflicts += t.Conflicts
	s.Parked += t.Parked
	s.Purged += t.Purged
	s.Pages += t.Pages
	s.Trims += t.Trims
}

// Open loads the state of an installed database. Refresh must come next. ctx
// bounds all that the Store does.
func Open(ctx context.Context, db dbadapter.Database, opts Options) (*Store, error) {
	opts.Limits = opts.Limits.withDefaults()
	s := &Store{ctx: ctx, db: tableErrors{db}, opts: opts, suspended: map[string]error{}, known: map[uint32]*Table{}, pending: ledger.Overlay{}, delivered: map[*Table]bool{}, OnCommit: func(Commit) {}}
	if err := s.read(s.load); err != nil {
		return nil, fmt.Errorf("read rowcast's own tables: %w", err)
	}
	node := s.node
	if node.ID == 0 {
		node = nodeState{ID: opts.Random() | 1, NextNumber: firstUserNumber}
	}
	node.Name = cmp.Or(opts.Name, node.Name, opts.DefaultName)
	s.saveNode(node)
	s.newOrigin()
	s.upgradeStates()
	return s, nil
}

// upgradeStates brings what the first release stored up to date. That release
// purged tombstones without listing their keys.
func (s *Store) upgradeStates() {
	for _, t := range s.userTablesKnown() {
		if len(t.state.Purged) > 0 && !t.state.ListsPurgedKeys && t.state.UnlistedUpTo == 0 {
			s.saveTable(t, func(state *tableState) {
				s.forgetPurgedKeys(state)
				state.ListsPurgedKeys = true
			})
		}
	}
}

func (s *Store) load(w *work) error {
	s.systemTable(membersNumber).state.Name = Members
	s.systemTable(settingsNumber).state.Name = Settings
	err := w.Get([]string{ledger.Prefix(ledger.Node, 0)}, func(_ int, value []byte) error { return json.Unmarshal(value, &s.node) })
	if err != nil {
		return err
	}
	err = w.Get([]string{ledger.Prefix(ledger.TableNames, 0)}, func(_ int, value []byte) error { return json.Unmarshal(value, &s.tableAges) })
	if err != nil {
		return err
	}
	// A conflict log's number is above its table's, so the table is there first.
	err = w.Each(string(rune(ledger.TableState)), string(rune(ledger.TableState+1)), func(e dbadapter.Entry) (bool, error) {
		var state tableState
		if err := json.Unmarshal(e.Value, &state); err != nil {
			return false, err
		}
		if t := s.known[state.Number]; t != nil {
			t.state = state
		} else if state.Number&conflictsBit == 0 {
			s.userTable(state)
		}
		return true, nil
	})
	if err != nil {
		return err
	}
	err = w.Each(string(rune(ledger.Partitions)), string(rune(ledger.Partitions+1)), func(e dbadapter.Entry) (bool, error) {
		if t := s.known[pack.NewReader([]byte(e.Key[1:])).Uint32()]; t != nil {
			return true, json.Unmarshal(e.Value, &t.partitions)
		}
		return true, nil
	})
	if err != nil {
		return err
	}
	return w.Each(string(rune(ledger.Vector)), string(rune(ledger.Vector+1)), func(e dbadapter.Entry) (bool, error) {
		r := pack.NewReader(append([]byte(e.Key[1:]), e.Value...))
		if t, dot := s.known[r.Uint32()], version.ReadDot(r); t != nil {
			t.vector.Add(dot)
		}
		return true, r.Close()
	})
}

func (s *Store) systemTable(number uint32) *Table {
	t := &Table{state: tableState{Number: number}, def: systemDef, layout: systemLayout}
	s.known[number] = t
	return t
}

func (s *Store) userTable(state tableState) *Table {
	t := &Table{state: state, conflicts: s.systemTable(state.Number | conflictsBit)}
	t.conflicts.parent = t
	s.known[state.Number] = t
	return t
}

func vectorEntry(t *Table, d version.Dot) (key string, value []byte) {
	origin := binary.BigEndian.AppendUint64(nil, uint64(d.Origin))
	return ledger.Key(ledger.Vector, t.number(), string(origin)), binary.AppendUvarint(nil, uint64(d.Seq))
}

func encodeState[State nodeState | tableState](state State) []byte {
	value, err := json.Marshal(state)
	if err != nil {
		panic(fmt.Sprintf("encode %T: %v", state, err))
	}
	return value
}

func (s *Store) saveNode(node nodeState) {
	if node != s.node {
		s.node, s.pending[ledger.Prefix(ledger.Node, 0)] = node, encodeState(node)
	}
}

// saveTable changes a table's state outside any work, for the next flush.
func (s *Store) saveTable(t *Table, edit func(*tableState)) {
	edit(&t.state)
	s.reviewNotReady(t)
	s.pending[ledger.Prefix(ledger.TableState, t.number())] = encodeState(t.state)
}

// drawOrigin returns an origin that no vector here has.
func (s *Store) drawOrigin() version.Origin {
	for {
		origin, used := version.NewOrigin(s.node.Name, s.opts.Random()), false
		for _, t := range s.known {
			used = used || t.vector[origin] != 0 || t.vector.Covers(origin.Baseline())
		}
		if !used {
			return origin
		}
	}
}

func (s *Store) newOrigin() {
	s.last = version.Dot{Origin: s.drawOrigin()}
	s.lastWhole = s.last
	node := s.node
	copy(node.Origins[1:], node.Origins[:])
	node.Origins[0] = s.last.Origin
	s.saveNode(node)
}

// wroteUnder reports whether an origin is known to have been this node's.
func (s *Store) wroteUnder(o version.Origin) bool { return slices.Contains(s.node.Origins[:], o) }

// Name is the node's name.
func (s *Store) Name() string { return s.node.Name }

// ID tells the database from others, though not from copies of it.
func (s *Store) ID() uint64 { return s.node.ID }

// Knew reports whether a table with that name in the cluster has ever replicated here.
func (s *Store) Knew(name string) bool {
	return slices.ContainsFunc(s.userTablesKnown(), func(t *Table) bool { return t.state.Name == name })
}

// Engine is the database's.
func (s *Store) Engine() dbadapter.Engine { return s.db.Engine() }

// Limits are those in force.
func (s *Store) Limits() Limits { return s.opts.Limits }

// Stats returns the counters.
func (s *Store) Stats() Stats { return s.stats }

// Tables lists, by name, the tables that replicate, system tables among them.
// The slice is replaced, never edited, when they change.
func (s *Store) Tables() []*Table { return s.tables }

// Table finds a table that replicates by its name in the cluster, or gives nil.
func (s *Store) Table(name string) *Table { return s.byName[name] }

// Frontier copies every table's vector.
func (s *Store) Frontier() version.Frontier {
	f := version.Frontier{}
	for _, t := range s.tables {
		if len(t.vector) > 0 {
			f[t.Name()] = t.vector.Join(nil)
		}
	}
	return f
}

// Copying reports whether a first copy is incomplete.
func (s *Store) Copying() bool {
	return s.node.Joining || slices.ContainsFunc(s.NotReady(), func(t *Table) bool { return len(t.state.InitialCopyTarget) > 0 })
}

// SetInitialCopyTarget is told what a peer has or is owed of a table. If this node has never
// had any of that table, its first copy is incomplete until it has all of it.
func (s *Store) SetInitialCopyTarget(t *Table, theirs version.Vector) {
	if !t.IsSystem() && len(t.vector)+len(t.state.Baselines)+len(t.state.InitialCopyTarget) == 0 && len(theirs) > 0 {
		s.saveTable(t, func(state *tableState) { state.InitialCopyTarget = theirs.Join(nil) })
	}
}

// Joined ends the time between the creation of tables and SetInitialCopyTarget.
func (s *Store) Joined() {
	node := s.node
	node.Joining = false
	s.saveNode(node)
}

// EndInitialCopyAt ends a table's first copy if the node has all that a peer with a
// complete copy has: whatever else it was owed is out of reach.
func (s *Store) EndInitialCopyAt(t *Table, complete version.Vector) {
	if len(t.state.InitialCopyTarget) > 0 && len(complete) > 0 && t.vector.CoversAll(complete) && t.vector.CoversAll(t.state.Baselines) {
		s.saveTable(t, func(state *tableState) { state.InitialCopyTarget = nil })
	}
}

// EndInitialCopy is told that the node has all that every member has of a table. Whatever
// else it was owed has left the cluster with the node that had it.
func (s *Store) EndInitialCopy(t *Table) {
	if len(t.state.InitialCopyTarget) > 0 {
		s.saveTable(t, func(state *tableState) { state.InitialCopyTarget = nil })
	}
}

// RaisePurgeFloor makes later writes beat the tombstones that a peer has purged. It drains
// first, because a write that is already in the log may be older than one of them.
func (s *Store) RaisePurgeFloor(t *Table, floor int64) error {
	if floor <= t.state.PurgeFloor {
		return nil
	}
	return s.view(func(w *work) error {
		w.draft(t).edit().PurgeFloor = floor
		return nil
	})
}

// ForgetPurgeCheck makes a broken transfer check the table for purged rows again.
func (s *Store) ForgetPurgeCheck(t *Table) {
	if at := t.state.Resume; at != nil && len(at.PurgeChecked) > 0 {
		unchecked := *at
		unchecked.PurgeChecked = nil
		s.saveTable(t, func(state *tableState) { state.Resume = &unchecked })
	}
}
