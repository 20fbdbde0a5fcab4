package replica

import (
	"fmt"
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/scsp"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/digest"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// comparison finds the rows of one table that vectors cannot account for: those
// of a baseline, or those whose tombstones are purged. Both sides sum the table,
// and descend to the ranges that differ. Within those the offerer's rows go
// through an SCSP instance of their own: summarized in Cache Alignment, and
// solicited by the taker.
type comparison struct {
	group    uint16
	table    *store.Table
	offering bool
	// purged is set in a comparison for a purge, at the taker, which made it.
	forPurge   bool
	purged     version.Vector
	purgeFloor int64 // the latest stamp of the purged tombstones

	// usual is the offerer's layout, and probe hashes this node's rows.
	usual     *cut.Layout
	probe     cut.Probe
	baselines version.Vector // the offerer's

	tree   *digest.Tree
	cursor []byte
	// inParked says that a pass is through the table, and at parkedCursor.
	inParked     bool
	parkedCursor string
	summed       bool
	// digests waits for this side's sums; asked says that the offerer waits for an answer.
	digests *wire.Digests
	asked   bool

	session *scsp.Session
	exchange
}

// compare starts a comparison for this node's transfer.
func (r *Replica) compare(l *Link, t *store.Table, forPurge bool) error {
	rows, err := r.store.Estimate(t)
	if err != nil {
		return err
	}
	// Each end numbers its own, and the low bit keeps the two apart.
	l.comparisons++
	start := &wire.Compare{Group: 2 + 2*(l.comparisons%0x7FFE), Table: t.Name(), Depth: digest.DepthFor(rows)}
	if r.opts.ID > l.peer {
		start.Group++
	}
	if forPurge {
		start.PurgeFloor = max(t.SyncState().PurgeFloor, 1)
	}
	r.stats.Comparisons++
	l.mine = l.newComparison(start, !forPurge)
	l.mine.purged = t.SyncState().Purged
	l.send(start)
	return nil
}

func (l *Link) newComparison(start *wire.Compare, offering bool) *comparison {
	t := l.byName[start.Table]
	c := &comparison{group: start.Group, table: t, offering: offering, forPurge: start.PurgeFloor != 0, purgeFloor: start.PurgeFloor, tree: digest.New(start.Depth)}
	theirs := t.Layout()
	if info := l.infos[start.Table]; info != nil {
		theirs = info.Layout
	}
	c.probe, _ = t.Layout().Probes(theirs, t.Def().Key)
	if c.usual = theirs; offering {
		c.usual = t.Layout()
	}
	return c
}

func (l *Link) comparison(group uint16) *comparison {
	for _, c := range []*comparison{l.mine, l.theirs} {
		if c != nil && c.group == group {
			return c
		}
	}
	return nil
}

func (r *Replica) receiveComparing(l *Link, body wire.Body) error {
	l.grantedAt = r.now
	switch body := body.(type) {
	case *wire.Compare:
		t := l.byName[body.Table]
		if t == nil {
			return fmt.Errorf("the peer compares table %q, which is not shared", body.Table)
		}
		l.theirs = l.newComparison(body, body.PurgeFloor != 0)
	case *wire.Digests:
		if c := l.comparison(body.Group); c != nil && !c.offering {
			c.digests = body
		}
	case *wire.Differ:
		if c := l.comparison(body.Group); c != nil && c.asked {
			c.asked = false
			if err := c.tree.Narrow(body.Bits); err != nil {
				return err
			}
			return r.startExchange(l, c)
		}
	case *wire.Compared:
		if c := l.comparison(body.Group); c != nil {
			l.endComparison(c)
		}
	}
	return nil
}

func (l *Link) endComparison(c *comparison) {
	if c == l.theirs {
		l.theirs = nil
		return
	}
	if l.mine = nil; c.forPurge {
		l.transfer.purgeChecked.Add(c.table.Name(), c.purged.Dots()...)
	}
}

func (c *comparison) receivePacket(now time.Duration, packet []byte) {
	if group, _ := scsp.GroupOf(packet); c != nil && c.session != nil && group == c.group {
		_ = c.session.Receive(now, packet) // the session resends what it misses
	}
}

func (r *Replica) stepComparison(l *Link, c *comparison) error {
	switch {
	case c == nil:
	case !c.summed && c == l.theirs && len(l.queue) > 0:
		// What the peer sent before must be in the sums. Applying it wakes the link again.
	case !c.summed:
		l.serve.schedule(r.now)
		return r.sum(c)
	case c.session != nil:
		return r.stepExchange(l, c)
	case c.offering:
		if !c.asked && !c.tree.Done() {
			c.asked, c.baselines = true, c.table.SyncState().Baselines
			l.send(&wire.Digests{Group: c.group, Sums: c.tree.Sums(), Baselines: c.baselines})
		}
	case c.digests != nil:
		bits, err := c.tree.Compare(c.digests.Sums)
		c.baselines, c.digests = c.digests.Baselines, nil
		if err == nil {
			l.send(&wire.Differ{Group: c.group, Bits: bits})
			err = r.startExchange(l, c)
		}
		if err != nil {
			r.drop(l, err)
		} else if c.tree.Done() && c.session == nil {
			r.finishComparison(l, c)
		}
	}
	return nil
}

func (r *Replica) sum(c *comparison) error {
	if c.offering {
		if err := r.store.RaisePurgeFloor(c.table, c.purgeFloor); err != nil {
			return err
		}
	}
	rows, more, err := r.nextRows(c)
	if err != nil {
		return err
	}
	for _, row := range rows {
		c.tree.Add(row.key, row.hash)
	}
	c.summed = !more
	return nil
}

// nextRows reads a page of what is compared: the table's rows, and then the
// offerer's parked ones if a purged tombstone may have replaced them.
func (r *Replica) nextRows(c *comparison) (page []offered, more bool, err error) {
	if c.inParked {
		parked, next, err := r.store.Parked(c.table, c.parkedCursor)
		if err != nil {
			return nil, false, err
		}
		for _, h := range parked {
			page = append(page, offered{key: h.Key, dot: h.Version.Dot()})
		}
		c.parkedCursor, c.inParked = next, next != ""
		return page, c.inParked, nil
	}
	rows, next, err := r.store.Scan(c.table, c.cursor)
	if err != nil {
		return nil, false, err
	}
	for _, row := range rows {
		if !row.Parked {
			page = append(page, offered{key: row.Key, dot: row.Version.Dot(), hash: c.probe.Hash(row.Row)})
		}
	}
	c.cursor, c.inParked = next, next == nil && c.forPurge && c.offering && c.table.Parked() > 0
	return page, next != nil || c.inParked, nil
}

func (r *Replica) finishComparison(l *Link, c *comparison) {
	l.send(&wire.Compared{Group: c.group})
	l.endComparison(c)
	l.serve.schedule(r.now)
}

// differs reports whether a row lies in a range that differs.
func (c *comparison) differs(key dbadapter.Key) bool {
	_, found := slices.BinarySearch(c.tree.Differing(), c.tree.Leaf(key))
	return found
}
