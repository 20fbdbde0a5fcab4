package store

import (
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Every change to the Store is made in a work. The work gathers its changes in a draft for each
// table, seal turns those into ledger entries, and finish makes them the Store's state and
// announces them.

// work is one atomic change to the Store. Nothing outside it changes until
// finish, so dropping it is a rollback.
type work struct {
	ledger.View
	store *Store
	tx    dbadapter.Tx // nil on a snapshot

	drafts []*draft
	// own has this node's writes, which share one dot; relay has those of others.
	own, relay cut.Cut
	dot        version.Dot
	lacksRows  bool
	applied    []appliedRows
	stats      Stats
}

// draft is a work's changes to one table.
type draft struct {
	table *Table
	state tableState
	save  bool // state has a change that must not wait
	pages map[string]*ledger.Page
	// journal has the pages that got a version from each origin.
	journal       map[version.Origin]*journalEntry
	advance       version.Vector
	weight        int
	purgeCheckDue bool // see Table.TakePurgeCheckDue

	purgedKeys purgedKeys // nil until it is read
}

func (s *Store) newWork(reader dbadapter.Reader) *work {
	return &work{store: s, View: ledger.View{Reader: reader, Pending: s.pending, Written: ledger.Overlay{}}}
}

// draft returns the work's draft of a table, and starts one if it has none.
func (w *work) draft(t *Table) *draft {
	for _, d := range slices.Backward(w.drafts) {
		if d.table == t {
			return d
		}
	}
	d := &draft{table: t, state: t.state, pages: map[string]*ledger.Page{}}
	w.drafts = append(w.drafts, d)
	return d
}

// edit returns the state, to be changed and stored.
func (d *draft) edit() *tableState {
	d.save = true
	return &d.state
}

// locate finds the slots of keys, reading the pages that it has not read yet.
func (w *work) locate(t *Table, keys []dbadapter.Key) ([]ledger.Place, error) {
	d, places := w.draft(t), make([]ledger.Place, len(keys))
	var unread []*ledger.Page
	var ledgerKeys []string
	var name []byte
	var p *ledger.Page
	for i, key := range keys {
		name, places[i].Index = ledger.Locate(name[:0], key)
		if p == nil || p.Name != string(name) {
			p = d.pages[string(name)]
			if p == nil {
				p = &ledger.Page{Name: string(name)}
				d.pages[p.Name] = p
				unread, ledgerKeys = append(unread, p), append(ledgerKeys, ledger.Key(ledger.Pages, t.number(), p.Name))
			}
		}
		places[i].Page = p
	}
	return places, w.Get(ledgerKeys, func(i int, value []byte) error { return damaged(t, unread[i].Decode(value)) })
}

// damaged explains an error in decoding the ledger. It returns nil for nil.
func damaged(t *Table, err error) error {
	if err != nil {
		return fmt.Errorf("rowcast's ledger for table %q is damaged: %w; run rowcast uninstall, and start again", t.Name(), err)
	}
	return nil
}

// set stores a slot, and keeps the counts and the journal in step.
func (d *draft) set(at ledger.Place, s ledger.Slot) {
	old, existed := at.Get()
	at.Page.Set(at.Index, s)
	if !s.IsBaseline() && s.Dot() != old.Dot() {
		d.addToJournal(at.Page, s.Dot())
	}
	if s.Parked != old.Parked {
		d.edit().Parked += step(s.Parked)
	}
	if s.HasExtraColumns != old.HasExtraColumns {
		d.edit().RowsWithExtraColumns += step(s.HasExtraColumns)
	}
	if live := !s.IsBaseline() && !s.Erased; d.table.IsSystem() && live != (existed && !old.Erased) {
		d.edit().Rows += step(live)
	}
}

// step returns the change to a count: 1 for up, and -1 for down.
func step(up bool) int {
	if up {
		return 1
	}
	return -1
}

// fetch is Reader.Fetch, for system tables too.
func (w *work) fetch(t *Table, keys []dbadapter.Key, visit func(i int, row dbadapter.Row) bool) error {
	if len(keys) == 0 {
		return nil
	}
	if !t.IsSystem() {
		return w.Reader.Fetch(t.def, keys, visit)
	}
	more := true
	return w.Get(ledger.Keys(ledger.SystemRows, t.number(), keys), func(i int, value []byte) error {
		more = more && visit(i, value)
		return nil
	})
}

// rows reads the rows under keys, with nil for those that do not exist.
func (w *work) rows(t *Table, keys []dbadapter.Key) ([]dbadapter.Row, error) {
	rows := make([]dbadapter.Row, len(keys))
	var kept arena
	return rows, w.fetch(t, keys, func(i int, row dbadapter.Row) bool {
		rows[i] = kept.keep(row)
		return true
	})
}

// write is Tx.Write, for system tables too.
func (w *work) write(t *Table, e dbadapter.Edit) ([]dbadapter.Refusal, error) {
	if len(e.Erase)+len(e.Rows)+len(e.Reserve) == 0 {
		return nil, nil
	}
	if !t.IsSystem() {
		return w.tx.Write(t.def, e)
	}
	for _, key := range e.Erase {
		w.Put(ledger.Key(ledger.SystemRows, t.number(), key), nil)
	}
	for i, key := range e.Keys {
		w.Put(ledger.Key(ledger.SystemRows, t.number(), key), slices.Clone(e.Rows[i]))
	}
	return nil, nil
}

// ownDot returns the dot that all this work's own writes share, and advances a table's vector to
// it. Only the first call in a work decides whether the dot is that of a piece.
func (w *work) ownDot(t *Table, piece bool) version.Dot {
	if w.dot.Seq == 0 {
		w.dot = w.store.last.Next(piece)
	}
	if d := w.draft(t); !d.advance.Covers(w.dot) {
		d.advance.Add(w.dot)
		w.own.Delta(t.Name()).Advance = []version.Dot{w.dot}
	}
	return w.dot
}

// seal turns the drafts into ledger entries.
func (w *work) seal() error {
	for _, d := range w.drafts {
		for name, p := range d.pages {
			if !p.Dirty {
				continue
			}
			w.Put(ledger.Key(ledger.Pages, d.table.number(), name), p.Encode())
			w.stats.Pages++
			if exists := p.Present != 0; exists != p.Stored {
				d.state.Journal.Pages += step(exists)
			}
		}
		if err := w.sealJournal(d); err != nil {
			return err
		}
		d.sealMissing()
		for origin, seq := range d.advance {
			w.Put(vectorEntry(d.table, version.Dot{Origin: origin, Seq: seq}))
		}
		if len(d.state.InitialCopyTarget) > 0 && d.table.vector.Join(d.advance).CoversAll(d.state.InitialCopyTarget) {
			d.edit().InitialCopyTarget = nil
		}
		// The journal's counts only pace its trimming, so a crash may lose a little of them.
		d.save = d.save || d.table.unsavedWeight+d.weight > w.store.opts.Limits.JournalWeight/64
		if d.save {
			d.state.assertInvariants()
			w.Put(ledger.Prefix(ledger.TableState, d.table.number()), encodeState(d.state))
		}
	}
	return nil
}

// finish makes a sealed work the Store's state, and announces it.
func (w *work) finish() {
	s := w.store
	s.changeCount++
	for _, d := range w.drafts {
		t := d.table
		t.state = d.state
		t.changedAt = s.changeCount
		t.purgeCheckDue = t.purgeCheckDue || d.purgeCheckDue
		for origin, seq := range d.advance {
			t.vector.Add(version.Dot{Origin: origin, Seq: seq})
		}
		s.reviewNotReady(t)
		t.unsavedWeight += d.weight
		if d.save {
			t.unsavedWeight = 0
		}
	}
	if w.dot.Seq != 0 {
		s.last = w.dot
		if !w.dot.IsPiece() {
			s.lastWhole = w.dot
		}
		if s.lastWhole.Seq > math.MaxInt32 {
			s.newOrigin()
		}
	}
	s.stats.add(w.stats)
	// The cuts are copied, because a pointer into the work would keep all its pages in memory for
	// as long as a subscriber keeps the cut.
	relay, own := w.relay, w.own
	switch {
	case w.tx == nil && own.Deltas != nil && !w.lacksRows:
		s.announce(Commit{Cut: &own})
	case own.Deltas != nil:
		s.announce(Commit{Cut: cut.Fold([]*cut.Cut{&relay, &own}), LacksRows: w.lacksRows})
	case relay.Deltas != nil:
		s.announce(Commit{Cut: &relay, LacksRows: w.lacksRows})
	}
	for _, a := range w.applied {
		s.opts.Applied(a.table, a.rows)
	}
}

// stage runs a work that writes only the ledger, and leaves it to the next flush.
func (s *Store) stage(reader dbadapter.Reader, do func(*work) error) error {
	w := s.newWork(reader)
	if err := do(w); err != nil {
		return err
	}
	if err := w.seal(); err != nil {
		return err
	}
	maps.Copy(s.pending, w.Written)
	w.finish()
	return nil
}

// read stages a work on a new snapshot. It does not drain, so a row may be newer than its version.
func (s *Store) read(do func(*work) error) error {
	snapshot, err := s.db.Snapshot(s.ctx)
	if err != nil {
		return err
	}
	defer snapshot.Close()
	return s.stage(snapshot, do)
}

// view is like read, but first drains all that the snapshot shows of the log, so that every row
// matches its version. It fails with dbadapter.ErrBusy if the drain has to go in pieces.
func (s *Store) view(do func(*work) error) error {
	snapshot, err := s.db.Snapshot(s.ctx)
	if err != nil {
		return err
	}
	defer snapshot.Close()
	if err := s.drainer.drain(snapshot); err != nil {
		return err
	}
	if s.InPieces() {
		return dbadapter.ErrBusy
	}
	return s.stage(snapshot, do)
}

// arena keeps copies of many rows in few allocations.
type arena struct{ block []byte }

func (a *arena) keep(row dbadapter.Row) dbadapter.Row {
	if len(row) > cap(a.block)-len(a.block) {
		a.block = make([]byte, 0, max(len(row), min(2*cap(a.block), 256<<10)))
	}
	start := len(a.block)
	a.block = append(a.block, row...)
	return a.block[start:len(a.block):len(a.block)]
}
