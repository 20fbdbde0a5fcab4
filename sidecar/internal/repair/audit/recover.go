package audit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// A recovery that ends in one of these waits until the table or its links change.
var (
	errNoPeer       = errors.New("no peer that shares it can be reached")
	errOtherColumns = errors.New("many of its rows have vanished, and no peer with the same columns can restore them")
)

const (
	retryMin          = 50 * time.Millisecond
	retryMax          = 5 * time.Second
	absentMemberRetry = time.Minute
	// noticeTime is how long the status tells of rows that were restored.
	noticeTime = 24 * time.Hour
)

// attempt is how the last recovery of a table ended.
type attempt struct {
	err error
	// situation is the table's as it began.
	situation uint64
	ended     time.Time
	backoff   time.Duration
	// scanned is the session and Loss.Count for which the pass that needs no peer is done.
	scanned [2]uint64

	// waitedForPeer is when it first stood back for a neighbour's own recovery.
	waitedForPeer time.Time

	restored   int
	restoredAt time.Time
}

// situation changes with whatever could change the result of a recovery.
func situation(s *core.Session, t *store.Table) uint64 {
	sum := uint64(s.ID) + uint64(t.CaptureGap().Count) + t.Layout().ID
	for _, p := range sharers(s, t.Name()) {
		sum += uint64(p.ID) ^ p.Link.Info(t.Name()).Layout.ID
	}
	return sum
}

func (at attempt) stuck(s *core.Session, t *store.Table) bool {
	return (errors.Is(at.err, errNoPeer) || errors.Is(at.err, errOtherColumns)) && at.situation == situation(s, t)
}

func (at attempt) problem(s *core.Session, t *store.Table) string {
	const lost = "the triggers of table %s were lost, so some of its writes may not have replicated; "
	switch name := t.Def().Name; {
	case t.InCaptureGap() && at.err != nil && at.situation == situation(s, t):
		return fmt.Sprintf(lost+"it cannot be recovered yet: %v", name, at.err)
	case t.InCaptureGap():
		return fmt.Sprintf(lost+"it is being recovered", name)
	case at.restored > 0 && time.Since(at.restoredAt) < noticeTime:
		return fmt.Sprintf("%d rows of table %s vanished while its triggers were lost, and were restored from the peers; if they were meant to go, delete them again", at.restored, name)
	}
	return ""
}

// Recovering names a table whose recovery is due or under way, if there is one.
// It is for Core.Do.
func (a *Auditor) Recovering(s *core.Session) string {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, t := range s.Store().Tables() {
		// A wait passes over the members that are out of reach.
		at := a.recoveries[t.Name()]
		outOfReach := errors.Is(at.err, errNoPeer) || errors.Is(at.err, errAbsentMember)
		if t.InCaptureGap() && !(outOfReach && at.situation == situation(s, t)) {
			return t.Def().Name
		}
	}
	return ""
}

// Run recovers each table that becomes Suspect, until ctx ends.
func (a *Auditor) Run(ctx context.Context) {
	var parked sync.WaitGroup
	defer parked.Wait()
	parked.Go(func() { a.refetchParked(ctx) })
	for ctx.Err() == nil {
		changed := a.core.Changed()
		r, err := a.nextRecovery(ctx)
		if err != nil {
			select {
			case <-changed:
			case <-ctx.Done():
			}
		} else if r == nil {
			pause(ctx, retryMin)
		} else {
			a.noteEnd(r, r.run(ctx))
		}
	}
}

// nextRecovery waits for a table to need one. It returns nil while all that do are backing off.
func (a *Auditor) nextRecovery(ctx context.Context) (r *recovery, err error) {
	err = a.core.Await(ctx, func(s *core.Session) (needed bool, _ error) {
		for _, t := range s.Store().NotReady() {
			if !t.InCaptureGap() {
				continue
			}
			a.mu.Lock()
			last := a.recoveries[t.Name()]
			a.mu.Unlock()
			if last.stuck(s, t) {
				continue
			}
			needed = true
			if time.Since(last.ended) >= last.backoff || last.situation != situation(s, t) {
				r = a.newRecovery(s, t, last)
				break
			}
		}
		return needed, nil
	})
	return r, err
}

