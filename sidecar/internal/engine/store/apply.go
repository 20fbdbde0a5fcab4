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

// Sender is what is known of the sender of a cut.
type Sender struct {
	// Seen is what it had when it sent the cut, or since.
	Seen version.Frontier
	// MissedPurges has the tables in which it missed tombstones that are purged here.
	MissedPurges map[string]MissedPurge
	// Missing is what it lacked of pieces that its own writes may rest on.
	Missing version.Frontier
	// Piece says that the cut is part of a transfer, and more will follow.
	Piece bool
	// Transfer says that it is a piece, or ends a transfer.
	Transfer bool
}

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
	piece, news, endsRound := from.Piece, false, false
	for _, d := range c.Deltas {
		endsRound = endsRound || from.Piece && len(d.Advance) > 0
		piece = piece || slices.ContainsFunc(d.Advance, version.Dot.IsPiece)
		news = news || from.Transfer || slices.ContainsFunc(d.Advance, func(dot version.Dot) bool { return !s.byName[d.Table].vector.Covers(dot) })
	}
	if !news {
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
				// The sweeps of a round may have begun at different times, if some were resumed.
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

func (m *applier) takeSyncState(delta *cut.Delta) {
	if len(delta.Advance) > 0 && m.lacksRows && m.draft.state.Resume != nil {
		m.draft.edit().Resume = nil
	}
	terms := delta.SyncState
	if terms == nil {
		return
	}
	state := m.draft.edit()
	// A baseline that was given up is awaited again only if more of its rows come: see judge.
	// Otherwise the nodes that have part of it would tear each other's copies for ever.
	m.senderBaselines, state.Baselines = terms.Baselines, state.Baselines.Join(nil)
	state.Baselines.Add(terms.Baselines.Beyond(state.GivenUp)...)
	if terms.Resume != nil {
		state.Resume = terms.Resume
	}
}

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
	// Such a row may be stored later, so the application must not be given its id.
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
		// It lost to a piece of a transfer, which the neighbours do not have.
		m.lacksRows = true
	}
}
