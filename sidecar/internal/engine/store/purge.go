package store

import (
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// This file drops tombstones that are no longer needed, so that deleted rows do not fill the
// ledger. purgedkeys.go keeps what must still be known of them.

// Purge drops tombstones from a few pages of a table: those that stable covers,
// and those stamped before horizon. next is empty at the end of the table.
//
// stable must be covered by every member, and this node must have all that each
// of them had when it said so: then no older write is still on its way here.
func (pg Purges) Purge(t *Table, stable version.Vector, horizon int64, cursor string) (next string, err error) {
	start := ledger.Prefix(ledger.Pages, t.number())
	// A tombstone that is stamped in the future is kept. Purging it would raise the floor, and
	// with it the stamp of every later write to the table.
	now := pg.store.opts.Now().UnixMicro()
	err = pg.store.read(func(w *work) error {
		entries, after, err := w.Scan(max(start, cursor), ledger.PrefixEnd(start), pg.store.opts.Limits.Piece.Rows)
		if err != nil {
			return err
		}
		if after != ledger.PrefixEnd(start) {
			next = after
		}
		d := w.draft(t)
		purged := d.state.Purged.Join(nil)
		var keys purgedKeys
		for _, e := range entries {
			p := &ledger.Page{Name: e.Key[ledger.PrefixBytes:]}
			if err := p.Decode(e.Value); err != nil {
				return damaged(t, err)
			}
			d.pages[p.Name] = p
			for index, old := range p.All {
				purgeable := old.Erased && old.Stamp < now && t.vector.Covers(old.Dot())
				if purgeable && (stable.Covers(old.Dot()) || old.Stamp < horizon) {
					purged.Add(old.Dot())
					keys = append(keys, purgedKey{purgedKeyHash(p.KeyAt(index)), old.Stamp})
					d.set(ledger.Place{Page: p, Index: index}, ledger.Slot{})
					d.edit().Purged = purged
					d.state.PurgeFloor = max(d.state.PurgeFloor, old.Stamp)
					w.stats.Purged++
				}
			}
		}
		return w.listPurgedKeys(t, keys)
	})
	return next, err
}

// TakePurgeCheckDue reports whether a row has arrived, since the last call, that is old enough for
// a purged tombstone to beat it.
func (t *Table) TakePurgeCheckDue() (due bool) {
	due, t.purgeCheckDue = t.purgeCheckDue, false
	return due && t.state.PurgeFloor > 0
}

// RaiseFloor makes later writes beat the tombstones that a peer has purged. It drains
// first, because a write that is already in the log may be older than one of them.
func (pg Purges) RaiseFloor(t *Table, floor int64) error {
	if floor <= t.state.PurgeFloor {
		return nil
	}
	return pg.store.view(func(w *work) error {
		w.draft(t).edit().PurgeFloor = floor
		return nil
	})
}

// ForgetPurgeCheck makes an interrupted transfer check the table for purged rows again when it
// resumes.
func (pg Purges) ForgetPurgeCheck(t *Table) {
	if at := t.state.Resume; at != nil && len(at.PurgeChecked) > 0 {
		unchecked := *at
		unchecked.PurgeChecked = nil
		pg.store.saveTable(t, func(state *tableState) { state.Resume = &unchecked })
	}
}
