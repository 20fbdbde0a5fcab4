package replica

import (
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// transfer is the sender's state while it serves a peer that one cut cannot bring up to date.
//
// First, table by table, it checks the peer's rows against the purges that the peer missed, and sends
// the baselines that the peer lacks. Then it sends the rows that have versions, in rounds. Each round
// brings the peer to where this node was when the round began, and the peer's vectors move only at its
// end. When the rest fits in one cut, that cut ends the transfer.
type transfer struct {
	grant *wire.Grant // nil until the peer has answered
	// purgeChecked has the purges for which the peer is known to have none of the deleted rows. baselines
	// has the baselines whose rows the peer has been sent.
	purgeChecked, baselines version.Frontier
	// offered has the purges whose purge floors were in the offer.
	offered version.Frontier

	baseline *store.Sweep   // the baseline that is being sent, if any
	compares bool           // that baseline's rows are compared with the peer's, instead of all being sent
	round    []*store.Sweep // the present round, with one sweep for each table
	swept    int            // how many of the round's sweeps are done
	// missing has the pieces that this node was missing when the round began. The round brings the peer
	// to that moment, so the peer will be missing them too, even if they have come here since.
	missing version.Frontier
}

// lacksBaseline reports whether this node has a baseline of the table that the peer has not been sent.
func (sd *sender) lacksBaseline(t *store.Table) bool {
	have := sd.sent[t.Name()]
	for origin, seq := range t.SyncState().Baselines {
		dot := version.Dot{Origin: origin, Seq: seq}
		if t.Vector().Covers(dot) && !have.Covers(dot) && (sd.transfer == nil || !sd.transfer.baselines[t.Name()].Covers(dot)) {
			return true
		}
	}
	return false
}

// missedPurge reports whether the peer may still have a row whose tombstone has been purged here.
func (sd *sender) missedPurge(t *store.Table) bool {
	missed := t.SyncState().Purged.Beyond(sd.sent[t.Name()])
	return slices.ContainsFunc(missed, func(d version.Dot) bool { return sd.transfer == nil || !sd.transfer.purgeChecked[t.Name()].Covers(d) })
}

// addPurgeState adds this node's record of its purges to a cut, for each table in which the peer
// missed one. The cut makes the peer's vector cover tombstones that it never had, so from then on it
// must behave as if it had purged them itself.
func (sd *sender) addPurgeState(c *cut.Cut) (err error) {
	for i := range c.Deltas {
		delta := &c.Deltas[i]
		t := sd.link.byName[delta.Table]
		if sd.sent[t.Name()].CoversAll(t.SyncState().Purged) {
			continue
		}
		delta.SyncState, err = sd.replica.store.Purges().State(t)
		if err != nil {
			return err
		}
	}
	return nil
}

// offer asks the peer's permission for a transfer of the tables in which it lacks something.
func (sd *sender) offer(lacking []*store.Table) error {
	offer, offered := &wire.Offer{PurgeFloors: map[string]int64{}}, version.Frontier{}
	for _, t := range lacking {
		offer.Tables = append(offer.Tables, t.Name())
		if sd.missedPurge(t) {
			offer.PurgeFloors[t.Name()] = t.SyncState().PurgeFloor
			offered[t.Name()] = t.SyncState().Purged
		}
		if sd.lacksBaseline(t) || len(sd.sent[t.Name()]) == 0 {
			rows, err := sd.replica.store.Rows().Estimate(t)
			if err != nil {
				return err
			}
			offer.Rows += rows
		}
	}
	sd.replica.stats.Transfers++
	sd.transfer = &transfer{purgeChecked: version.Frontier{}, baselines: version.Frontier{}, offered: offered}
	sd.enter(offering)
	sd.link.sendProgress()
	sd.link.send(offer)
	return nil
}

// takeGrant starts the transfer that the peer has accepted. A table that is empty at the peer needs no
// check for purged rows, and one whose earlier transfer broke off goes on from there if it can.
func (sd *sender) takeGrant(grant *wire.Grant) {
	x := sd.transfer
	x.grant = grant
	sd.enter(transferring)
	for _, name := range grant.Empty {
		x.purgeChecked.Add(name, x.offered[name].Dots()...)
	}
	for name, at := range grant.Resume {
		if t := sd.link.byName[name]; t == nil || !sd.replica.store.Transfers().CanResume(t, at) {
			delete(grant.Resume, name)
			continue
		}
		sd.replica.stats.Resumes++
		x.purgeChecked.Add(name, at.PurgeChecked.Dots()...)
		if at.Stage >= cut.StageBaseline {
			x.baselines.Add(name, at.Target.Baselines().Dots()...)
		}
	}
}

// stepTransfer does the next step of a transfer, in the order that the type transfer describes.
func (sd *sender) stepTransfer() error {
	link := sd.link
	x := sd.transfer
	switch {
	case sd.state == offering:
		return nil
	case link.comparer.mine != nil:
		return link.comparer.step(link.comparer.mine)
	case !sd.hasRoom():
		return nil
	}
	link.serve.schedule(sd.replica.now)
	if x.baseline != nil {
		return sd.sweepBaseline()
	}
	if x.swept < len(x.round) {
		return sd.sweepVersions()
	}
	for _, t := range link.holds.carried() {
		if sd.missedPurge(t) {
			return link.comparer.start(t, true)
		}
		if x.round == nil && sd.lacksBaseline(t) {
			return sd.startBaseline(t)
		}
	}
	if x.round != nil {
		return sd.endRound()
	}
	outcome, err := sd.sendMissed(&wire.Batch{Transfer: true})
	switch {
	case err != nil:
	case outcome == sentWhole: // that cut has ended the transfer
	case outcome == tooLarge:
		sd.startRound()
	default:
		link.serve.at = sd.replica.now + backoffMax
	}
	return err
}

// sweep starts a sweep of a table at a stage, or resumes one that an earlier transfer left there.
func (sd *sender) sweep(t *store.Table, stage cut.Stage) *store.Sweep {
	x, at := sd.transfer, sd.replica.store.Transfers().StartOfSweep(t, stage)
	if broken := x.grant.Resume[t.Name()]; broken != nil && (broken.Stage == stage || stage == cut.StageRows && broken.Stage == cut.StageParked) {
		at = *broken
		delete(x.grant.Resume, t.Name())
	}
	at.PurgeChecked = x.purgeChecked[t.Name()].Join(nil)
	return sd.replica.store.Transfers().Sweep(t, sd.sent[t.Name()], at)
}

// startBaseline begins to send a table's baseline. It sends all the rows if the table is small, if the
// peer's copy is empty, or if an earlier transfer broke off among them. Otherwise the peer may have
// most of them already, so the two copies are compared.
func (sd *sender) startBaseline(t *store.Table) error {
	x := sd.transfer
	rows, err := sd.replica.store.Rows().Estimate(t)
	if err != nil {
		return err
	}
	broken := x.grant.Resume[t.Name()]
	amongRows := broken != nil && broken.Stage == cut.StageRows && len(broken.Cursor) > 0
	x.compares = rows > sd.replica.opts.Limits.SweepRows && !slices.Contains(x.grant.Empty, t.Name()) && !amongRows
	if x.compares {
		delete(x.grant.Resume, t.Name())
	}
	x.baseline = sd.sweep(t, cut.StageRows)
	return nil
}

// sweepBaseline sends the next piece of the baseline, or starts the comparison that replaces its rows.
func (sd *sender) sweepBaseline() error {
	x := sd.transfer
	if x.compares && x.baseline.AtRows() {
		if err := sd.link.comparer.start(x.baseline.Table(), false); err != nil {
			return err
		}
		x.baseline.SkipRows()
		return nil
	}
	if err := sd.sendPiece(x.baseline); err != nil || !x.baseline.Done() {
		return err
	}
	x.baselines.Add(x.baseline.Table().Name(), x.baseline.Target().Dots()...)
	x.baseline = nil
	return nil
}

// startRound begins a sweep of each table in which the peer lacks versions.
func (sd *sender) startRound() {
	x := sd.transfer
	for _, t := range sd.lackingTables() {
		x.round = append(x.round, sd.sweep(t, cut.StageVersions))
	}
	x.missing = version.Frontier{}
	x.missing.Merge(sd.replica.missingPieces())
}

// sweepVersions sends the next piece of the present round.
func (sd *sender) sweepVersions() error {
	x := sd.transfer
	err := sd.sendPiece(x.round[x.swept])
	if x.round[x.swept].Done() {
		x.swept++
	}
	return err
}

func (sd *sender) sendPiece(sweep *store.Sweep) error {
	delta, err := sweep.Next()
	if err == nil {
		piece := &cut.Cut{Deltas: []cut.Delta{delta}}
		sd.sendBatch(&wire.Batch{Cut: piece, Transfer: true, Piece: true}, piece.Size().Bytes)
	}
	return err
}

// endRound moves the peer's vectors to what they were here when the round began.
func (sd *sender) endRound() error {
	x, advance := sd.transfer, &cut.Cut{}
	for _, sweep := range x.round {
		t := sweep.Table()
		advance.Deltas = append(advance.Deltas, cut.Delta{Table: t.Name(), Advance: sweep.Target().Beyond(sd.sent[t.Name()])})
	}
	if err := sd.addPurgeState(advance); err != nil {
		return err
	}
	x.round, x.swept = nil, 0
	x.missing.Merge(sd.replica.missingPieces())
	sd.sendBatch(&wire.Batch{Cut: advance, Missing: x.missing, Transfer: true, Piece: true}, advance.Size().Bytes)
	return nil
}
