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

// receiver is a link's state as a receiver.
type receiver struct {
	replica *Replica
	link    *Link

	queue []queued
	// batchesDone counts the batches that were applied or dropped, and acknowledged
	// those that the peer knows of.
	batchesDone, acknowledged uint64
	// missedPurges has the tables in which the peer missed a purge.
	missedPurges map[string]store.MissedPurge

	// ahead is what the peer has and this node lacked when it heard. lacking is
	// what that was at lackingAt.
	ahead, lacking version.Frontier
	lackingAt      time.Duration

	offer *wire.Offer
	// granted says that a transfer is under way, last heard from at grantedAt.
	granted   bool
	grantedAt time.Duration
	// purgeCheckVoid has the tables in which another neighbour has since brought a row
	// that one of the peer's purged tombstones may beat.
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
	// solicited rows came in a comparison, and are not counted as a batch.
	solicited bool
}

func (rc *receiver) enqueue(batch *wire.Batch, current bool) {
	if !current {
		rc.batchesDone++
		return
	}
	batch.Cut.Deltas = slices.DeleteFunc(batch.Cut.Deltas, func(d cut.Delta) bool { return rc.link.byName[d.Table] == nil })
	rc.link.holds.noteArriving(batch.Cut)
	rc.queue = append(rc.queue, queued{Batch: batch, size: batch.Cut.Size()})
	rc.link.apply.schedule(rc.replica.now)
}

func (rc *receiver) dropQueue() {
	for _, q := range rc.queue {
		if !q.solicited {
			rc.batchesDone++
		}
	}
	rc.queue = nil
}

// foldPieces bounds the cuts that are applied as one, in pieces' worth.
const foldPieces = 4

// applyNext applies the cut at the head of a link's queue, and with it those
// that follow, while they are small: a node that is behind then commits less often.
func (rc *receiver) applyNext() error {
	ready := len(rc.queue) - rc.pinnedCuts()
	if ready == 0 {
		return nil
	}
	head, piece := rc.queue[0], rc.replica.store.Limits().Piece
	cuts, size := []*cut.Cut{head.Cut}, head.size
	for _, q := range rc.queue[1:ready] {
		if head.Transfer || q.Transfer || size.Plus(q.size).Reaches(cut.Size{Rows: foldPieces * piece.Rows, Bytes: foldPieces * piece.Bytes}) {
			break
		}
		cuts, size = append(cuts, q.Cut), size.Plus(q.size)
	}
	c, awaited := cut.Fold(cuts), version.Frontier{}
	for _, q := range rc.queue[:len(cuts)] {
		awaited.Merge(q.Missing)
	}
	maps.DeleteFunc(awaited, func(name string, _ version.Vector) bool { return !rc.link.Shares(name) })
	if rc.reliesOnVoidPurgeCheck(c) {
		rc.voidPurgeCheck()
		return nil
	}
	if err := rc.replica.laziness.savePinnedRows(c); err != nil {
		return err
	}
	if err := rc.replica.store.Apply(c, store.Sender{Seen: rc.link.heard, MissedPurges: rc.missedPurges, Missing: awaited, Piece: head.Piece, Transfer: head.Transfer}); err != nil {
		return err
	}
	rc.replica.lastApplied = rc.replica.now
	clear(rc.queue[:len(cuts)])
	rc.queue = rc.queue[len(cuts):]
	if len(rc.queue) > 0 {
		rc.link.apply.schedule(rc.replica.now)
	}
	if !head.solicited {
		rc.batchesDone += uint64(len(cuts))
	}
	rc.noteApplied(c)
	if head.Transfer {
		rc.noteTransfer(head)
	}
	rc.endInitialCopies()
	rc.link.serve.schedule(rc.replica.now)
	return nil
}

