package store

import (
	"fmt"
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/merge"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// This file applies a peer's cut. Each chunk of its rows goes through three steps: arrival.go
// looks up what this node has, decide.go asks package merge, and write.go stores the winners.

// Sender is what is known of the sender of a cut.
type Sender struct {
	// Seen is what it had when it sent the cut, or since.
	Seen version.Frontier
	// MissedPurges has the tables in which it missed tombstones that are purged here.
	MissedPurges map[string]MissedPurge
	// Missing is what the sender was still waiting for. It had only some pieces of those cuts, and
	// its own writes may depend on them, so this node waits for the rest too.
	Missing version.Frontier
	// LooserIndexes has the tables in which it lacks one of this node's unique indexes.
	LooserIndexes map[string]bool
	// Piece says that the cut is part of a transfer, and more will follow.
	Piece bool
	// Transfer says that the cut belongs to a transfer, as one of its pieces or as its end.
	Transfer bool
}

// appliedRows are rows to report to Options.Applied once they are committed.
type appliedRows struct {
	table *Table
	rows  []VersionedRow
}

// Apply merges a cut in one transaction. Every table in it must replicate here,
// and the node must have all that the sender had before it.
func (s *Store) Apply(c *cut.Cut, from Sender) error {
	wanted := func() contention {
		keys := contention{}
		for _, d := range c.Deltas {
			for _, section := range d.Sections {
				for _, r := range section.Records {
					keys[s.byName[d.Table]] = append(keys[s.byName[d.Table]], r.Key)
				}
			}
		}
		return keys
	}
	piece := from.Piece
	var isNews, endsRound bool
	for _, d := range c.Deltas {
		endsRound = endsRound || from.Piece && len(d.Advance) > 0
		piece = piece || slices.ContainsFunc(d.Advance, version.Dot.IsPiece)
		unseen := func(dot version.Dot) bool { return !s.byName[d.Table].vector.Covers(dot) }
		isNews = isNews || from.Transfer || slices.ContainsFunc(d.Advance, unseen)
	}
	if !isNews {
		return nil
	}
	return s.transact(wanted, func(w *work) error {
		w.lacksRows = from.Transfer
		found, err := w.findLostVersions(c)
		if err != nil {
			return err
		}
		for i := range c.Deltas {
			delta := &c.Deltas[i]
			t := s.byName[delta.Table]
			m := &applier{work: w, table: t, draft: w.draft(t), seen: from.Seen[delta.Table], missedPurge: from.MissedPurges[delta.Table], piece: piece}
			m.looserIndexes = from.LooserIndexes[delta.Table]
			m.takeSyncState(delta)
			if delta.SyncState != nil {
				if err := w.takePurges(t, delta.SyncState); err != nil {
					return err
				}
			}
			if err := m.run(delta); err != nil {
				return fmt.Errorf("apply to table %q: %w", t.Name(), err)
			}
			m.advance(delta)
			if endsRound {
				// A resumed sweep began earlier than the others of its round, so the tables may
				// now reflect different moments. Each stays incomplete until it has all that the
				// sender had.
				m.draft.addMissingUnlessGivenUp(m.seen.Dots()...)
			}
		}
		for _, name := range from.Missing.Tables() {
			w.draft(s.byName[name]).addMissingUnlessGivenUp(from.Missing[name].Dots()...)
		}
		return w.logFoundVersions(found)
	})
}

// applier applies the rows of one table, within a work.
type applier struct {
	*work
	table  *Table
	draft  *draft
	source merge.Source
	began  time.Time

	// What is known of the sender: see Sender.
	seen            version.Vector
	senderBaselines version.Vector
	missedPurge     MissedPurge
	looserIndexes   bool
	// piece says that more of the cut follows, which may yet free a unique value that a row needs.
	piece bool
	// bases is set for a cache's writes, and has the version that each of them replaced there.
	bases map[dbadapter.Key]version.Version

	// What the decisions call for, besides storing rows.
	relayed   cut.Delta  // the records to pass on to other neighbours
	clashes   []*arrival // the rows whose unique values are taken
	conflicts []Conflict
	reissues  []dbadapter.Key
	deletes   []change        // see keepDeleted
	unstored  []dbadapter.Key // the rows that were parked, or kept deleted
}

// isRepeat reports whether the rows are at versions that this node has already.
func (m *applier) isRepeat() bool { return m.source != merge.FromPeer }

// takeSyncState stores what a transfer says besides its rows: which baselines they belong to, and
// where to resume after a break. The end of a transfer clears that position.
func (m *applier) takeSyncState(delta *cut.Delta) {
	if len(delta.Advance) > 0 && m.lacksRows && m.draft.state.Resume != nil {
		m.draft.edit().Resume = nil
	}
	syncState := delta.SyncState
	if syncState == nil {
		return
	}
	state := m.draft.edit()
	// A baseline that was given up counts as missing again only if more of its rows come: see
	// noteNewVersion. Otherwise two nodes that each have part of it would keep making each other's
	// copies incomplete.
	m.senderBaselines = syncState.Baselines
	state.Baselines = state.Baselines.Join(nil)
	state.Baselines.Add(syncState.Baselines.Beyond(state.GivenUp)...)
	if syncState.Resume != nil {
		state.Resume = syncState.Resume
	}
}

// advance adds a delta's dots to the table's vector, and queues the delta for the other
// neighbours. If a dot is that of a piece, the table is incomplete until the last piece comes.
func (m *applier) advance(delta *cut.Delta) {
	for _, dot := range delta.Advance {
		if !m.table.vector.Covers(dot) {
			m.draft.advance.Add(dot)
			m.relayed.Advance = append(m.relayed.Advance, dot)
		}
		if dot.Origin.IsBaseline() {
			m.draft.edit().Baselines = m.draft.state.Baselines.Join(version.Vector{dot.Origin: dot.Seq})
		}
	}
	for _, dot := range delta.Advance {
		if dot.IsPiece() && !m.table.vector.Covers(dot) {
			m.draft.addMissingUnlessGivenUp(dot.Next(false))
		}
	}
	m.relayed.Table, m.relayed.Writes = delta.Table, delta.Writes
	if m.relayed.Advance != nil {
		if m.lacksRows {
			m.relayed.Sections = nil
		}
		m.relay.Deltas = append(m.relay.Deltas, m.relayed)
	}
}

// run applies the rows of a delta: chunk by chunk, and then what concerns several rows.
func (m *applier) run(delta *cut.Delta) error {
	m.began = m.store.opts.Now()
	for _, section := range delta.Sections {
		in := m.table.columnMap(section.Layout)
		if !m.isRepeat() && !m.lacksRows {
			m.relayed.Reserve(section.Layout, len(section.Records))
		}
		for records := range slices.Chunk(section.Records, m.store.opts.Limits.Chunk) {
			if err := m.applyChunk(in, records); err != nil {
				return err
			}
		}
	}
	if err := m.settleClashes(); err != nil {
		return err
	}
	// A row that was parked or kept deleted may be stored later. Its id is reserved, so that the
	// database does not give the same id to a row that the application inserts meanwhile.
	if _, err := m.write(m.table, dbadapter.Edit{Reserve: m.unstored}); err != nil {
		return err
	}
	if err := m.logConflicts(m.table, m.conflicts); err != nil {
		return err
	}
	return m.reissue(m.table, m.reissues)
}

func (m *applier) applyChunk(in *columnMap, records []cut.Record) error {
	arrivals, err := m.lookUp(in, records)
	if err != nil {
		return err
	}
	if err := m.decide(arrivals); err != nil {
		return err
	}
	if err := m.recordDeletes(); err != nil {
		return err
	}
	if err := m.logUndonePossibleDeletes(arrivals); err != nil {
		return err
	}
	return m.storeWinners(arrivals)
}

// noteRelay passes on a record that is now this node's version of its row.
func (m *applier) noteRelay(a *arrival, isLater bool) {
	switch {
	case m.isRepeat() || m.lacksRows:
	case isLater || a.Version == a.local.Version:
		m.relayed.Add(a.columnMap.layout, *a.Record)
	case !m.table.vector.Covers(a.local.Dot()):
		// The arrival lost to a version that came in a piece of a transfer. Such pieces are not
		// relayed, so the relayed cut alone would give the neighbours neither of the two rows.
		m.lacksRows = true
	}
}
