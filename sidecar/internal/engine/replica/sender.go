package replica

import (
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// sendState says how a neighbour is being served.
//
//	behind ── has all but the tail ──▶ flooding ── falls off the tail ──▶ behind
//	behind ── too much for one cut ──▶ offering ── grant ──▶ transferring ── last cut ──▶ flooding or behind
type sendState int

const (
	// behind means that what the peer lacks must be read from the database. A link outside
	// the spanning tree stays in this state until its peer pulls.
	behind sendState = iota
	// flooding means that the peer has, or has been sent, all that comes before position next of the tail.
	flooding
	// offering means that a transfer has been offered, and that the peer has yet to grant it.
	offering
	// transferring means that the transfer's pieces are being sent.
	transferring
)

// sender is the half of a link that sends this node's cuts.
type sender struct {
	replica *Replica
	link    *Link

	state sendState
	// sent is what the peer has, or will have once it has applied all that it was sent.
	sent     version.Frontier
	next     uint64    // while flooding: the position in the tail of the next cut
	transfer *transfer // while offering or transferring
	pulled   bool      // the peer has asked to be brought up to date once

	// unapplied has the size of each batch that the peer has not yet acknowledged, oldest first.
	unapplied      []int
	unappliedBytes int
	batchesSent    uint64
}

// enter changes the state, and checks what the new one needs.
func (sd *sender) enter(state sendState) {
	sd.state = state
	if state == behind || state == flooding {
		sd.transfer = nil
	}
	tail := &sd.replica.tail
	switch {
	case state == flooding && (sd.next < tail.first || sd.next > tail.end()):
		panic("a link floods from a position that is not in the tail")
	case state == offering && (sd.transfer == nil || sd.transfer.grant != nil):
		panic("a link offers no transfer, or one that is granted")
	case state == transferring && sd.transfer.grant == nil:
		panic("a link transfers without a grant")
	}
}

// stopFlooding makes the peer's next cut come from the database. It leaves a transfer alone.
func (sd *sender) stopFlooding() {
	if sd.state == flooding {
		sd.enter(behind)
	}
}

// caughtUp is called once the peer has been sent a cut from the database, or turns out to need none.
// Flooding starts at the end of the tail, unless the peer still lacks something.
func (sd *sender) caughtUp() {
	sd.next = sd.replica.tail.end()
	sd.pulled = false
	if sd.lackingTables() == nil {
		sd.enter(flooding)
	} else {
		sd.enter(behind)
	}
}

// inTransfer reports whether a transfer is offered or under way.
func (sd *sender) inTransfer() bool { return sd.state == offering || sd.state == transferring }

// acknowledge frees the room of the batches that the peer is done with. batches is its total so far.
func (sd *sender) acknowledge(batches uint64) {
	for len(sd.unapplied) > 0 && sd.batchesSent-uint64(len(sd.unapplied)) < batches {
		sd.unappliedBytes -= sd.unapplied[0]
		sd.unapplied = sd.unapplied[1:]
	}
}

// hasRoom reports whether the peer may be sent another batch. A single batch that overfills the window
// may still be followed by a second, so that this node reads one while the peer applies the other.
func (sd *sender) hasRoom() bool {
	window := sd.replica.opts.Limits.WindowBytes
	return sd.unappliedBytes < window || len(sd.unapplied) == 1 && sd.unappliedBytes < 4*window
}

// sendBatch sends a batch, with any gains that the peer has not been told of, and counts it against
// the window.
func (sd *sender) sendBatch(batch *wire.Batch, bytes int) {
	link := sd.link
	for _, d := range batch.Cut.Deltas {
		sd.sent.Add(d.Table, d.Advance...)
	}
	link.holds.noteSending(batch.Cut)
	sd.unapplied = append(sd.unapplied, bytes)
	sd.unappliedBytes += bytes
	sd.batchesSent++
	batch.Have = link.takeUntold()
	batch.Missing = sd.lacksOf(batch.Missing)
	link.send(batch)
}

func (r *Replica) serveAll() {
	for _, l := range r.links {
		r.run(&l.serve, func() error { return l.sender.step() })
	}
}

// step does the next thing that a peer needs of this node.
func (sd *sender) step() error {
	link := sd.link
	if !link.Met() {
		return nil
	}
	if err := link.comparer.step(link.comparer.theirs); err != nil || link.closed {
		return err
	}
	if err := link.receiver.grant(); err != nil {
		return err
	}
	if err := link.holds.review(); err != nil {
		return err
	}
	if sd.inTransfer() {
		return sd.stepTransfer()
	}
	if !link.eager() && !sd.pulled {
		sd.stopFlooding()
		return nil
	}
	sd.flood()
	if sd.state == flooding || !sd.hasRoom() {
		return nil
	}
	return sd.catchUp()
}

// flood sends the peer the next cuts of the tail, while it has room for them. A commit that lacks some
// of its rows ends flooding, because those rows can only be read from the database.
func (sd *sender) flood() {
	r := sd.replica
	for ; sd.state == flooding && sd.next < r.tail.end(); sd.next++ {
		entry := r.tail.entries[sd.next-r.tail.first]
		news := sd.newsIn(entry.Cut)
		if news == nil {
			continue
		}
		if entry.LacksRows {
			sd.stopFlooding()
			return
		}
		if !sd.hasRoom() {
			return
		}
		r.stats.Floods++
		sd.sendBatch(&wire.Batch{Cut: news, Missing: entry.missing}, entry.bytes)
	}
	if sd.state == flooding {
		sd.pulled = false
	}
}

// newsIn returns the part of a cut that the peer shares and lacks, or nil.
func (sd *sender) newsIn(c *cut.Cut) *cut.Cut {
	var news cut.Cut
	for _, d := range c.Deltas {
		if sd.link.holds.pushes(d.Table) && slices.ContainsFunc(d.Advance, func(dot version.Dot) bool { return !sd.sent[d.Table].Covers(dot) }) {
			news.Deltas = append(news.Deltas, d)
		}
	}
	if news.Deltas == nil {
		return nil
	}
	return &news
}

// lackingTables lists the shared tables in which the peer lacks something.
func (sd *sender) lackingTables() (tables []*store.Table) {
	for _, t := range sd.link.holds.carried() {
		if sd.lacks(t) {
			tables = append(tables, t)
		}
	}
	return tables
}

// catchUp serves a peer from the database. It sends one cut if it can. It offers a transfer if the
// peer lacks a baseline, has missed a purge, or lacks too much for one cut.
func (sd *sender) catchUp() error {
	lacking := sd.lackingTables()
	if lacking == nil {
		sd.caughtUp()
		return nil
	}
	if slices.ContainsFunc(lacking, func(t *store.Table) bool { return sd.lacksBaseline(t) || sd.missedPurge(t) }) {
		return sd.offer(lacking)
	}
	if sent, err := sd.sendMissed(&wire.Batch{}); sent != tooLarge || err != nil {
		return err
	}
	return sd.offer(lacking)
}

// missedOutcome is what came of an attempt to send a peer all that it missed in one cut.
type missedOutcome int

const (
	sentWhole missedOutcome = iota
	postponed
	tooLarge
)

// sendMissed sends all that the peer lacks as the cut of batch, if it fits one.
func (sd *sender) sendMissed(batch *wire.Batch) (missedOutcome, error) {
	r, link := sd.replica, sd.link
	inFlight := 0
	for _, other := range r.links {
		inFlight += other.sender.unappliedBytes
	}
	if inFlight > inFlightBytesMax {
		link.serve.schedule(r.now + backoffMax)
		return postponed, nil
	}
	// CatchUpCut drains the log first, which may add changes to any table. So it is given all the carried
	// tables, and not only those in which the peer lacks something now.
	missed, err := r.store.Transfers().CatchUpCut(link.holds.carried(), sd.sent)
	if missed == nil || err != nil {
		return tooLarge, err
	}
	if err := sd.addPurgeState(missed); err != nil {
		return postponed, err
	}
	r.stats.CatchUps++
	batch.Cut, batch.Missing = missed, r.missingPieces()
	sd.sendBatch(batch, missed.Size().Bytes)
	sd.caughtUp()
	link.serve.schedule(r.now)
	return sentWhole, nil
}
