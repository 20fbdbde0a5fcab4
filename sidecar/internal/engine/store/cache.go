package store

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// This file keeps partial tables, which are caches of the cluster's rows, and turns a full copy
// into one and back.
//
// No link carries a partial table, and its vector describes none of the rows that it has fetched.
// Its own writes wait in an outbox (outbox.go) until a full copy has adopted them. So no other
// node learns a cache's dots, and a row that is not in the outbox may be forgotten at any time.

// fetchedBaseline is the version that a cache gives to a fetched baseline row. The real one is
// zero, which the ledger would take for an empty slot. Every vector covers it.
var fetchedBaseline = version.Version{Origin: 1}

// Partial reports whether the table has only some of the cluster's rows.
func (t *Table) Partial() bool { return t.state.Partial }

// Demoting reports whether a partial table still has rows of the full copy that it was.
func (t *Table) Demoting() bool { return t.state.Demoting }

// ErrCaptureGap puts off work on a table until writes that went unlogged have been found.
var ErrCaptureGap = errors.New("the table's triggers were lost, and it is being recovered")

var errNotPartial = errors.New("the table is no longer a cache here")

// checkCache returns an error unless the table can be used as a cache now.
func (t *Table) checkCache() error {
	switch {
	case !t.state.Partial:
		return errNotPartial
	case t.state.InCaptureGap:
		return ErrCaptureGap
	}
	return nil
}

// Read reads one key of a partial table. unsent says that no full copy is known to have it.
func (ca Caches) Read(t *Table, key dbadapter.Key) (row dbadapter.Row, unsent bool, err error) {
	err = ca.store.view(func(w *work) error {
		keys := []dbadapter.Key{key}
		bases, err := w.outboxBases(t, keys)
		if err != nil {
			return err
		}
		_, unsent = bases[key]
		rows, err := w.rows(t, keys)
		row = rows[0]
		return err
	})
	return row, unsent, err
}

// Fetched is the version that a cached row has at the full copies.
func (r Row) Fetched() version.Version {
	if r.Version == fetchedBaseline {
		return version.Version{}
	}
	return r.Version
}

// Fill stores rows of a full copy's in a partial table, and forgets those under
// evict. Neither is a write, and neither touches a row that is unsent. A row that
// does not fit the table is left out.
func (ca Caches) Fill(t *Table, rows []VersionedRow, evict []dbadapter.Key) error {
	if err := t.checkCache(); err != nil || len(rows)+len(evict) == 0 {
		return err
	}
	keys := slices.Clone(evict)
	for _, r := range rows {
		keys = append(keys, r.Key)
	}
	return ca.store.transact(func() contention { return contention{t: keys} }, func(w *work) error {
		// The old rows go first, so that none outlives a newer one that is refused.
		unsent, err := w.evict(t, keys)
		for i := 0; i < len(rows) && err == nil; i++ {
			if _, inOutbox := unsent[rows[i].Key]; !inOutbox {
				err = w.cache(t, rows[i])
			}
		}
		return err
	})
}

// evict removes rows and their versions from a partial table. It leaves the rows that are in the
// outbox, and returns the base of each of those.
func (w *work) evict(t *Table, keys []dbadapter.Key) (unsent map[dbadapter.Key]version.Version, err error) {
	unsent, err = w.outboxBases(t, keys)
	if err != nil {
		return nil, err
	}
	keys = slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(keys))), func(key dbadapter.Key) bool {
		_, inOutbox := unsent[key]
		return inOutbox || key == "" // a row with NULL in its key is local
	})
	places, err := w.locate(t, keys)
	if err != nil {
		return nil, err
	}
	for i, key := range keys {
		old, _ := places[i].Get()
		for kind, present := range map[byte]bool{ledger.Parked: old.Parked, ledger.ExtraColumns: old.HasExtraColumns, ledger.ColumnVersions: t.policy.ColumnVersions} {
			if present {
				w.Put(ledger.Key(kind, t.number(), key), nil)
			}
		}
		w.draft(t).set(places[i], ledger.Slot{})
	}
	_, err = w.write(t, dbadapter.Edit{Erase: keys})
	return unsent, err
}

// cache stores a fetched row under a key that has none. A cached row that has one of its unique
// values must be out of date, and is evicted. If the table still refuses the row, it is left out.
func (w *work) cache(t *Table, r VersionedRow) error {
	in, keys := t.columnMap(r.Layout), []dbadapter.Key{r.Key}
	converted, problem := in.convert(&r.Record)
	if problem != nil || !in.keyed() {
		return nil
	}
	edit := dbadapter.Edit{Columns: in.columns, Keys: keys, Rows: []dbadapter.Row{converted}, Fresh: true}
	refusals, err := w.write(t, edit)
	if err == nil && len(refusals) > 0 && len(refusals[0].Holders) > 0 {
		if _, err = w.evict(t, refusals[0].Holders); err == nil {
			refusals, err = w.write(t, edit)
		}
	}
	if err != nil || len(refusals) > 0 {
		return err
	}
	stored, err := w.rows(t, keys)
	if err != nil {
		return err
	}
	places, err := w.locate(t, keys)
	if err != nil {
		return err
	}
	next := ledger.Slot{Version: r.Version, Marks: ledger.Marks{Shape: t.state.Shape}, Hash: rowHash(stored[0])}
	if next.IsBaseline() {
		next.Version = fetchedBaseline
	}
	next.HasExtraColumns = in.extra != nil && w.keepExtraColumns(t, in, &r.Record)
	if next.HasExtraColumns {
		w.draft(t).edit().RowsWithExtraColumns++
	}
	// draft.set would add the page to the journal, which is only for versions that the vector will
	// cover.
	places[0].Page.Set(places[0].Index, next)
	return nil
}

