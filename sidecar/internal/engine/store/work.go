package store

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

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
	// journal has, for the journal, the pages that got a version from each origin.
	journal       map[version.Origin]*journalEntry
	advance       version.Vector
	weight        int
	purgeCheckDue bool // see Table.TakePurgeCheckDue

	purgedKeys purgedKeys // nil until it is read
}

func (s *Store) newWork(reader dbadapter.Reader) *work {
	return &work{store: s, View: ledger.View{Reader: reader, Pending: s.pending, Written: ledger.Overlay{}}}
}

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
			if p = d.pages[string(name)]; p == nil {
				p = &ledger.Page{Name: string(name)}
				d.pages[p.Name] = p
				unread, ledgerKeys = append(unread, p), append(ledgerKeys, ledger.Key(ledger.Pages, t.number(), p.Name))
			}
		}
		places[i].Page = p
	}
	return places, w.Get(ledgerKeys, func(i int, value []byte) error { return damaged(t, unread[i].Decode(value)) })
}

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

// ownDot is the dot of this work's own writes to a table.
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
		if d.save = d.save || d.table.unsavedWeight+d.weight > w.store.opts.Limits.JournalWeight/64; d.save {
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
		t.state, t.changedAt, t.purgeCheckDue = d.state, s.changeCount, t.purgeCheckDue || d.purgeCheckDue
		for origin, seq := range d.advance {
			t.vector.Add(version.Dot{Origin: origin, Seq: seq})
		}
		s.reviewNotReady(t)
		if t.unsavedWeight += d.weight; d.save {
			t.unsavedWeight = 0
		}
	}
	if w.dot.Seq != 0 {
		if s.last = w.dot; !w.dot.IsPiece() {
			s.lastWhole = w.dot
		}
		if s.lastWhole.Seq > math.MaxInt32 {
			s.newOrigin()
		}
	}
	s.stats.add(w.stats)
	// Copies, so that what is announced does not keep the work's pages alive.
	relay, own := w.relay, w.own
	switch {
	case w.tx == nil && own.Deltas != nil && !w.lacksRows:
		s.OnCommit(Commit{Cut: &own})
	case own.Deltas != nil:
		s.OnCommit(Commit{Cut: cut.Fold([]*cut.Cut{&relay, &own}), LacksRows: w.lacksRows})
	case relay.Deltas != nil:
		s.OnCommit(Commit{Cut: &relay, LacksRows: w.lacksRows})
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

// read stages a work on a snapshot of its own.
func (s *Store) read(do func(*work) error) error {
	snapshot, err := s.db.Snapshot(s.ctx)
	if err != nil {
		return err
	}
	defer snapshot.Close()
	return s.stage(snapshot, do)
}

// view is read on a snapshot in which every row is at its version, since all
// that the snapshot shows of the log has been drained.
func (s *Store) view(do func(*work) error) error {
	snapshot, err := s.db.Snapshot(s.ctx)
	if err != nil {
		return err
	}
	defer snapshot.Close()
	if err := s.drain(snapshot); err != nil {
		return err
	}
	if s.InPieces() {
		return dbadapter.ErrBusy
	}
	return s.stage(snapshot, do)
}

// Unflushed counts the ledger entries that wait for Flush.
func (s *Store) Unflushed() int {
	if s.unflushed {
		return max(len(s.pending), 1)
	}
	return len(s.pending)
}

// Unsynced reports whether a power failure could undo a commit.
func (s *Store) Unsynced() bool { return s.unsynced }

// Flush stores what drains have found, and takes their entries out of the log.
func (s *Store) Flush(d dbadapter.Durability) error {
	if s.Unflushed() == 0 && !(s.unsynced && d == dbadapter.Durable) {
		return nil
	}
	tx, err := s.db.Begin(s.ctx, d)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	w := s.newWork(tx)
	if d == dbadapter.Durable {
		// A transaction that changes nothing would not wait for the disk.
		w.Put(ledger.Prefix(ledger.Sync, 0), version.AppendDot(nil, version.Dot{Origin: version.Origin(s.opts.Random())}))
	}
	return s.commit(tx, w, d)
}

func (s *Store) commit(tx dbadapter.Tx, w *work, d dbadapter.Durability) error {
	if entries := w.Unflushed(); len(entries) > 0 {
		if err := tx.Put(entries); err != nil {
			return err
		}
	}
	if s.unflushed {
		if err := tx.Forget(s.mark); err != nil {
			return err
		}
	}
	if err := tx.Commit(); err != nil {
		return err
	}
	s.pending, s.unflushed, s.unsynced = ledger.Overlay{}, false, d == dbadapter.Lazy
	return nil
}

// contention is the rows that the application wrote while a transaction did.
type contention map[*Table][]dbadapter.Key

// errRaced is dbadapter.ErrBusy to callers.
var errRaced = fmt.Errorf("the application wrote the same rows: %w", dbadapter.ErrBusy)

// transact runs a work that writes the user's tables. It must not overwrite a
// write that has not been drained, so it looks at the log once it holds its
// locks. If it finds one, it starts again: locks those rows first, and drains.
// The last try locks all the rows in wanted.
func (s *Store) transact(wanted func() contention, do func(*work) error) error {
	if s.InPieces() {
		return dbadapter.ErrBusy
	}
	var locks contention
	for try := 1; ; try++ {
		raced, err := s.attempt(locks, do)
		if !errors.Is(err, dbadapter.ErrBusy) || raced == nil || try == 3 {
			return err
		}
		s.stats.Retries++
		if locks = raced; try == 2 || len(raced) == 0 {
			locks = wanted()
			for t, keys := range raced {
				locks[t] = append(locks[t], keys...)
			}
		}
	}
}

// attempt returns a non-nil contention if another try could do better.
func (s *Store) attempt(locks contention, do func(*work) error) (contention, error) {
	tx, err := s.db.Begin(s.ctx, dbadapter.Lazy)
	if err != nil {
		return nil, err
	}
	defer tx.Rollback()
	if locks != nil {
		if err := s.lockAndDrain(tx, locks); err != nil {
			return nil, err
		}
	}
	w := s.newWork(tx)
	w.tx = tx
	if err := do(w); err != nil {
		return contention{}, err
	}
	if raced, err := w.raced(); err != nil {
		return raced, err
	}
	if err := w.seal(); err != nil {
		return nil, err
	}
	if err := s.commit(tx, w, dbadapter.Lazy); err != nil {
		return nil, err
	}
	w.finish()
	return nil, nil
}

func (s *Store) lockAndDrain(tx dbadapter.Tx, locks contention) error {
	for _, t := range s.tables {
		if keys := locks[t]; len(keys) > 0 && !t.IsSystem() {
			if err := tx.Lock(t.def, keys); err != nil {
				return err
			}
		}
	}
	return s.view(func(*work) error { return nil })
}

// raced fails if the log has an undrained write to a row that w has touched.
func (w *work) raced() (contention, error) {
	log, err := w.tx.Changes(w.store.mark, w.store.opts.Limits.Whole.Rows)
	if err != nil {
		return nil, err
	}
	raced := contention{}
	var name []byte
	var d *draft
	for _, c := range log.Changes {
		t := w.store.known[c.Table]
		if t == nil || t.def == nil {
			continue
		}
		if d == nil || d.table != t {
			d = w.draft(t)
		}
		var index uint
		name, index = ledger.Locate(name[:0], c.Key)
		if p := d.pages[string(name)]; p != nil && p.Touched&(1<<index) != 0 {
			raced[t] = append(raced[t], c.Key)
		}
	}
	if len(raced) > 0 || log.More {
		return raced, errRaced
	}
	return nil, nil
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
