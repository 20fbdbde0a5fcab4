package replica

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
)

// Pin keeps other nodes' changes out of a table for as long as that holds up
// nothing else. When it must give way, it remembers the rows that they replace.
type Pin struct {
	table  *store.Table
	layout *cut.Layout
	moved  bool
	// before has nil for a row that did not exist. It is nil once too much has changed.
	before map[dbadapter.Key]dbadapter.Row
	bytes  int
}

const (
	// pinBytesMax bounds the old rows that one pin remembers.
	pinBytesMax = 1 << 20
	// pinnedCutsMax bounds the cuts that wait on one link.
	pinnedCutsMax = 1024
)

// Pin pins a table until Unpin.
func (lz *Laziness) Pin(t *store.Table) *Pin {
	p := &Pin{table: t, layout: t.Layout(), before: map[dbadapter.Key]dbadapter.Row{}}
	lz.pins = append(lz.pins, p)
	return p
}

// Unpin lets in what has waited.
func (lz *Laziness) Unpin(p *Pin) {
	lz.pins = slices.DeleteFunc(lz.pins, func(other *Pin) bool { return other == p })
	lz.retryPinned()
	lz.replica.wake(lz.replica.now)
}

// Moved reports whether the pin has had to give way.
func (p *Pin) Moved() bool { return p.moved }

// Lost reports whether Before can no longer tell how a table was.
func (p *Pin) Lost(t *store.Table) bool {
	return p.before == nil || t != p.table || t.Layout().ID != p.layout.ID
}

// Before returns a row as it was pinned, if another node's change has replaced it since.
func (p *Pin) Before(key dbadapter.Key) (row dbadapter.Row, replaced bool) {
	row, replaced = p.before[key]
	return row, replaced
}

func (lz *Laziness) retryPinned() {
	for _, l := range lz.replica.links {
		if len(l.receiver.queue) > 0 {
			l.apply.schedule(lz.replica.now)
		}
	}
}

// pinned reports whether changes to a table from a link may wait.
func (lz *Laziness) pinned(from *Link, table string) bool {
	_, wanted := lz.wanted[table]
	return !wanted && slices.ContainsFunc(lz.pins, func(p *Pin) bool { return !p.moved && p.table.Name() == table }) &&
		!slices.ContainsFunc(lz.feeders(table), func(l *Link) bool { return l != from })
}

// pinnedCuts returns how many cuts at the end of a link's queue are to wait. It
// may reorder the queue: a lazy table has no place in the order of the others.
func (rc *receiver) pinnedCuts() int {
	if len(rc.replica.laziness.pins) == 0 || rc.offer != nil || rc.granted || len(rc.queue) > pinnedCutsMax {
		return 0
	}
	var waiting, others []queued
	bytes, overtaken := 0, false
	for _, q := range rc.queue {
		touches := func(d cut.Delta) bool { return rc.replica.laziness.pinned(rc.link, d.Table) }
		switch {
		case q.Transfer || len(q.Missing) > 0:
			return 0
		case !slices.ContainsFunc(q.Cut.Deltas, touches):
			others, overtaken = append(others, q), len(waiting) > 0
		case slices.ContainsFunc(q.Cut.Deltas, func(d cut.Delta) bool { return !touches(d) }):
			return 0
		default:
			waiting, bytes = append(waiting, q), bytes+q.size.Bytes
		}
	}
	inOrder := func(q queued) bool {
		return slices.ContainsFunc(q.Cut.Deltas, func(d cut.Delta) bool { return !rc.link.isAskedToHold(d.Table) })
	}
	if bytes > rc.replica.opts.Limits.WindowBytes/2 || overtaken && slices.ContainsFunc(waiting, inOrder) {
		return 0
	}
	rc.queue = append(others, waiting...)
	return len(waiting)
}

// savePinnedRows has the pins remember the rows that a cut is about to replace.
func (lz *Laziness) savePinnedRows(c *cut.Cut) error {
	for _, p := range lz.pins {
		for i := range c.Deltas {
			if d := &c.Deltas[i]; d.Table == p.table.Name() && d.Len() > 0 {
				if err := lz.remember(p, d); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (lz *Laziness) remember(p *Pin, d *cut.Delta) error {
	var keys []dbadapter.Key
	for _, s := range d.Sections {
		for i := range s.Records {
			if _, known := p.before[s.Records[i].Key]; !known && dbadapter.Row(s.Records[i].Key).Holds(len(lz.replica.store.Table(d.Table).Def().Key)) {
				keys = append(keys, s.Records[i].Key)
			}
		}
	}
	const entryBytes = 64
	p.moved = true
	if p.Lost(lz.replica.store.Table(d.Table)) || p.bytes+len(keys)*entryBytes > pinBytesMax {
		p.before = nil
		return nil
	}
	rows, err := lz.replica.store.Rows().Lookup(p.table, keys)
	for _, row := range rows {
		p.before[row.Key], p.bytes = slices.Clone(row.Row), p.bytes+entryBytes+len(row.Key)+len(row.Row)
	}
	if p.bytes > pinBytesMax {
		p.before = nil
	}
	return err
}