// Admit gives a full copy's row as this node would store it, or why it must not be shown.
func (ca Caches) Admit(t *Table, r VersionedRow) (VersionedRow, error) {
	in := t.columnMap(r.Layout)
	var err error
	if r.Layout.ID == oversizeLayout.ID {
		err = errOversizeThere
	} else if ca.store.opts.Validate != nil {
		err = ca.store.opts.Validate(t, r)
	}
	if err != nil {
		return r, fmt.Errorf("the row cannot be stored in table %q here: %w", t.def.Name, err)
	}
	if converted, err := in.convert(&r.Record); err == nil && in.complete() {
		r.Layout, r.Row = t.layout, converted
	}
	return r, nil
}

// Demote makes a full copy partial. kept is what other full copies have on disk, and rows with
// later versions go to the outbox. Call MarkOwnWrites before asking the other copies, and EvictAll
// afterwards.
func (ca Caches) Demote(t *Table, kept version.Vector) error {
	switch {
	case t.state.InCaptureGap:
		return ErrCaptureGap
	case !kept.CoversAll(t.vector.Baselines()):
		return errors.New("the other copies lack rows that predate rowcast")
	}
	err := ca.store.view(func(w *work) error {
		if len(t.state.Oversize) > 0 {
			return errors.New("it has rows that are too large to send")
		}
		d := w.draft(t)
		unsent := false
		for walk := (pageWalk{table: t, have: kept}); !walk.done; {
			entries, err := walk.next(w)
			if err != nil {
				return err
			}
			for _, e := range entries {
				w.putOutboxEntry(t, e.key, version.Version{})
				unsent = true
			}
		}
		for _, dot := range t.vector.Dots() {
			key, _ := vectorEntry(t, dot)
			w.Put(key, nil)
		}
		state := d.edit()
		state.noteForwarded(kept, ca.store.last.Origin)
		state.Partial, state.Demoting, state.Unsent = true, true, unsent
		state.arrivalState = arrivalState{}
		state.Baselines, state.Purged, state.HasDeferredRows = nil, nil, false
		return nil
	})
	if err == nil {
		t.vector = nil
		delete(ca.store.deliveries.delivered, t)
		ca.store.reviewNotReady(t)
		// A dot covers all earlier dots of its origin. If this origin wrote to the table again,
		// the vector would seem to cover the earlier writes, whose rows are about to be evicted.
		ca.store.newOrigin()
	}
	return err
}

// EvictCursor is how far EvictAll has come. The zero value is the start.
type EvictCursor struct {
	rows     []byte
	rowsDone bool
	pages    string
	Done     bool
}

// EvictAll forgets one piece of all that a partial table has, but for what is in the outbox. It
// goes through the rows first, and then through the versions that have no row.
func (ca Caches) EvictAll(t *Table, at EvictCursor) (next EvictCursor, err error) {
	var keys []dbadapter.Key
	next = at
	err = ca.store.read(func(w *work) (err error) {
		var entries []entry
		if at.rowsDone {
			keys, next.pages, err = w.slotKeys(t, at.pages)
			next.Done = next.pages == ""
			return err
		}
		entries, next.rows, err = w.scanRows(t, at.rows)
		keys = keysWhere(entries, func(*entry) bool { return true })
		next.rowsDone = next.rows == nil
		return err
	})
	if err == nil {
		err = ca.Fill(t, nil, keys)
	}
	if err != nil {
		return at, err
	}
	if next.Done && t.state.Demoting {
		ca.store.saveTable(t, func(state *tableState) { state.Demoting = false })
	}
	return next, nil
}

// slotKeys lists the keys in a few pages. next is empty at the end of the table.
func (w *work) slotKeys(t *Table, cursor string) (keys []dbadapter.Key, next string, err error) {
	start := ledger.Prefix(ledger.Pages, t.number())
	pages, after, err := w.Scan(max(start, cursor), ledger.PrefixEnd(start), max(w.store.opts.Limits.Piece.Rows>>ledger.PageBits, 1))
	if after != ledger.PrefixEnd(start) {
		next = after
	}
	for _, e := range pages {
		p := ledger.Page{Name: e.Key[ledger.PrefixBytes:]}
		if err := p.Decode(e.Value); err != nil {
			return nil, "", damaged(t, err)
		}
		for index := range p.All {
			keys = append(keys, p.KeyAt(index))
		}
	}
	return keys, next, err
}

// Promote makes a partial table a full copy, which is incomplete until its vector covers target.
// EvictAll must have ended, with no Fill or Delivered since. What is in the outbox then replicates
// like any write.
func (ca Caches) Promote(t *Table, target version.Vector) error {
	if err := t.checkCache(); err != nil {
		return err
	}
	return ca.store.view(func(w *work) error {
		var unsent []dbadapter.Key
		err := w.eachOutboxEntry(t, func(key dbadapter.Key, _ version.Version) bool {
			w.Put(ledger.Key(ledger.Outbox, t.number(), key), nil)
			unsent = append(unsent, key)
			return true
		})
		if err != nil {
			return err
		}
		state := w.draft(t).edit()
		state.Partial, state.Demoting = false, false
		state.InitialCopyTarget = target.Join(nil)
		// The rows that Demote put in the outbox have dots from before it emptied the vector. They
		// get new versions, which the vector covers.
		entries, err := w.entries(t, unsent)
		if err != nil {
			return err
		}
		return w.reissue(t, keysWhere(entries, func(e *entry) bool { return !t.vector.Covers(e.Dot()) }))
	})
}
