package replica

import (
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// tail is the store's latest commits. It may be dropped at any moment: a link
// that needs what is gone catches up from the database.
type tail struct {
	first   uint64 // the position of entries[0]
	entries []tailEntry
	total   int // the bytes of all that were ever added
}

type tailEntry struct {
	store.Commit
	missing       version.Frontier // when it was made
	bytes, before int              // its size, and that of all earlier ones
}

func (t *tail) end() uint64 { return t.first + uint64(len(t.entries)) }

func (t *tail) add(c store.Commit, awaited version.Frontier) {
	bytes := c.Cut.Size().Bytes
	t.entries, t.total = append(t.entries, tailEntry{c, awaited, bytes, t.total}), t.total+bytes
}

// bytesFrom is the size of the entries from a position on.
func (t *tail) bytesFrom(position uint64) int {
	if position >= t.end() {
		return 0
	}
	return t.total - t.entries[position-t.first].before
}

func (t *tail) dropBefore(position uint64) {
	n := position - t.first
	clear(t.entries[:n])
	t.first, t.entries = position, t.entries[n:]
}

func (t *tail) clear() { t.dropBefore(t.end()) }

// sending is a link's state as a sender.
type sending struct {
	// sent is what the peer has, or will have once it has applied all that it was sent.
	sent version.Frontier
	// While flooding, sent covers all that the store had before position next of the tail.
	flooding bool
	next     uint64
	pulled   bool
	transfer *transfer

	// unapplied has the size of each batch that the peer has not dealt with.
	unapplied      []int
	unappliedBytes int
	batchesSent    uint64
}

func (l *Link) acknowledge(batches uint64) {
	for len(l.unapplied) > 0 && l.batchesSent-uint64(len(l.unapplied)) < batches {
		l.unappliedBytes, l.unapplied = l.unappliedBytes-l.unapplied[0], l.unapplied[1:]
	}
}

// hasRoom reports whether the peer may be sent more. A second batch may follow a
// large one, so that one is read while the other is applied.
func (r *Replica) hasRoom(l *Link) bool {
	window := r.opts.Limits.WindowBytes
	return l.unappliedBytes < window || len(l.unapplied) == 1 && l.unappliedBytes < 4*window
}

func (r *Replica) sendBatch(l *Link, batch *wire.Batch, bytes int) {
	for _, d := range batch.Cut.Deltas {
		l.sent.Add(d.Table, d.Advance...)
	}
	l.noteSending(batch.Cut)
	l.unapplied, l.unappliedBytes, l.batchesSent = append(l.unapplied, bytes), l.unappliedBytes+bytes, l.batchesSent+1
	batch.Have, batch.Missing = l.takeUntold(), l.lacksOf(batch.Missing)
	l.send(batch)
}

func (r *Replica) serveAll() {
	for _, l := range r.links {
		r.run(&l.serve, func() error { return r.serveLink(l) })
	}
}

// serveLink does the next thing that a peer needs of this node.
func (r *Replica) serveLink(l *Link) error {
	if !l.Met() {
		return nil
	}
	if err := r.stepComparison(l, l.theirs); err != nil || l.closed {
		return err
	}
	if err := r.grant(l); err != nil {
		return err
	}
	if err := r.reviewHolds(l); err != nil {
		return err
	}
	if l.transfer != nil {
		return r.stepTransfer(l)
	}
	if !r.eager(l) && !l.pulled {
		l.flooding = false
		return nil
	}
	if r.flood(l); l.flooding || !r.hasRoom(l) {
		return nil
	}
	return r.catchUp(l)
}

// flood sends the tail, as far as it serves and there is room.
func (r *Replica) flood(l *Link) {
	for ; l.flooding && l.next < r.tail.end(); l.next++ {
		entry := r.tail.entries[l.next-r.tail.first]
		news := l.newsIn(entry.Cut)
		if news == nil {
			continue
		}
		if l.flooding = !entry.LacksRows; !l.flooding || !r.hasRoom(l) {
			return
		}
		r.stats.Floods++
		r.sendBatch(l, &wire.Batch{Cut: news, Missing: entry.missing}, entry.bytes)
	}
	l.pulled = l.pulled && !l.flooding
}

// newsIn returns the part of a cut that the peer shares and lacks, or nil.
func (l *Link) newsIn(c *cut.Cut) *cut.Cut {
	var news cut.Cut
	for _, d := range c.Deltas {
		if l.pushes(d.Table) && slices.ContainsFunc(d.Advance, func(dot version.Dot) bool { return !l.sent[d.Table].Covers(dot) }) {
			news.Deltas = append(news.Deltas, d)
		}
	}
	if news.Deltas == nil {
		return nil
	}
	return &news
}

// behind lists the shared tables in which the peer lacks something.
func (l *Link) behind() (tables []*store.Table) {
	for _, t := range l.carried() {
		if l.lacks(t) {
			tables = append(tables, t)
		}
	}
	return tables
}

// catchUp brings a peer to the end of the tail, in one cut if that can be.
func (r *Replica) catchUp(l *Link) error {
	behind := l.behind()
	if behind == nil {
		l.flooding, l.next, l.pulled = true, r.tail.end(), false
		return nil
	}
	if slices.ContainsFunc(behind, func(t *store.Table) bool { return l.lacksBaseline(t) || l.missedPurge(t) }) {
		return r.offer(l, behind)
	}
	if sent, err := r.sendMissed(l, &wire.Batch{}); sent != tooLarge || err != nil {
		return err
	}
	return r.offer(l, behind)
}

type missedOutcome int

const (
	sentWhole missedOutcome = iota
	postponed
	tooLarge
)

// sendMissed sends all that the peer lacks as the cut of batch, if it fits one.
func (r *Replica) sendMissed(l *Link, batch *wire.Batch) (missedOutcome, error) {
	inFlight := 0
	for _, other := range r.links {
		inFlight += other.unappliedBytes
	}
	if inFlight > inFlightBytesMax {
		l.serve.schedule(r.now + backoffMax)
		return postponed, nil
	}
	// The drain that comes first may put any table behind.
	missed, err := r.store.CatchUpCut(l.carried(), l.sent)
	if missed == nil || err != nil {
		return tooLarge, err
	}
	if err := r.addPurgeState(l, missed); err != nil {
		return postponed, err
	}
	r.stats.CatchUps++
	batch.Cut, batch.Missing = missed, r.missingPieces()
	r.sendBatch(l, batch, missed.Size().Bytes)
	l.flooding, l.next, l.pulled = l.behind() == nil, r.tail.end(), false
	l.serve.schedule(r.now)
	return sentWhole, nil
}

// trimTail drops the commits that no link needs, and those over the limit.
func (r *Replica) trimTail() {
	keep := r.tail.end()
	for _, l := range r.links {
		if l.flooding && l.next+1 < r.tail.end() && r.tail.bytesFrom(l.next+1) > r.opts.Limits.TailBytes {
			l.flooding = false
			r.stats.Overflows++
		}
		if l.flooding {
			keep = min(keep, l.next)
		}
	}
	r.tail.dropBefore(keep)
}

// allBehind reports whether there are flooding links, and each is half the tail behind.
func (r *Replica) allBehind() (behind bool) {
	for _, l := range r.links {
		if l.flooding {
			if behind = r.tail.bytesFrom(l.next) > r.opts.Limits.TailBytes/2; !behind {
				break
			}
		}
	}
	return behind
}
