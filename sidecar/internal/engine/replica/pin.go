package replica

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
)

// Pin lets a reader see a table as it was, by delaying other nodes' changes to it. The changes wait
// only while that delays nothing else. Once they must be applied, the pin remembers the rows that they
// replace.
type Pin struct {
	table  *store.Table
	layout *cut.Layout
	moved  bool
	// before has the replaced rows, with nil for a row that did not exist. The map itself becomes nil when
	// too much has changed to remember.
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

// Unpin ends a pin, so that the changes which waited for it are applied.
func (lz *Laziness) Unpin(p *Pin) {
	lz.pins = slices.DeleteFunc(lz.pins, func(other *Pin) bool { return other == p })
	lz.retryPinned()
	lz.replica.wake(lz.replica.now)
}

// Moved reports whether changes have been applied to the table in spite of the pin.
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

// retryPinned has each link look again at the cuts in its queue, which may no longer have to wait.
func (lz *Laziness) retryPinned() {
	for _, l := range lz.replica.links {
		if len(l.receiver.queue) > 0 {
			l.apply.schedule(lz.replica.now)
		}
	}
}

// pinned reports whether changes to a table that come over a link may wait. They may not if a reader
// wants them, or if this node must pass them on to another neighbour.
func (lz *Laziness) pinned(from *Link, table string) bool {
	_, wanted := lz.wanted[table]
	hasPin := func(p *Pin) bool { return !p.moved && p.table.Name() == table }
	isOther := func(l *Link) bool { return l != from }
	return !wanted && slices.ContainsFunc(lz.pins, hasPin) && !slices.ContainsFunc(lz.feeders(table), isOther)
}

// pinnedCuts moves the cuts that may wait for a pin to the end of the link's queue, and returns their
// number. Other cuts may overtake only those of lazy tables, because a lazy table is not kept in
// causal order with the others anyway.
func (rc *receiver) pinnedCuts() int {
	r := rc.replica
	if len(r.laziness.pins) == 0 || rc.offer != nil || rc.granted || len(rc.queue) > pinnedCutsMax {
		return 0
	}
	var waiting, others []queued
	bytes, overtaken := 0, false
	for _, q := range rc.queue {
		touches := func(d cut.Delta) bool { return r.laziness.pinned(rc.link, d.Table) }
		switch {
		case q.Transfer || len(q.Missing) > 0:
			return 0
		case !slices.ContainsFunc(q.Cut.Deltas, touches):
			others = append(others, q)
			overtaken = len(waiting) > 0
		case slices.ContainsFunc(q.Cut.Deltas, func(d cut.Delta) bool { return !touches(d) }):
			return 0
		default:
			waiting, bytes = append(waiting, q), bytes+q.size.Bytes
		}
	}
	inOrder := func(q queued) bool {
		return slices.ContainsFunc(q.Cut.Deltas, func(d cut.Delta) bool { return !rc.link.isAskedToHold(d.Table) })
	}
	if bytes > r.opts.Limits.WindowBytes/2 || overtaken && slices.ContainsFunc(waiting, inOrder) {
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

// remember reads into the pin the rows that a delta is about to replace for the first time.
func (lz *Laziness) remember(p *Pin, d *cut.Delta) error {
	r := lz.replica
	var keys []dbadapter.Key
	for _, s := range d.Sections {
		for i := range s.Records {
			if _, known := p.before[s.Records[i].Key]; !known && dbadapter.Row(s.Records[i].Key).Holds(len(r.store.Table(d.Table).Def().Key)) {
				keys = append(keys, s.Records[i].Key)
			}
		}
	}
	const entryBytes = 64
	p.moved = true
	if p.Lost(r.store.Table(d.Table)) || p.bytes+len(keys)*entryBytes > pinBytesMax {
		p.before = nil
		return nil
	}
	rows, err := r.store.Rows().Lookup(p.table, keys)
	for _, row := range rows {
		p.before[row.Key] = slices.Clone(row.Row)
		p.bytes += entryBytes + len(row.Key) + len(row.Row)
	}
	if p.bytes > pinBytesMax {
		p.before = nil
	}
	return err
}
