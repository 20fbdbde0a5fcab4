package replica

import (
	"fmt"
	"time"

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

// comparison finds the rows of one table that vectors cannot account for: those of a baseline,
// and those whose tombstones are purged. Rows go one way, from the offerer to the taker.
//
// First, package digest finds the ranges of keys that differ, and this file carries its
// messages over the link. Then the offerer's rows in those ranges go through an SCSP instance
// of their own (exchange.go): the offerer summarizes them in Cache Alignment, and the taker
// solicits those that it needs.
type comparison struct {
	replica  *Replica
	group    uint16
	table    *store.Table
	offering bool
	// forPurge says that the taker has purged tombstones which the offerer may never have
	// seen. The taker starts such a comparison, and purged is what it had purged by then.
	forPurge   bool
	purged     version.Vector
	purgeFloor int64 // the latest stamp of the purged tombstones

	// usual is the offerer's layout, which rows are sent without. probe hashes this node's
	// rows over the columns that both ends have.
	usual     *cut.Layout
	probe     cut.Probe
	baselines version.Vector // the offerer's

	// digest has this end's sums, and finds the ranges that differ.
	digest *digest.Comparison
	cursor []byte
	// inParked says that a pass has read all of the table, and goes on with its parked rows at
	// parkedCursor.
	inParked     bool
	parkedCursor string
	summed       bool
	// digests is the offerer's latest message. It waits here until this end has summed its rows.
	digests *wire.Digests

	session *scsp.Session
	exchange
}

// start starts a comparison for this node's transfer.
func (cm *comparer) start(t *store.Table, forPurge bool) error {
	rows, err := cm.replica.store.Rows().Estimate(t)
	if err != nil {
		return err
	}
	// Each end numbers the comparisons that it starts. The lowest bit tells which end that
	// was, so that two which start at once get different SCSP groups.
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
	c := &comparison{replica: cm.replica, group: start.Group, table: t, offering: offering, forPurge: start.PurgeFloor != 0, purgeFloor: start.PurgeFloor}
	theirs := t.Layout()
	if info := cm.link.infos[start.Table]; info != nil {
		theirs = info.Layout
	}
	c.probe, _ = t.Layout().Probes(theirs, t.Def().Key)
	c.usual = theirs
	role := digest.Answering
	if offering {
		c.usual, role = t.Layout(), digest.Leading
	}
	c.digest = digest.NewComparison(role, start.Depth, c.probe)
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
		if c := cm.byGroup(body.Group); c != nil && c.digest.AwaitsAnswer() {
			if err := c.digest.Receive(digest.Message{Bits: body.Bits}); err != nil {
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
		// Rows that the peer sent before it started the comparison must be in the sums, so
		// wait for them. Applying them wakes the link again.
	case !c.summed:
		cm.link.serve.schedule(cm.replica.now)
		return c.sum()
	case c.session != nil:
		return cm.stepExchange(c)
	case c.offering:
		if m, ok := c.digest.Next(); ok {
			c.baselines = c.table.SyncState().Baselines
			cm.link.send(&wire.Digests{Group: c.group, Sums: m.Sums, Baselines: c.baselines})
		}
	case c.digests != nil:
		err := c.digest.Receive(digest.Message{Sums: c.digests.Sums})
		c.baselines, c.digests = c.digests.Baselines, nil
		if err == nil {
			answer, _ := c.digest.Next()
			cm.link.send(&wire.Differ{Group: c.group, Bits: answer.Bits})
			err = cm.startExchange(c)
		}
		if err != nil {
			cm.link.drop(err)
		} else if c.digest.Done() && c.session == nil {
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
	c.digest.Add(rows)
	c.summed = !more
	return nil
}

// nextRows reads a page of what is compared: the table's rows, and then the
// offerer's parked ones if a purged tombstone may have replaced them.
func (c *comparison) nextRows() (page []digest.Row, more bool, err error) {
	if c.inParked {
		parked, next, err := c.replica.store.Rows().Parked(c.table, c.parkedCursor)
		if err != nil {
			return nil, false, err
		}
		for _, h := range parked {
			page = append(page, digest.Row{Key: h.Key, Dot: h.Version.Dot()})
		}
		c.parkedCursor, c.inParked = next, next != ""
		return page, c.inParked, nil
	}
	rows, next, err := c.replica.store.Rows().Scan(c.table, c.cursor)
	if err != nil {
		return nil, false, err
	}
	page = c.digest.Hash(rows)
	c.cursor, c.inParked = next, next == nil && c.forPurge && c.offering && c.table.Parked() > 0
	return page, next != nil || c.inParked, nil
}

func (cm *comparer) finish(c *comparison) {
	cm.link.send(&wire.Compared{Group: c.group})
	cm.end(c)
	cm.link.serve.schedule(cm.replica.now)
}
