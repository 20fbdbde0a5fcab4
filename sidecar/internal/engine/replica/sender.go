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

	// unapplied has the size of each batch that the peer has not dealt with.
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

// caughtUp follows a cut from the database, or the finding that none is needed.
func (sd *sender) caughtUp() {
	sd.next, sd.pulled = sd.replica.tail.end(), false
	if sd.lackingTables() == nil {
		sd.enter(flooding)
	} else {
		sd.enter(behind)
	}
}

// inTransfer reports whether a transfer is offered or under way.
func (sd *sender) inTransfer() bool { return sd.state == offering || sd.state == transferring }

func (sd *sender) acknowledge(batches uint64) {
	for len(sd.unapplied) > 0 && sd.batchesSent-uint64(len(sd.unapplied)) < batches {
		sd.unappliedBytes, sd.unapplied = sd.unappliedBytes-sd.unapplied[0], sd.unapplied[1:]
	}
}

// hasRoom reports whether the peer may be sent more. A second batch may follow a
// large one, so that one is read while the other is applied.
func (sd *sender) hasRoom() bool {
	window := sd.replica.opts.Limits.WindowBytes
	return sd.unappliedBytes < window || len(sd.unapplied) == 1 && sd.unappliedBytes < 4*window
}

func (sd *sender) sendBatch(batch *wire.Batch, bytes int) {
	for _, d := range batch.Cut.Deltas {
		sd.sent.Add(d.Table, d.Advance...)
	}
	sd.link.holds.noteSending(batch.Cut)
	sd.unapplied, sd.unappliedBytes, sd.batchesSent = append(sd.unapplied, bytes), sd.unappliedBytes+bytes, sd.batchesSent+1
	batch.Have, batch.Missing = sd.link.takeUntold(), sd.lacksOf(batch.Missing)
	sd.link.send(batch)
}

func (r *Replica) serveAll() {
	for _, l := range r.links {
		r.run(&l.serve, func() error { return l.sender.step() })
	}
}

// step does the next thing that a peer needs of this node.
func (sd *sender) step() error {
	if !sd.link.Met() {
		return nil
	}
	if err := sd.link.comparer.step(sd.link.comparer.theirs); err != nil || sd.link.closed {
		return err
	}
	if err := sd.link.receiver.grant(); err != nil {
		return err
	}
	if err := sd.link.holds.review(); err != nil {
		return err
	}
	if sd.inTransfer() {
		return sd.stepTransfer()
	}
	if !sd.link.eager() && !sd.pulled {
		sd.stopFlooding()
		return nil
	}
	sd.flood()
	if sd.state == flooding || !sd.hasRoom() {
		return nil
	}
	return sd.catchUp()
}

// flood sends the tail, as far as it serves and there is room.
func (sd *sender) flood() {
	for ; sd.state == flooding && sd.next < sd.replica.tail.end(); sd.next++ {
		entry := sd.replica.tail.entries[sd.next-sd.replica.tail.first]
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
		sd.replica.stats.Floods++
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

// catchUp brings a peer to the end of the tail, in one cut if that can be.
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

type missedOutcome int

const (
	sentWhole missedOutcome = iota
	postponed
	tooLarge
)

// sendMissed sends all that the peer lacks as the cut of batch, if it fits one.
func (sd *sender) sendMissed(batch *wire.Batch) (missedOutcome, error) {
	inFlight := 0
	for _, other := range sd.replica.links {
		inFlight += other.sender.unappliedBytes
	}
	if inFlight > inFlightBytesMax {
		sd.link.serve.schedule(sd.replica.now + backoffMax)
		return postponed, nil
	}
	// The drain that comes first may put any table behind.
	missed, err := sd.replica.store.Transfers().CatchUpCut(sd.link.holds.carried(), sd.sent)
	if missed == nil || err != nil {
		return tooLarge, err
	}
	if err := sd.addPurgeState(missed); err != nil {
		return postponed, err
	}
	sd.replica.stats.CatchUps++
	batch.Cut, batch.Missing = missed, sd.replica.missingPieces()
	sd.sendBatch(batch, missed.Size().Bytes)
	sd.caughtUp()
	sd.link.serve.schedule(sd.replica.now)
	return sentWhole, nil
}
