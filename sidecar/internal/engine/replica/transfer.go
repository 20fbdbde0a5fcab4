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

func (l *Link) lacksBaseline(t *store.Table) bool {
	have := l.sent[t.Name()]
	for origin, seq := range t.SyncState().Baselines {
		dot := version.Dot{Origin: origin, Seq: seq}
		if t.Vector().Covers(dot) && !have.Covers(dot) && (l.transfer == nil || !l.transfer.baselines[t.Name()].Covers(dot)) {
			return true
		}
	}
	return false
}

// missedPurge reports whether the peer may hold a row whose tombstone is gone here.
func (l *Link) missedPurge(t *store.Table) bool {
	missed := t.SyncState().Purged.Beyond(l.sent[t.Name()])
	return slices.ContainsFunc(missed, func(d version.Dot) bool { return l.transfer == nil || !l.transfer.purgeChecked[t.Name()].Covers(d) })
}

// addPurgeState passes the purges on to a peer whose vector is about to cover
// tombstones that it never had.
func (r *Replica) addPurgeState(l *Link, c *cut.Cut) (err error) {
	for i := range c.Deltas {
		delta := &c.Deltas[i]
		t := l.byName[delta.Table]
		if l.sent[t.Name()].CoversAll(t.SyncState().Purged) {
			continue
		}
		if delta.SyncState, err = r.store.PurgeState(t); err != nil {
			return err
		}
	}
	return nil
}

func (r *Replica) offer(l *Link, behind []*store.Table) error {
	offer, offered := &wire.Offer{PurgeFloors: map[string]int64{}}, version.Frontier{}
	for _, t := range behind {
		offer.Tables = append(offer.Tables, t.Name())
		if l.missedPurge(t) {
			offer.PurgeFloors[t.Name()], offered[t.Name()] = t.SyncState().PurgeFloor, t.SyncState().Purged
		}
		if l.lacksBaseline(t) || len(l.sent[t.Name()]) == 0 {
			rows, err := r.store.Estimate(t)
			if err != nil {
				return err
			}
			offer.Rows += rows
		}
	}
	r.stats.Transfers++
	l.transfer = &transfer{purgeChecked: version.Frontier{}, baselines: version.Frontier{}, offered: offered}
	l.sendProgress()
	l.send(offer)
	return nil
}

// takeGrant takes the peer's leave, and what it has of an earlier transfer.
func (r *Replica) takeGrant(l *Link, grant *wire.Grant) {
	x := l.transfer
	x.grant = grant
	for _, name := range grant.Empty {
		x.purgeChecked.Add(name, x.offered[name].Dots()...)
	}
	for name, at := range grant.Resume {
		if t := l.byName[name]; t == nil || !r.store.CanResume(t, at) {
			delete(grant.Resume, name)
			continue
		}
		r.stats.Resumes++
		if x.purgeChecked.Add(name, at.PurgeChecked.Dots()...); at.Stage >= cut.StageBaseline {
			x.baselines.Add(name, at.Target.Baselines().Dots()...)
		}
	}
}

func (r *Replica) stepTransfer(l *Link) error {
	x := l.transfer
	switch {
	case x.grant == nil:
		return nil
	case l.mine != nil:
		return r.stepComparison(l, l.mine)
	case !r.hasRoom(l):
		return nil
	}
	l.serve.schedule(r.now)
	if x.baseline != nil {
		return r.sweepBaseline(l)
	}
	if x.swept < len(x.round) {
		return r.sweepVersions(l)
	}
	for _, t := range l.carried() {
		if l.missedPurge(t) {
			return r.compare(l, t, true)
		}
		if x.round == nil && l.lacksBaseline(t) {
			return r.startBaseline(l, t)
		}
	}
	if x.round != nil {
		return r.endRound(l)
	}
	outcome, err := r.sendMissed(l, &wire.Batch{Transfer: true})
	switch {
	case err != nil:
	case outcome == sentWhole:
		l.transfer = nil
	case outcome == tooLarge:
		for _, t := range l.behind() {
			x.round = append(x.round, r.sweep(l, t, cut.StageVersions))
		}
	default:
		l.serve.at = r.now + backoffMax
	}
	return err
}

// sweep starts a sweep at a stage, or takes up one that was broken there.
func (r *Replica) sweep(l *Link, t *store.Table, stage cut.Stage) *store.Sweep {
	x, at := l.transfer, r.store.StartOfSweep(t, stage)
	if broken := x.grant.Resume[t.Name()]; broken != nil && (broken.Stage == stage || stage == cut.StageRows && broken.Stage == cut.StageParked) {
		at = *broken
		delete(x.grant.Resume, t.Name())
	}
	at.PurgeChecked = x.purgeChecked[t.Name()].Join(nil)
	return r.store.Sweep(t, l.sent[t.Name()], at)
}

// startBaseline sends a table's baseline rows if the peer has few or none of
// them, and otherwise compares.
func (r *Replica) startBaseline(l *Link, t *store.Table) error {
	x := l.transfer
	rows, err := r.store.Estimate(t)
	if err != nil {
		return err
	}
	broken := x.grant.Resume[t.Name()]
	amongRows := broken != nil && broken.Stage == cut.StageRows && len(broken.Cursor) > 0
	x.compares = rows > r.opts.Limits.SweepRows && !slices.Contains(x.grant.Empty, t.Name()) && !amongRows
	if x.compares {
		delete(x.grant.Resume, t.Name())
	}
	x.baseline = r.sweep(l, t, cut.StageRows)
	return nil
}

func (r *Replica) sweepBaseline(l *Link) error {
	x := l.transfer
	if x.compares && x.baseline.AtRows() {
		if err := r.compare(l, x.baseline.Table(), false); err != nil {
			return err
		}
		x.baseline.SkipRows()
		return nil
	}
	if err := r.sendPiece(l, x.baseline); err != nil || !x.baseline.Done() {
		return err
	}
	x.baselines.Add(x.baseline.Table().Name(), x.baseline.Target().Dots()...)
	x.baseline = nil
	return nil
}

func (r *Replica) sweepVersions(l *Link) error {
	x := l.transfer
	err := r.sendPiece(l, x.round[x.swept])
	if x.round[x.swept].Done() {
		x.swept++
	}
	return err
}

func (r *Replica) sendPiece(l *Link, sweep *store.Sweep) error {
	delta, err := sweep.Next()
	if err == nil {
		piece := &cut.Cut{Deltas: []cut.Delta{delta}}
		r.sendBatch(l, &wire.Batch{Cut: piece, Transfer: true, Piece: true}, piece.Size().Bytes)
	}
	return err
}

// endRound moves the peer's vectors to what they were here when the round began.
func (r *Replica) endRound(l *Link) error {
	x, advance := l.transfer, &cut.Cut{}
	for _, sweep := range x.round {
		t := sweep.Table()
		advance.Deltas = append(advance.Deltas, cut.Delta{Table: t.Name(), Advance: sweep.Target().Beyond(l.sent[t.Name()])})
	}
	if err := r.addPurgeState(l, advance); err != nil {
		return err
	}
	x.round, x.swept = nil, 0
	r.sendBatch(l, &wire.Batch{Cut: advance, Missing: r.missingPieces(), Transfer: true, Piece: true}, advance.Size().Bytes)
	return nil
}
