package replica

import (
	"maps"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// receiver is the half of a link that queues the peer's cuts and applies them. It also grants the
// peer's transfers, and pulls from the peer what the spanning tree fails to bring.
type receiver struct {
	replica *Replica
	link    *Link

	queue []queued
	// batchesDone counts the batches that were applied or dropped. acknowledged is the count that the peer
	// was last told.
	batchesDone, acknowledged uint64
	// missedPurges has the tables in which the peer missed a purge.
	missedPurges map[string]store.MissedPurge

	// ahead is what the peer has reported and this node lacked at the time; stillAhead brings it up to
	// date. lacking is what was overdue at the time lackingAt, and is pulled if it does not come.
	ahead, lacking version.Frontier
	lackingAt      time.Duration

	// offer is the peer's offer of a transfer, until it is granted.
	offer *wire.Offer
	// granted says that a transfer is under way, last heard from at grantedAt.
	granted   bool
	grantedAt time.Duration
	// purgeCheckVoid has the tables in which, since the grant, another neighbour has brought a row so old
	// that one of the peer's purged tombstones may beat it. See reliesOnVoidPurgeCheck.
	purgeCheckVoid map[string]bool
	copy           Copy

	// waiting says that the peer has had changes since waitingSince, and nothing has come.
	waiting      bool
	waitingSince time.Duration
}

// Copy is the progress of a transfer to this node. Total is an estimate, or zero.
type Copy struct{ Rows, Total int64 }

// queued is a cut that waits to be applied.
type queued struct {
	*wire.Batch
	size cut.Size
	// solicited says that the rows were asked for in a comparison. The peer did not send them as a batch,
	// so they are not acknowledged as one.
	solicited bool
}

// enqueue queues a batch. If it was not meant for the current catalog it is dropped, but still
// counted, so that the peer gets its room back.
func (rc *receiver) enqueue(batch *wire.Batch, current bool) {
	link := rc.link
	if !current {
		rc.batchesDone++
		return
	}
	batch.Cut.Deltas = slices.DeleteFunc(batch.Cut.Deltas, func(d cut.Delta) bool { return link.byName[d.Table] == nil })
	link.holds.noteArriving(batch.Cut)
	rc.queue = append(rc.queue, queued{Batch: batch, size: batch.Cut.Size()})
	link.apply.schedule(rc.replica.now)
}

// dropQueue discards the queued cuts, and counts their batches as done.
func (rc *receiver) dropQueue() {
	for _, q := range rc.queue {
		if !q.solicited {
			rc.batchesDone++
		}
	}
	rc.queue = nil
}

// foldPieces bounds the size of the cuts that are applied as one, as a multiple of a piece's size.
const foldPieces = 4

// applyNext applies the cut at the head of the link's queue. It folds in the cuts that follow, as far
// as they fit, so that a node that is behind commits less often.
func (rc *receiver) applyNext() error {
	r, link := rc.replica, rc.link
	ready := len(rc.queue) - rc.pinnedCuts()
	if ready == 0 {
		return nil
	}
	head, piece := rc.queue[0], r.store.Limits().Piece
	cuts, size := []*cut.Cut{head.Cut}, head.size
	foldMax := cut.Size{Rows: foldPieces * piece.Rows, Bytes: foldPieces * piece.Bytes}
	for _, q := range rc.queue[1:ready] {
		if head.Transfer || q.Transfer || size.Plus(q.size).Reaches(foldMax) {
			break
		}
		cuts, size = append(cuts, q.Cut), size.Plus(q.size)
	}
	c, missing := cut.Fold(cuts), version.Frontier{}
	for _, q := range rc.queue[:len(cuts)] {
		missing.Merge(q.Missing)
	}
	maps.DeleteFunc(missing, func(name string, _ version.Vector) bool { return !link.Shares(name) })
	if rc.reliesOnVoidPurgeCheck(c) {
		rc.voidPurgeCheck()
		return nil
	}
	if err := r.laziness.savePinnedRows(c); err != nil {
		return err
	}
	from := store.Sender{Seen: link.heard, MissedPurges: rc.missedPurges, Missing: missing, LooserIndexes: link.looserIndexes, Piece: head.Piece, Transfer: head.Transfer}
	if err := r.store.Apply(c, from); err != nil {
		return err
	}
	r.lastApplied = r.now
	clear(rc.queue[:len(cuts)])
	rc.queue = rc.queue[len(cuts):]
	if len(rc.queue) > 0 {
		link.apply.schedule(r.now)
	}
	if !head.solicited {
		rc.batchesDone += uint64(len(cuts))
	}
	rc.noteApplied(c)
	if head.Transfer {
		rc.noteTransfer(head)
	}
	rc.endInitialCopies()
	link.serve.schedule(r.now)
	return nil
}

// noteApplied tells the other parts of the replica what follows from a cut that has been applied.
func (rc *receiver) noteApplied(c *cut.Cut) {
	r := rc.replica
	for _, d := range c.Deltas {
		t := r.store.Table(d.Table)
		r.releaseHolds(rc.link, d.Table)
		r.parked.waiting = r.parked.waiting || t.HasDeferredRows()
		if t.Incomplete() && r.parked.table == d.Table {
			// The piece may have parked a row that the present pass has already gone past.
			r.parked.row = ""
		}
		if t.Parked() > 0 {
			r.retry.schedule(r.now + retryInterval)
		}
		if d.SyncState != nil && len(d.SyncState.Purged) > 0 {
			r.Purged(t)
		}
		// The cut brought a row so old that a purged tombstone may beat it. The checks for such rows that
		// other transfers have made did not see this one.
		if t.TakePurgeCheckDue() {
			if d.SyncState == nil || d.SyncState.Resume == nil {
				r.store.Purges().ForgetPurgeCheck(t)
			}
			for _, l := range r.links {
				if l != rc.link && l.receiver.granted {
					l.receiver.purgeCheckVoid[d.Table] = true
				}
			}
		}
	}
}

// noteTransfer records the progress of a transfer. At its end, other neighbours' offers may be
// granted.
func (rc *receiver) noteTransfer(q queued) {
	r := rc.replica
	rc.grantedAt = r.now
	rc.copy.Rows += int64(q.size.Rows)
	if q.Piece {
		return
	}
	rc.granted = false
	for _, other := range r.links {
		other.serve.schedule(r.now)
	}
}

// grantPatience is how long a silent transfer keeps others from bringing the same rows.
const grantPatience = 30 * time.Second

// grant accepts the transfer that the peer has offered. It waits while another neighbour is
// transferring some of the same changes, so that they are not sent twice. It also pulls what the tree
// has not brought.
func (rc *receiver) grant() error {
	r, link := rc.replica, rc.link
	rc.pullIfStarved()
	if rc.offer == nil || len(rc.queue) > 0 {
		return nil
	}
	for _, other := range r.links {
		until := other.receiver.grantedAt + grantPatience
		transferring := other != link && other.receiver.granted && r.now < until
		if transferring && overlap(rc.stillAhead(), other.receiver.stillAhead()) {
			link.serve.schedule(until)
			return nil
		}
	}
	grant := &wire.Grant{Resume: map[string]*cut.Resume{}}
	for _, name := range rc.offer.Tables {
		t := link.byName[name]
		if t == nil {
			continue
		}
		if rows, err := r.store.Rows().Estimate(t); err != nil {
			return err
		} else if rows == 0 {
			grant.Empty = append(grant.Empty, name)
		}
		if t.Resume() != nil {
			grant.Resume[name] = t.Resume()
		}
		r.store.InitialCopy().SetTarget(t, link.heard[name])
		// Later writes here are stamped above the peer's purge floor, so that none of them can lose to a
		// tombstone that the peer has purged.
		if err := r.store.Purges().RaiseFloor(t, rc.offer.PurgeFloors[name]); err != nil {
			return err
		}
	}
	rc.copy = Copy{Total: rc.offer.Rows}
	rc.offer = nil
	rc.granted, rc.grantedAt = true, r.now
	rc.purgeCheckVoid = map[string]bool{}
	link.sendProgress()
	link.send(grant)
	return nil
}

// stillAhead returns what the peer has and this node lacks, after dropping what has come meanwhile.
func (rc *receiver) stillAhead() version.Frontier {
	for name, v := range rc.ahead {
		for origin, seq := range v {
			if rc.link.byName[name].Vector().Covers(version.Dot{Origin: origin, Seq: seq}) {
				delete(v, origin)
			}
		}
		if len(v) == 0 {
			delete(rc.ahead, name)
		}
	}
	return rc.ahead
}

// overlap reports whether two frontiers have an origin in common in some table.
func overlap(a, b version.Frontier) bool {
	for name, v := range a {
		if len(v.Meet(b[name])) > 0 {
			return true
		}
	}
	return false
}

// pullPatience is how long the tree has to bring what a neighbour outside it has.
const pullPatience = 2 * time.Second

// pullIfStarved asks a neighbour outside the tree for its changes, if this node has lacked them for
// pullPatience and the tree has not brought them.
func (rc *receiver) pullIfStarved() {
	r, link := rc.replica, rc.link
	if len(rc.overdue()) == 0 || link.eager() {
		rc.lacking = nil
		return
	}
	if rc.lacking == nil || r.now >= rc.lackingAt+pullPatience {
		// As long as cuts are waiting to be applied, the tree is working and this node is only slow. A pull
		// would bring the same rows a second time.
		busy := slices.ContainsFunc(r.links, func(other *Link) bool { return len(other.receiver.queue) > 0 || other == link && rc.granted })
		if rc.lacking != nil && !busy && !rc.covers(rc.lacking) {
			r.stats.Pulls++
			link.sendProgress()
			link.send(&wire.Pull{})
		}
		rc.lacking, rc.lackingAt = version.Frontier{}, r.now
		rc.lacking.Merge(rc.overdue())
	}
	link.serve.schedule(rc.lackingAt + pullPatience)
}

// covers reports whether this node has all of f.
func (rc *receiver) covers(f version.Frontier) bool {
	for name, v := range f {
		if !rc.link.byName[name].Vector().CoversAll(v) {
			return false
		}
	}
	return true
}
