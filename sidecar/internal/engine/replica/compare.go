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

// comparer runs a link's comparisons, of which each end may start one at a time.
type comparer struct {
	replica *Replica
	link    *Link

	// mine is the comparison that this node's transfer started, and theirs the peer's.
	mine, theirs *comparison
	started      uint16 // how many this node has started
}

// comparison finds the rows of one table that vectors cannot account for: those
// of a baseline, or those whose tombstones are purged. Both sides sum the table,
// and descend to the ranges that differ. Within those the offerer's rows go
// through an SCSP instance of their own: summarized in Cache Alignment, and
// solicited by the taker.
type comparison struct {
	replica  *Replica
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
	// inParked says that a pass is through the table, and at parkedRetrier.
	inParked     bool
	parkedCursor string
	summed       bool
	// digests waits for this side's sums; asked says that the offerer waits for an answer.
	digests *wire.Digests
	asked   bool

	session *scsp.Session
	exchange
}

// start starts a comparison for this node's transfer.
func (cm *comparer) start(t *store.Table, forPurge bool) error {
	rows, err := cm.replica.store.Rows().Estimate(t)
	if err != nil {
		return err
	}
	// Each end numbers its own, and the low bit keeps the two apart.
	cm.started++
	start := &wire.Compare{Group: 2 + 2*(cm.started%0x7FFE), Table: t.Name(), Depth: digest.DepthFor(rows)}
	if cm.replica.opts.ID > cm.link.peer {
		start.Group++
	}
	if forPurge {
		start.PurgeFloor = max(t.SyncState().PurgeFloor, 1)
	}
	cm.replica.stats.Comparisons++
	cm.mine = cm.newComparison(start, !forPurge)
	cm.mine.purged = t.SyncState().Purged
	cm.link.send(start)
	return nil
}

func (cm *comparer) newComparison(start *wire.Compare, offering bool) *comparison {
	t := cm.link.byName[start.Table]
	c := &comparison{replica: cm.replica, group: start.Group, table: t, offering: offering, forPurge: start.PurgeFloor != 0, purgeFloor: start.PurgeFloor, tree: digest.New(start.Depth)}
	theirs := t.Layout()
	if info := cm.link.infos[start.Table]; info != nil {
		theirs = info.Layout
	}
	c.probe, _ = t.Layout().Probes(theirs, t.Def().Key)
	c.usual = theirs
	if offering {
		c.usual = t.Layout()
	}
	return c
}

func (cm *comparer) byGroup(group uint16) *comparison {
	for _, c := range []*comparison{cm.mine, cm.theirs} {
		if c != nil && c.group == group {
			return c
		}
	}
	return nil
}

func (cm *comparer) receive(body wire.Body) error {
	cm.link.receiver.grantedAt = cm.replica.now
	switch body := body.(type) {
	case *wire.Compare:
		t := cm.link.byName[body.Table]
		if t == nil {
			return fmt.Errorf("the peer compares table %q, which is not shared", body.Table)
		}
		cm.theirs = cm.newComparison(body, body.PurgeFloor != 0)
	case *wire.Digests:
		if c := cm.byGroup(body.Group); c != nil && !c.offering {
			c.digests = body
		}
	case *wire.Differ:
		if c := cm.byGroup(body.Group); c != nil && c.asked {
			c.asked = false
			if err := c.tree.Narrow(body.Bits); err != nil {
				return err
			}
			return cm.startExchange(c)
		}
	case *wire.Compared:
		if c := cm.byGroup(body.Group); c != nil {
			cm.end(c)
		}
	}
	return nil
}

func (cm *comparer) end(c *comparison) {
	if c == cm.theirs {
		cm.theirs = nil
		return
	}
	cm.mine = nil
	if c.forPurge {
		cm.link.sender.transfer.purgeChecked.Add(c.table.Name(), c.purged.Dots()...)
	}
}

func (c *comparison) receivePacket(now time.Duration, packet []byte) {
	if group, _ := scsp.GroupOf(packet); c != nil && c.session != nil && group == c.group {
		_ = c.session.Receive(now, packet) // the session resends what it misses
	}
}

func (cm *comparer) step(c *comparison) error {
	switch {
	case c == nil:
	case !c.summed && c == cm.theirs && len(cm.link.receiver.queue) > 0:
		// What the peer sent before must be in the sums. Applying it wakes the link again.
	case !c.summed:
		cm.link.serve.schedule(cm.replica.now)
		return c.sum()
	case c.session != nil:
		return cm.stepExchange(c)
	case c.offering:
		if !c.asked && !c.tree.Done() {
			c.asked, c.baselines = true, c.table.SyncState().Baselines
			cm.link.send(&wire.Digests{Group: c.group, Sums: c.tree.Sums(), Baselines: c.baselines})
		}
	case c.digests != nil:
		bits, err := c.tree.Compare(c.digests.Sums)
		c.baselines, c.digests = c.digests.Baselines, nil
		if err == nil {
			cm.link.send(&wire.Differ{Group: c.group, Bits: bits})
			err = cm.startExchange(c)
		}
		if err != nil {
			cm.link.drop(err)
		} else if c.tree.Done() && c.session == nil {
			cm.finish(c)
		}
	}
	return nil
}

func (c *comparison) sum() error {
	if c.offering {
		if err := c.replica.store.Purges().RaiseFloor(c.table, c.purgeFloor); err != nil {
			return err
		}
	}
	rows, more, err := c.nextRows()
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
func (c *comparison) nextRows() (page []offered, more bool, err error) {
	if c.inParked {
		parked, next, err := c.replica.store.Rows().Parked(c.table, c.parkedCursor)
		if err != nil {
			return nil, false, err
		}
		for _, h := range parked {
			page = append(page, offered{key: h.Key, dot: h.Version.Dot()})
		}
		c.parkedCursor, c.inParked = next, next != ""
		return page, c.inParked, nil
	}
	rows, next, err := c.replica.store.Rows().Scan(c.table, c.cursor)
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

func (cm *comparer) finish(c *comparison) {
	cm.link.send(&wire.Compared{Group: c.group})
	cm.end(c)
	cm.link.serve.schedule(cm.replica.now)
}

// differs reports whether a row lies in a range that differs.
func (c *comparison) differs(key dbadapter.Key) bool {
	_, found := slices.BinarySearch(c.tree.Differing(), c.tree.Leaf(key))
	return found
}
