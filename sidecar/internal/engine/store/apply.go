package store

import (
	"fmt"
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Source is what is known of the sender of a cut.
type Source struct {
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
func (s *Store) Apply(c *cut.Cut, from Source) error {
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

// applier is the application of one delta.
type applier struct {
	*work
	table *Table
	draft *draft

	seen            version.Vector
	senderBaselines version.Vector // the sender's
	missedPurge     MissedPurge
	piece           bool // more of the cut follows, so a clash of unique values may yet pass
	retry           bool // the rows are parked ones, already at their version
	refill          bool // or, with retry, ones that a rebuild has undone

	// bases has what each of a cache's writes replaced there.
	bases map[dbadapter.Key]version.Version

	began     time.Time
	relayed   cut.Delta
	clashes   []*arrival
	conflicts []Conflict
	reissues  []dbadapter.Key
	deletes   []change // see keepDeleted
	// unstored has the keys of rows that were parked, or sent to the conflict log.
	unstored []dbadapter.Key
}

// arrival is one record on its way into the table.
type arrival struct {
	*cut.Record
	columnMap *columnMap
	at        ledger.Place
	local     ledger.Slot
	// old is the table's row, if it has one and it was read.
	old       dbadapter.Row
	oldIsRead bool

	wins      bool
	reissue   bool // what is stored is not what any version says
	keepLocal bool // and it is stored under the local version

	// converted has the values for intake.columns or, once whole is set, for all.
	converted      dbadapter.Row
	whole          bool
	columnVersions columnVersions
	problem        error // why it cannot be stored
	holders        []dbadapter.Key
	noPartition    bool // the problem is that the table has no partition for it
}

func (a *arrival) remoteRow() VersionedRow { return VersionedRow{a.columnMap.layout, *a.Record} }

// localRow is the table's row at the version that the ledger has for it.
func (a *arrival) localRow() VersionedRow {
	return VersionedRow{a.columnMap.table.layout, cut.Record{Key: a.Key, Version: a.local.Version, Row: a.old}}
}

// fillFromOld fills in the columns that the record lacks, or does not win, from the old row.
func (a *arrival) fillFromOld(take func(column int, old dbadapter.Value) bool) {
	if a.old != nil && !a.whole {
		a.converted, a.whole = a.columnMap.overlay(a.old, a.converted, take), true
	}
}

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

// senderSaw reports whether the sender had seen a version of this node's.
func (m *applier) senderSaw(v version.Version) bool {
	if v.IsBaseline() {
		return m.retry || m.seen.CoversAll(m.table.state.Baselines)
	}
	return m.retry || m.seen.Covers(v.Dot())
}

// saw reports whether this node had seen a version of the sender's.
func (m *applier) saw(v version.Version) bool {
	if v.IsBaseline() {
		return m.table.vector.CoversAll(m.senderBaselines)
	}
	return m.table.vector.Covers(v.Dot())
}

func (m *applier) run(delta *cut.Delta) error {
	m.began = m.store.opts.Now()
	for _, section := range delta.Sections {
		in := m.table.columnMap(section.Layout)
		if !m.retry && !m.lacksRows {
			m.relayed.Reserve(section.Layout, len(section.Records))
		}
		for records := range slices.Chunk(section.Records, m.store.opts.Limits.Chunk) {
			arrivals, err := m.lookUp(in, records)
			if err == nil {
				err = m.judge(arrivals)
			}
			if err == nil {
				err = m.recordDeletes()
			}
			if err == nil {
				err = m.logUndonePossibleDeletes(arrivals)
			}
			if err == nil {
				err = m.storeWinners(arrivals)
			}
			if err != nil {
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

// lookUp finds the local version of each record that is news, and the local row
// where the verdict or the write depends on it.
func (m *applier) lookUp(in *columnMap, records []cut.Record) ([]arrival, error) {
	arrivals, keys := make([]arrival, 0, len(records)), make([]dbadapter.Key, 0, len(records))
	for i := range records {
		r := &records[i]
		news := m.retry || r.Version.IsBaseline() || !m.table.vector.Covers(r.Version.Dot())
		if news && dbadapter.Row(r.Key).Holds(len(m.table.def.Key)) {
			arrivals, keys = append(arrivals, arrival{Record: r, columnMap: in}), append(keys, r.Key)
		}
	}
	places, err := m.locate(m.table, keys)
	if err != nil {
		return nil, err
	}
	var needy []*arrival
	keys = keys[:0]
	for i := range arrivals {
		a := &arrivals[i]
		a.at = places[i]
		a.local, _ = a.at.Get()
		a.oldIsRead = a.local.Erased || a.local.IsBaseline() && len(m.table.state.Baselines) == 0
		if m.mayReplaceUnloggedWrite(a) || m.refill || !a.oldIsRead && (in.respelled || in.senderLacksColumns || m.table.byCell || a.Version.IsBaseline() || m.mayBePurged(a) || !m.senderSaw(a.local.Version)) {
			a.oldIsRead, needy, keys = true, append(needy, a), append(keys, a.Key)
		}
	}
	rows, err := m.rows(m.table, keys)
	for i, a := range needy {
		a.old = rows[i]
	}
	return arrivals, err
}

// judge decides which arrivals win, and notes the conflicts.
func (m *applier) judge(arrivals []arrival) error {
	var live, parkedKeys []dbadapter.Key
	for i := range arrivals {
		if a := &arrivals[i]; a.local.Parked {
			parkedKeys = append(parkedKeys, a.Key)
		} else if m.table.byCell && a.old != nil {
			live = append(live, a.Key)
		}
	}
	parked, err := m.keptRows(ledger.Parked, m.table, parkedKeys)
	if err != nil {
		return err
	}
	cells, err := m.columnVersions(m.table, live)
	if err != nil {
		return err
	}
	for i := range arrivals {
		a := &arrivals[i]
		local := a.localRow()
		if h, ok := parked[a.Key]; ok {
			local.Layout, local.Row = h.Layout, h.Row
		}
		verdict := m.verdict(a, local)
		noRow := local.Version.Erased || local.Version.IsBaseline() && local.Row == nil
		if verdict.Replace && noRow && m.mayBePurged(a) {
			deletedAt, deleted, err := m.wasDeleted(a)
			if err != nil {
				return err
			}
			if deleted {
				m.keepDeleted(a, deletedAt)
				continue
			}
			// If the list may lack the key, another node may still have its tombstone.
			// The row stays here, so it must beat that tombstone there too.
			a.reissue = m.table.IsSystem() || !a.Version.IsBaseline() && a.Version.Stamp <= m.draft.state.UnlistedUpTo
		}
		a.wins = verdict.Replace
		if !a.Version.Erased && (a.wins || m.table.byCell) {
			m.prepare(a)
		}
		if a.wins && a.Version.IsBaseline() && len(m.draft.state.GivenUp) > 0 {
			m.draft.edit().Baselines = m.draft.state.Baselines.Join(m.senderBaselines)
		}
		m.draft.purgeCheckDue = m.draft.purgeCheckDue || a.wins && !m.retry && !a.Version.Erased && a.Version.Stamp <= m.draft.state.PurgeFloor
		m.noteRelay(a)
		m.noteUnlogged(a, local, verdict)
		a.reissue = a.reissue || m.keepsLeftover(a, verdict)
		valuesLost := verdict.Conflict && m.store.hasLostValues(m.table, entry{key: a.Key, Slot: a.local, row: a.old})
		if valuesLost && (a.wins || m.table.byCell) {
			m.conflicts = append(m.conflicts, lostVersion(m.table, a.Key, a.local.Version, a.remoteRow()))
		}
		switch byCell := m.table.byCell && a.old != nil && !a.local.Parked && !a.Version.Erased && a.problem == nil; {
		case byCell && a.Version != a.local.Version && !a.Version.IsBaseline():
			m.joinCells(a, cells[a.Key])
		case !verdict.Conflict || m.table.IsSystem():
		case a.wins && valuesLost:
			if a.old != nil {
				m.conflicts = append(m.conflicts, unloggedConflict(Unlogged, local, a.remoteRow()))
			}
		case a.wins:
			// The columns that the winner lacks keep the loser's values, here alone.
			a.reissue = a.reissue || !a.columnMap.complete() && a.old != nil && !a.Version.Erased && !a.Version.IsBaseline()
			m.conflicts = appendIfDifferent(m.conflicts, m.table, local, a.remoteRow())
		default:
			m.conflicts = appendIfDifferent(m.conflicts, m.table, a.remoteRow(), local)
		}
	}
	return nil
}

func (m *applier) verdict(a *arrival, local VersionedRow) version.Verdict {
	absent := local.Version.IsBaseline() && local.Row == nil
	switch {
	case m.retry:
		return version.Verdict{Replace: a.local.Parked || m.refill}
	case a.Version.IsBaseline() && absent:
		return version.Verdict{Replace: true}
	case a.Version.IsBaseline() && local.Version.IsBaseline():
		return version.JudgeBaselines(comparableHashes(m.table, local, a.remoteRow()))
	case a.Version.IsBaseline():
		return version.Verdict{Conflict: !m.saw(a.Version)}
	}
	return version.Judge(local.Version, a.Version, absent || m.senderSaw(local.Version) || m.overwrote(a))
}

// noteRelay passes on a record that is now this node's version of its row.
func (m *applier) noteRelay(a *arrival) {
	switch {
	case m.retry || m.lacksRows:
	case a.wins || a.Version == a.local.Version:
		m.relayed.Add(a.columnMap.layout, *a.Record)
	case !m.table.vector.Covers(a.local.Dot()):
		// It lost to a piece of a transfer, which the neighbours do not have.
		m.lacksRows = true
	}
}

// prepare works out the values to store, or why there are none.
func (m *applier) prepare(a *arrival) {
	a.problem = m.sizeProblem(a)
	if a.problem != nil {
		return
	}
	if !a.columnMap.keyed() {
		a.problem = fmt.Errorf("the row lacks the table's key (%v)", m.table.def.Names(m.table.def.Key))
	} else if a.converted, a.problem = a.columnMap.convert(a.Record); a.problem == nil && m.store.opts.Validate != nil && !m.table.IsSystem() {
		a.problem = m.store.opts.Validate(m.table, a.remoteRow())
	}
}
