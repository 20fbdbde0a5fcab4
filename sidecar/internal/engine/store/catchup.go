package store

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// This file finds the versions that a peer lacks, and makes one cut of them if they are few
// enough. Otherwise a sweep sends them in pieces (sweep.go).

// pageWalk goes through the pages that may have versions which a peer lacks. It visits those that
// the journal lists, or all of them if the journal cannot tell.
type pageWalk struct {
	table *Table
	have  version.Vector

	started, done bool
	cursor        string // the least ledger key not visited
	byJournal     bool
	listed        []string
}

// next returns the entries in the next few pages whose versions the peer lacks, without their
// rows.
func (p *pageWalk) next(w *work) (missed []entry, err error) {
	start := ledger.Prefix(ledger.Pages, p.table.number())
	count := max(w.store.opts.Limits.Piece.Rows>>ledger.PageBits, 1)
	if !p.started {
		p.listed, p.byJournal, err = w.listedPages(p.table, p.have)
		if err != nil {
			return nil, err
		}
		from, _ := slices.BinarySearch(p.listed, p.cursor)
		p.started = true
		p.listed = p.listed[from:]
	}
	var pages []dbadapter.Entry
	if p.byJournal {
		keys := p.listed[:min(count, len(p.listed))]
		err = w.Get(keys, func(i int, value []byte) error {
			pages = append(pages, dbadapter.Entry{Key: keys[i], Value: slices.Clone(value)})
			return nil
		})
		ledger.SortEntries(pages)
		p.listed, p.cursor = p.listed[len(keys):], ledger.PrefixEnd(start)
		if len(p.listed) > 0 {
			p.cursor = p.listed[0]
		}
	} else {
		pages, p.cursor, err = w.Scan(max(start, p.cursor), ledger.PrefixEnd(start), count)
	}
	if err != nil {
		return nil, err
	}
	p.done = p.cursor == ledger.PrefixEnd(start)
	for _, e := range pages {
		page := ledger.Page{Name: e.Key[ledger.PrefixBytes:]}
		if err := page.Decode(e.Value); err != nil {
			return nil, damaged(p.table, err)
		}
		for index, s := range page.All {
			if !p.have.Covers(s.Dot()) {
				missed = append(missed, entry{key: page.KeyAt(index), Slot: s})
			}
		}
	}
	return missed, nil
}

// readRows reads the rows of entries, up to limit.Bytes, and parts them into those
// that it reached and the rest.
func (w *work) readRows(t *Table, entries []entry, size *cut.Size, limit cut.Size) (filled, rest []entry, err error) {
	inTable := func(e *entry) bool { return !e.Erased && !e.Parked }
	count, keptBytes, err := w.keptRowsWithin(t, entries, limit.Bytes-size.Bytes)
	if err != nil {
		return nil, nil, err
	}
	entries, later := entries[:count], entries[count:]
	rows, complete, err := w.rowsUpTo(t, keysWhere(entries, inTable), size, limit)
	if err != nil {
		return nil, nil, err
	}
	size.Bytes += keptBytes
	filled = entries[:0]
	for _, e := range entries {
		if inTable(&e) {
			e.row, rows = rows[0], rows[1:]
			if e.row == nil && !complete {
				rest = append(rest, e)
				continue
			}
		}
		filled = append(filled, e)
	}
	return filled, append(rest, later...), nil
}

// CatchUpCut makes one whole cut of all that a peer lacks of tables, given what it has. It returns
// nil if that is too much. The peer must have been sent the baselines' rows, and must have no row
// whose tombstone is purged here.
func (tr Transfers) CatchUpCut(tables []*Table, have version.Frontier) (c *cut.Cut, err error) {
	err = tr.store.view(func(w *work) error {
		missed := make([][]entry, len(tables))
		rows := 0
		for i, t := range tables {
			lacking := t.vector.Beyond(have[t.Name()])
			for walk := (pageWalk{table: t, have: have[t.Name()], done: lacking == nil}); !walk.done; {
				entries, err := walk.next(w)
				rows += len(entries)
				if err != nil || rows > tr.store.opts.Limits.Whole.Rows {
					return err
				}
				missed[i] = append(missed[i], entries...)
			}
		}
		c, err = w.wholeCut(tables, have, missed)
		return err
	})
	return c, err
}

// wholeCut reads the rows of the missed entries into one cut. It returns nil if they exceed
// Limits.Whole.
func (w *work) wholeCut(tables []*Table, have version.Frontier, missed [][]entry) (*cut.Cut, error) {
	c, limits := &cut.Cut{}, w.store.opts.Limits
	var size cut.Size
	for i, t := range tables {
		delta := cut.Delta{Table: t.Name(), Advance: t.vector.Beyond(have[t.Name()])}
		for entries := range slices.Chunk(missed[i], limits.Chunk) {
			filled, rest, err := w.readRows(t, entries, &size, limits.Whole)
			if err != nil || rest != nil {
				return nil, err
			}
			if err := w.export(t, filled, &delta); err != nil {
				return nil, err
			}
			if err := w.eraseDisplaced(t, filled); err != nil {
				return nil, err
			}
		}
		if delta.Advance != nil {
			c.Deltas = append(c.Deltas, delta)
		}
	}
	return c, nil
}

// eraseDisplaced gives a tombstone to rows that SQLite's INSERT OR REPLACE removed without firing
// a trigger.
//
// A peer normally erases such a row itself, when the replacing row arrives with the same unique
// value. But suppose that row 1 changed its email from a to b, and row 2 then replaced it by
// taking b. A peer that missed both writes still has row 1 with a, sees no clash, and would keep
// it.
func (w *work) eraseDisplaced(t *Table, entries []entry) error {
	if t.def.Engine != dbadapter.SQLite || t.state.InCaptureGap || !slices.ContainsFunc(t.def.Indexes, func(i dbadapter.Index) bool { return i.Unique }) {
		return nil
	}
	return w.reissue(t, keysWhere(entries, func(e *entry) bool { return e.row == nil && !e.Erased && !e.Parked }))
}
