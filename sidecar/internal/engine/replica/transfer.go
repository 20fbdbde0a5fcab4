package replica

import (
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// transfer brings a peer up where one cut cannot. Table by table it first
// clears purges that the peer missed and sends baselines that it lacks. Then it
// sweeps versions in rounds, until the rest fits the whole cut that ends it.
// The peer's vector moves only at the end of a round.
type transfer struct {
	grant *wire.Grant // nil until the peer has answered
	// purgeChecked has the purges for which the peer holds no row, and baselines those
	// whose rows it has been sent.
	purgeChecked, baselines version.Frontier
	// offered has the purges whose floors the offer told of.
	offered version.Frontier

	baseline *store.Sweep
	compares bool           // a comparison takes the place of its rows
	round    []*store.Sweep // of versions; the first swept are done
	swept    int
}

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

// missedPurge reports whether the peer may hold a row whose tombstone is gone here.
func (sd *sender) missedPurge(t *store.Table) bool {
	missed := t.SyncState().Purged.Beyond(sd.sent[t.Name()])
	return slices.ContainsFunc(missed, func(d version.Dot) bool { return sd.transfer == nil || !sd.transfer.purgeChecked[t.Name()].Covers(d) })
}

// addPurgeState passes the purges on to a peer whose vector is about to cover
// tombstones that it never had.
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

func (sd *sender) offer(lacking []*store.Table) error {
	offer, offered := &wire.Offer{PurgeFloors: map[string]int64{}}, version.Frontier{}
	for _, t := range lacking {
		offer.Tables = append(offer.Tables, t.Name())
		if sd.missedPurge(t) {
			offer.PurgeFloors[t.Name()], offered[t.Name()] = t.SyncState().PurgeFloor, t.SyncState().Purged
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

// takeGrant takes the peer's leave, and what it has of an earlier transfer.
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

func (sd *sender) stepTransfer() error {
	x := sd.transfer
	switch {
	case sd.state == offering:
		return nil
	case sd.link.comparer.mine != nil:
		return sd.link.comparer.step(sd.link.comparer.mine)
	case !sd.hasRoom():
		return nil
	}
	sd.link.serve.schedule(sd.replica.now)
	if x.baseline != nil {
		return sd.sweepBaseline()
	}
	if x.swept < len(x.round) {
		return sd.sweepVersions()
	}
	for _, t := range sd.link.holds.carried() {
		if sd.missedPurge(t) {
			return sd.link.comparer.start(t, true)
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
		for _, t := range sd.lackingTables() {
			x.round = append(x.round, sd.sweep(t, cut.StageVersions))
		}
	default:
		sd.link.serve.at = sd.replica.now + backoffMax
	}
	return err
}

// sweep starts a sweep at a stage, or takes up one that was broken there.
func (sd *sender) sweep(t *store.Table, stage cut.Stage) *store.Sweep {
	x, at := sd.transfer, sd.replica.store.Transfers().StartOfSweep(t, stage)
	if broken := x.grant.Resume[t.Name()]; broken != nil && (broken.Stage == stage || stage == cut.StageRows && broken.Stage == cut.StageParked) {
		at = *broken
		delete(x.grant.Resume, t.Name())
	}
	at.PurgeChecked = x.purgeChecked[t.Name()].Join(nil)
	return sd.replica.store.Transfers().Sweep(t, sd.sent[t.Name()], at)
}

// startBaseline sends a table's baseline rows if the peer has few or none of
// them, and otherwise compares.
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
	sd.sendBatch(&wire.Batch{Cut: advance, Missing: sd.replica.missingPieces(), Transfer: true, Piece: true}, advance.Size().Bytes)
	return nil
}