func (a *Auditor) noteEnd(r *recovery, err error) {
	at := r.attempt
	at.err, at.ended, at.backoff = err, time.Now(), 0
	switch {
	case err == nil:
		at.waitedForPeer = time.Time{}
		a.core.Logger.Info("a table whose triggers were lost has been recovered", "table", r.table, "writes", r.written)
	case errors.Is(err, errNoPeer) || errors.Is(err, errOtherColumns):
		a.core.Logger.Info("a table whose triggers were lost cannot be recovered yet", "table", r.table, "cause", err)
	case errors.Is(err, errAbsentMember):
		// No link of this node's need change when that member returns, or is removed.
		at.backoff = absentMemberRetry
	default:
		at.backoff = min(max(2*r.backoff, retryMin), retryMax)
		a.core.Logger.Debug("recover a table", "table", r.table, "error", err)
	}
	if r.restoredNow > 0 {
		at.restored, at.restoredAt = r.restoredNow, at.ended
		a.core.Logger.Warn("rows that vanished while a table's triggers were lost have been restored from the peers; if they were meant to go, delete them again",
			"table", r.table, "rows", r.restoredNow)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.recoveries[r.table] = at
}

// recovery finds the writes that a table took while its triggers were lost.
type recovery struct {
	attempt
	core       *core.Core
	table      string
	layout     *cut.Layout
	loss       store.CaptureGap
	session    uint64
	cache      bool
	widened    bool
	peers      []rpc.Node
	awaitLinks func(context.Context) (unreached []string)

	written, restoredNow int
}

func (a *Auditor) newRecovery(s *core.Session, t *store.Table, last attempt) *recovery {
	r := &recovery{attempt: last, core: a.core, table: t.Name(), layout: t.Layout(), loss: t.CaptureGap(), session: uint64(s.ID), cache: a.isCache(t), widened: t.GainedColumn()}
	r.situation, r.awaitLinks = situation(s, t), a.awaitLinks
	r.peers = sharerNodes(s, r.table)
	return r
}

// do runs f on the table, unless its triggers have been lost once more.
func (r *recovery) do(ctx context.Context, f func(*store.Store, *store.Table) error) error {
	return withTable(ctx, r.core, r.table, r.layout, func(st *store.Store, t *store.Table) error {
		if r.loss.Count != t.CaptureGap().Count || r.session != uint64(r.core.Mesh.Self().ID) {
			return errChanged
		}
		if t.InCaptureGap() {
			r.loss = t.CaptureGap()
		}
		return f(st, t)
	})
}

func (r *recovery) run(ctx context.Context) error {
	if err := r.recordAltered(ctx); err != nil {
		return err
	}
	if !r.cache {
		if err := r.compare(ctx); err != nil {
			return err
		}
	}
	for done := false; !done; {
		err := r.do(ctx, func(st *store.Store, t *store.Table) (err error) {
			r.written = t.CaptureGap().UnloggedWrites
			done, err = st.Repairs().EndRecovery(t)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// recordAltered is the pass that needs no peer.
func (r *recovery) recordAltered(ctx context.Context) error {
	scanned := [2]uint64{r.session, uint64(r.loss.Count)}
	if r.scanned == scanned {
		return nil
	}
	for cursor, more := "", true; more; more = cursor != "" {
		from := cursor
		err := r.do(ctx, func(st *store.Store, t *store.Table) (err error) {
			cursor, err = st.Repairs().DateGap(t, from)
			return err
		})
		if err != nil {
			return err
		}
	}
	for cursor, more := []byte(nil), true; more; more = cursor != nil {
		from := cursor
		err := r.do(ctx, func(st *store.Store, t *store.Table) (err error) {
			cursor, err = st.Repairs().RecordAltered(t, from)
			return err
		})
		if err != nil {
			return err
		}
	}
	r.scanned = scanned
	return nil
}

// compare asks every neighbour, since some may have lost their rows too. No row
// counts as deleted before all have been asked how many are gone.
func (r *recovery) compare(ctx context.Context) error {
	var pairs []*pair
	defer func() {
		for _, p := range pairs {
			p.close(ctx)
		}
	}()
	for _, peer := range r.peers {
		p, err := openPair(ctx, r.core, r.table, peer, flatOut, r.loss.Before)
		if errors.Is(err, errCache) {
			continue
		} else if err != nil {
			return err
		}
		pairs = append(pairs, p)
		if err := r.weigh(ctx, p); err != nil {
			return err
		}
	}
	if pairs == nil {
		return errNoPeer
	}
	if err := r.undoRebuild(ctx, pairs); err != nil {
		return err
	}
	unrestored := false
	for _, p := range pairs {
		err := p.each(ctx, func(batch []difference) error {
			unrestored = unrestored || r.loss.Restoring && !p.sameColumns() && slices.ContainsFunc(batch, vanished)
			return r.settle(ctx, p, batch)
		})
		if err != nil {
			return err
		} else if p.lagging {
			return errLagging
		}
	}
	if unrestored && !slices.ContainsFunc(pairs, (*pair).sameColumns) {
		return errOtherColumns
	}
	for cursor, more := "", !r.loss.Restoring; more; more = cursor != "" {
		from := cursor
		err := r.do(ctx, func(st *store.Store, t *store.Table) (err error) {
			cursor, err = st.Repairs().RecordPossibleDeletes(t, from)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// vanished reports whether a row that the peer holds has gone from here unlogged.
func vanished(d difference) bool {
	own := d.seen[here]
	return !own.Exists() && !own.Version.Erased && !d.parked()
}

// weigh decides whether so many rows have vanished that they must be restored:
// over a tenth, or all. The decision is stored, since restoring changes the count.
func (r *recovery) weigh(ctx context.Context, p *pair) error {
	var gone, unlogged int64
	err := p.each(ctx, func(batch []difference) error {
		for _, d := range batch {
			if vanished(d) {
				gone++
				if d.seen[here].PossibleDelete == 0 {
					unlogged++
				}
			}
		}
		return nil
	})
	if err != nil {
		return err
	} else if p.lagging {
		return errLagging
	}
	return r.do(ctx, func(st *store.Store, t *store.Table) error {
		if had := p.ends[there].before + int64(r.loss.UnloggedUpdates); gone == 0 || gone < had && 10*unlogged <= had {
			return nil
		}
		r.loss.Restoring = true
		return st.Repairs().BeginRestoring(t)
	})
}

// remedy is what a recovery does about a difference.
type remedy int

const (
	leave   remedy = iota // it is the peer's to recover, or an audit's to mend
	write                 // it was written here
	restore               // it vanished with too many others
	choose                // either end may have written it, so the audit's rule decides
)

func (r *recovery) remedy(d difference, sameColumns bool) remedy {
	own, theirs := d.seen[here], d.seen[there]
	switch {
	case d.parked():
		return leave
	case (own.MayBeStale || own.WrittenOverPeer) && own.Exists():
		// No neighbour has the logged version, or undoRebuild would have dealt with the row.
		if !theirs.Exists() && theirs.Integrity == store.Altered {
			return write
		}
		return choose
	case vanished(d):
		// A row with no version on a peer that lost its triggers too may be new there.
		mayBeNew := theirs.Integrity == store.Altered || d.suspect[there] && theirs.Version.IsBaseline() && own.PossibleDelete == 0
		if !r.loss.Restoring && !mayBeNew && !own.MayBeStale && !own.WrittenOverPeer {
			return write
		} else if sameColumns {
			return restore
		}
		return leave
	case !own.Exists() || own.Integrity == store.Intact:
		return leave
	case !theirs.Exists():
		if own.Version.IsBaseline() && theirs.PossibleDelete == 0 {
			return write
		}
		return leave
	case theirs.Integrity == store.Altered:
		return leave
	case d.suspect[there] && theirs.Integrity != store.Intact, r.widened && own.Nulls > theirs.Nulls:
		// In the second case the peer may have filled a new column that is empty here.
		return choose
	}
	return write
}

func (r *recovery) settle(ctx context.Context, p *pair, batch []difference) error {
	todo, sameColumns := map[remedy][]difference{}, p.sameColumns()
	for _, d := range batch {
		what := r.remedy(d, sameColumns)
		todo[what] = append(todo[what], d)
	}
	claims := make([]store.RepairRequest, len(todo[write]))
	for i, d := range todo[write] {
		claims[i] = store.RepairRequest{Key: dbadapter.Key(d.key), Own: d.seen[here], Peer: d.seen[there]}
	}
	if err := r.do(ctx, func(st *store.Store, t *store.Table) error { return st.Repairs().RecordUnlogged(t, claims) }); err != nil {
		return err
	}
	if err := p.repair(ctx, todo[restore], func(*difference) side { return there }); err != nil {
		return err
	}
	if r.loss.Restoring {
		r.restoredNow += len(todo[restore])
	}
	return p.repair(ctx, todo[choose], (*difference).winner)
}
