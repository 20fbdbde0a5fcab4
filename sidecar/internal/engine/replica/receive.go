package replica

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// receiving is a link's state as a receiver.
type receiving struct {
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

func (r *Replica) enqueue(l *Link, batch *wire.Batch, current bool) {
	if !current {
		l.batchesDone++
		return
	}
	batch.Cut.Deltas = slices.DeleteFunc(batch.Cut.Deltas, func(d cut.Delta) bool { return l.byName[d.Table] == nil })
	l.noteArriving(batch.Cut)
	l.queue = append(l.queue, queued{Batch: batch, size: batch.Cut.Size()})
	l.apply.schedule(r.now)
}

func (l *Link) dropQueue() {
	for _, q := range l.queue {
		if !q.solicited {
			l.batchesDone++
		}
	}
	l.queue = nil
}

// foldPieces bounds the cuts that are applied as one, in pieces' worth.
const foldPieces = 4

// applyNext applies the cut at the head of a link's queue, and with it those
// that follow, while they are small: a node that is behind then commits less often.
func (r *Replica) applyNext(l *Link) error {
	ready := len(l.queue) - r.pinnedCuts(l)
	if ready == 0 {
		return nil
	}
	head, piece := l.queue[0], r.store.Limits().Piece
	cuts, size := []*cut.Cut{head.Cut}, head.size
	for _, q := range l.queue[1:ready] {
		if head.Transfer || q.Transfer || size.Plus(q.size).Reaches(cut.Size{Rows: foldPieces * piece.Rows, Bytes: foldPieces * piece.Bytes}) {
			break
		}
		cuts, size = append(cuts, q.Cut), size.Plus(q.size)
	}
	c, awaited := cut.Fold(cuts), version.Frontier{}
	for _, q := range l.queue[:len(cuts)] {
		awaited.Merge(q.Missing)
	}
	maps.DeleteFunc(awaited, func(name string, _ version.Vector) bool { return !l.Shares(name) })
	if l.reliesOnVoidPurgeCheck(c) {
		r.voidPurgeCheck(l)
		return nil
	}
	if err := r.savePinnedRows(c); err != nil {
		return err
	}
	if err := r.store.Apply(c, store.Source{Seen: l.heard, MissedPurges: l.missedPurges, Missing: awaited, Piece: head.Piece, Transfer: head.Transfer}); err != nil {
		return err
	}
	r.lastApplied = r.now
	clear(l.queue[:len(cuts)])
	if l.queue = l.queue[len(cuts):]; len(l.queue) > 0 {
		l.apply.schedule(r.now)
	}
	if !head.solicited {
		l.batchesDone += uint64(len(cuts))
	}
	r.noteApplied(l, c)
	if head.Transfer {
		r.noteTransfer(l, head)
	}
	r.endInitialCopies(l)
	l.serve.schedule(r.now)
	return nil
}

func (r *Replica) noteApplied(from *Link, c *cut.Cut) {
	for _, d := range c.Deltas {
		t := r.store.Table(d.Table)
		r.releaseHolds(from, d.Table)
		r.parked.waiting = r.parked.waiting || t.HasDeferredRows()
		if t.Incomplete() && r.parked.table == d.Table {
			r.parked.row = "" // a piece may have parked a row behind the pass
		}
		if t.Parked() > 0 {
			r.retry.schedule(r.now + retryInterval)
		}
		if d.SyncState != nil && len(d.SyncState.Purged) > 0 {
			r.Purged(t)
		}
		if t.TakePurgeCheckDue() {
			if d.SyncState == nil || d.SyncState.Resume == nil {
				r.store.ForgetPurgeCheck(t)
			}
			for _, l := range r.links {
				if l != from && l.granted {
					l.purgeCheckVoid[d.Table] = true
				}
			}
		}
	}
}

// ErrPurgeCheckVoid ends a link so that its transfer starts again.
var ErrPurgeCheckVoid = errors.New("another neighbour brought old rows during a transfer, which must start again to take them in")

func (r *Replica) voidPurgeCheck(l *Link) {
	r.stats.PurgeChecksVoided++
	r.drop(l, ErrPurgeCheckVoid)
}

// reliesOnVoidPurgeCheck reports whether a cut relies on a check for purged rows that no longer holds.
func (l *Link) reliesOnVoidPurgeCheck(c *cut.Cut) bool {
	return slices.ContainsFunc(c.Deltas, func(d cut.Delta) bool {
		return l.purgeCheckVoid[d.Table] && d.SyncState != nil && (len(d.SyncState.Purged) > 0 || d.SyncState.Resume != nil && len(d.SyncState.Resume.PurgeChecked) > 0)
	})
}

func (r *Replica) noteTransfer(l *Link, q queued) {
	l.grantedAt, l.copy.Rows = r.now, l.copy.Rows+int64(q.size.Rows)
	if q.Piece {
		return
	}
	l.granted = false
	for _, other := range r.links {
		other.serve.schedule(r.now)
	}
}

// grantPatience is how long a silent transfer keeps others from bringing the same rows.
const grantPatience = 30 * time.Second

// grant gives leave for an offered transfer, unless another neighbour is
// already sending some of the same. It also pulls what the tree has not brought.
func (r *Replica) grant(l *Link) error {
	r.pullIfStarved(l)
	if l.offer == nil || len(l.queue) > 0 {
		return nil
	}
	for _, other := range r.links {
		if until := other.grantedAt + grantPatience; other != l && other.granted && r.now < until && overlap(l.stillAhead(), other.stillAhead()) {
			l.serve.schedule(until)
			return nil
		}
	}
	grant := &wire.Grant{Resume: map[string]*cut.Resume{}}
	for _, name := range l.offer.Tables {
		t := l.byName[name]
		if t == nil {
			continue
		}
		if rows, err := r.store.Estimate(t); err != nil {
			return err
		} else if rows == 0 {
			grant.Empty = append(grant.Empty, name)
		}
		if t.Resume() != nil {
			grant.Resume[name] = t.Resume()
		}
		r.store.SetInitialCopyTarget(t, l.heard[name])
		// From now on no write here can lose to a tombstone that the peer has purged.
		if err := r.store.RaisePurgeFloor(t, l.offer.PurgeFloors[name]); err != nil {
			return err
		}
	}
	l.copy, l.offer, l.granted, l.grantedAt = Copy{Total: l.offer.Rows}, nil, true, r.now
	l.purgeCheckVoid = map[string]bool{}
	l.sendProgress()
	l.send(grant)
	return nil
}

// stillAhead prunes and returns what the peer has and this node lacks.
func (l *Link) stillAhead() version.Frontier {
	for name, v := range l.ahead {
		for origin, seq := range v {
			if l.byName[name].Vector().Covers(version.Dot{Origin: origin, Seq: seq}) {
				delete(v, origin)
			}
		}
		if len(v) == 0 {
			delete(l.ahead, name)
		}
	}
	return l.ahead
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

func (r *Replica) pullIfStarved(l *Link) {
	if len(l.overdue()) == 0 || r.eager(l) {
		l.lacking = nil
		return
	}
	if l.lacking == nil || r.now >= l.lackingAt+pullPatience {
		// While cuts arrive from elsewhere the tree works, however far behind it is.
		busy := slices.ContainsFunc(r.links, func(other *Link) bool { return len(other.queue) > 0 || other == l && l.granted })
		if l.lacking != nil && !busy && !l.covers(l.lacking) {
			r.stats.Pulls++
			l.sendProgress()
			l.send(&wire.Pull{})
		}
		l.lacking, l.lackingAt = version.Frontier{}, r.now
		l.lacking.Merge(l.overdue())
	}
	l.serve.schedule(l.lackingAt + pullPatience)
}

func (l *Link) covers(f version.Frontier) bool {
	for name, v := range f {
		if !l.byName[name].Vector().CoversAll(v) {
			return false
		}
	}
	return true
}
