// Package store keeps the versions of a database's rows. It turns the
// application's writes into cuts, merges the cuts of others, and answers what a
// peer has missed. All that it knows is in the adapter's ledger, and commits
// with the rows that it describes.
//
// One goroutine uses a Store. A method that fails with dbadapter.ErrBusy or
// dbadapter.ErrSchemaChanged has lost nothing and may be called again, in the
// second case after Refresh. So may one that fails with a TableError, unless that
// is dbadapter.ErrUnavailable. After any other error the Store must not be used again.
package store

import (
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Commit is a change of the Store's vectors.
type Commit struct {
	// Cut has the change. A node that had all that the Store had before can apply it to catch up,
	// unless LacksRows is set. Then the vectors also cover rows that came earlier, in pieces, and
	// are not in Cut.
	Cut       *cut.Cut
	LacksRows bool
}

// Store is the replicated state of one database. It drains the log, applies cuts and
// commits both. Everything else is done by one of its parts, which parts.go lists.
type Store struct {
	ctx  context.Context
	db   dbadapter.Database
	opts Options
	node nodeState

	known  map[uint32]*Table // by number, including tables that are gone
	tables []*Table          // those that replicate, in order of name
	byName map[string]*Table
	// notReady caches the answer of NotReady, and is valid while notReadyKnown is set.
	notReady      []*Table
	notReadyKnown bool

	last      version.Dot // this node's latest cut
	lastWhole version.Dot // the latest that was not a piece

	// pending has the ledger entries that wait for Flush, which commits them
	// together with the removal of the log entries that they came from.
	pending  ledger.Overlay
	unsynced bool // the last commit was not durable

	schema     Schema
	drainer    drainer
	deliveries Deliveries
	replaced   replacedStates

	subscribers              []func(Commit)
	changeCount, refreshedAt uint64
	stats                    Stats
}

// Subscribe has f told of each Commit, in order, for as long as the Store is open. A drain
// reports its cut before the ledger has it: a crash only repeats the cut, under a new origin.
func (s *Store) Subscribe(f func(Commit)) { s.subscribers = append(s.subscribers, f) }

func (s *Store) announce(c Commit) {
	for _, f := range s.subscribers {
		f(c)
	}
}

// Open loads the state of an installed database. Refresh must come next. ctx
// bounds all that the Store does.
func Open(ctx context.Context, db dbadapter.Database, opts Options) (*Store, error) {
	opts.Limits = opts.Limits.withDefaults()
	s := &Store{ctx: ctx, db: tableErrors{db}, opts: opts, known: map[uint32]*Table{}, pending: ledger.Overlay{}}
	s.schema = Schema{store: s, suspended: map[string]error{}}
	s.drainer = drainer{store: s}
	s.deliveries = Deliveries{store: s, delivered: map[*Table]bool{}}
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
				s.Purges().forgetPurgedKeys(state)
				state.ListsPurgedKeys = true
			})
		}
	}
}

// load reads the node's state, and each table's state, partitions and vector, from the ledger.
func (s *Store) load(w *work) error {
	s.systemTable(membersNumber).state.Name = Members
	s.systemTable(settingsNumber).state.Name = Settings
	err := w.Get([]string{ledger.Prefix(ledger.Node, 0)}, func(_ int, value []byte) error { return json.Unmarshal(value, &s.node) })
	if err != nil {
		return err
	}
	err = w.Get([]string{ledger.Prefix(ledger.TableNames, 0)}, func(_ int, value []byte) error { return json.Unmarshal(value, &s.schema.tableAges) })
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

// systemTable adds an empty system table to those that are known.
func (s *Store) systemTable(number uint32) *Table {
	t := &Table{state: tableState{Number: number}, def: systemDef, layout: systemLayout}
	s.known[number] = t
	return t
}

// userTable adds a user's table, and its conflict log, to those that are known.
func (s *Store) userTable(state tableState) *Table {
	t := &Table{state: state, conflicts: s.systemTable(state.Number | conflictsBit)}
	t.conflicts.parent = t
	s.known[state.Number] = t
	return t
}

// vectorEntry is the ledger entry that stores one dot of a table's vector.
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

// saveTable changes a table's state outside any work, for the next flush.
func (s *Store) saveTable(t *Table, edit func(*tableState)) {
	edit(&t.state)
	t.state.assertInvariants()
	s.reviewNotReady(t)
	s.pending[ledger.Prefix(ledger.TableState, t.number())] = encodeState(t.state)
}

// Engine says which kind of database the Store is in.
func (s *Store) Engine() dbadapter.Engine { return s.db.Engine() }

// Limits returns the limits in force, with their defaults filled in.
func (s *Store) Limits() Limits { return s.opts.Limits }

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