func (rc *receiver) noteApplied(c *cut.Cut) {
	for _, d := range c.Deltas {
		t := rc.replica.store.Table(d.Table)
		rc.replica.releaseHolds(rc.link, d.Table)
		rc.replica.parked.waiting = rc.replica.parked.waiting || t.HasDeferredRows()
		if t.Incomplete() && rc.replica.parked.table == d.Table {
			rc.replica.parked.row = "" // a piece may have parked a row behind the pass
		}
		if t.Parked() > 0 {
			rc.replica.retry.schedule(rc.replica.now + retryInterval)
		}
		if d.SyncState != nil && len(d.SyncState.Purged) > 0 {
			rc.replica.Purged(t)
		}
		if t.TakePurgeCheckDue() {
			if d.SyncState == nil || d.SyncState.Resume == nil {
				rc.replica.store.Purges().ForgetPurgeCheck(t)
			}
			for _, l := range rc.replica.links {
				if l != rc.link && l.receiver.granted {
					l.receiver.purgeCheckVoid[d.Table] = true
				}
			}
		}
	}
}

func (rc *receiver) noteTransfer(q queued) {
	rc.grantedAt, rc.copy.Rows = rc.replica.now, rc.copy.Rows+int64(q.size.Rows)
	if q.Piece {
		return
	}
	rc.granted = false
	for _, other := range rc.replica.links {
		other.serve.schedule(rc.replica.now)
	}
}

// grantPatience is how long a silent transfer keeps others from bringing the same rows.
const grantPatience = 30 * time.Second

// grant gives leave for an offered transfer, unless another neighbour is
// already sending some of the same. It also pulls what the tree has not brought.
func (rc *receiver) grant() error {
	rc.pullIfStarved()
	if rc.offer == nil || len(rc.queue) > 0 {
		return nil
	}
	for _, other := range rc.replica.links {
		if until := other.receiver.grantedAt + grantPatience; other != rc.link && other.receiver.granted && rc.replica.now < until && overlap(rc.stillAhead(), other.receiver.stillAhead()) {
			rc.link.serve.schedule(until)
			return nil
		}
	}
	grant := &wire.Grant{Resume: map[string]*cut.Resume{}}
	for _, name := range rc.offer.Tables {
		t := rc.link.byName[name]
		if t == nil {
			continue
		}
		if rows, err := rc.replica.store.Rows().Estimate(t); err != nil {
			return err
		} else if rows == 0 {
			grant.Empty = append(grant.Empty, name)
		}
		if t.Resume() != nil {
			grant.Resume[name] = t.Resume()
		}
		rc.replica.store.InitialCopy().SetTarget(t, rc.link.heard[name])
		// From now on no write here can lose to a tombstone that the peer has purged.
		if err := rc.replica.store.Purges().RaiseFloor(t, rc.offer.PurgeFloors[name]); err != nil {
			return err
		}
	}
	rc.copy, rc.offer, rc.granted, rc.grantedAt = Copy{Total: rc.offer.Rows}, nil, true, rc.replica.now
	rc.purgeCheckVoid = map[string]bool{}
	rc.link.sendProgress()
	rc.link.send(grant)
	return nil
}

// stillAhead prunes and returns what the peer has and this node lacks.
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

func (rc *receiver) pullIfStarved() {
	if len(rc.overdue()) == 0 || rc.link.eager() {
		rc.lacking = nil
		return
	}
	if rc.lacking == nil || rc.replica.now >= rc.lackingAt+pullPatience {
		// While cuts arrive from elsewhere the tree works, however far behind it is.
		busy := slices.ContainsFunc(rc.replica.links, func(other *Link) bool { return len(other.receiver.queue) > 0 || other == rc.link && rc.granted })
		if rc.lacking != nil && !busy && !rc.covers(rc.lacking) {
			rc.replica.stats.Pulls++
			rc.link.sendProgress()
			rc.link.send(&wire.Pull{})
		}
		rc.lacking, rc.lackingAt = version.Frontier{}, rc.replica.now
		rc.lacking.Merge(rc.overdue())
	}
	rc.link.serve.schedule(rc.lackingAt + pullPatience)
}

func (rc *receiver) covers(f version.Frontier) bool {
	for name, v := range f {
		if !rc.link.byName[name].Vector().CoversAll(v) {
			return false
		}
	}
	return true
}
