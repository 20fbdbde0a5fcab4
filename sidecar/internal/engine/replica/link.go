package replica

import (
	"fmt"
	"slices"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// Link is the replica's state for one adjacency.
type Link struct {
	peer      wire.NodeID
	transport Transport
	closed    bool
	inbox     []wire.Envelope

	greeting *wire.Greeting
	skew     time.Duration // the peer's clock less this node's
	groups   []string      // that both are in
	paused   bool          // by this node
	sharing
	route, routeTold *wire.Route // the peer's, and what it was last told

	// heard is what the peer has said that it has. untold is what this node has
	// gained and has not told it.
	heard, untold version.Frontier
	tellAt        time.Duration

	sending
	receiving
	holding
	asking
	// mine is the comparison that this node's transfer started, and theirs the peer's.
	mine, theirs *comparison
	comparisons  uint16

	serve, apply task
}

// Up reports a new adjacency.
func (r *Replica) Up(peer wire.NodeID, t Transport) *Link {
	l := &Link{peer: peer, transport: t, heard: version.Frontier{}, untold: version.Frontier{}}
	r.links = append(r.links, l)
	l.send(&wire.Greeting{
		Format: wire.Format, FormatOldest: wire.FormatOldest, Release: r.opts.Release,
		Name: r.store.Name(), Engine: r.store.Engine(), Groups: r.opts.Groups, Time: r.opts.Now().UnixMicro(),
		Database: r.store.ID(),
	})
	return l
}

// Down reports the end of an adjacency.
func (r *Replica) Down(l *Link) {
	l.closed, l.flooding, l.granted, l.transfer = true, false, false, nil
	l.inbox, l.queue, l.mine, l.theirs = nil, nil, nil, nil
	l.apply.wanted, l.serve.wanted = false, false
	r.serveSoon()
}

// serveSoon has every link looked at again.
func (r *Replica) serveSoon() {
	for _, l := range r.links {
		if !l.closed {
			l.serve.schedule(r.now)
		}
	}
}

// Receive takes a message, for the next Step.
func (r *Replica) Receive(l *Link, m wire.Envelope) {
	if !l.closed {
		l.inbox = append(l.inbox, m)
	}
}

func (l *Link) send(body wire.Body) {
	if m := (wire.Envelope{Body: body}); !l.closed {
		if l.catalog != nil {
			m.CatalogVersion = l.catalog.Version
		}
		l.transport.Send(m)
	}
}

// drop ends a link whose peer cannot be worked with.
func (r *Replica) drop(l *Link, reason error) {
	if !l.closed {
		r.Down(l)
		l.transport.Close(reason)
	}
}

// Met reports whether the two ends know each other's tables.
func (l *Link) Met() bool { return l.catalog != nil && !l.closed }

func (r *Replica) receiveAll(l *Link) {
	for len(l.inbox) > 0 && !r.needsRefresh && r.err == nil {
		m := l.inbox[0]
		l.inbox[0], l.inbox = wire.Envelope{}, l.inbox[1:]
		if err := r.receive(l, m); err != nil {
			r.drop(l, err)
		} else {
			l.serve.schedule(r.now)
		}
	}
}

func (r *Replica) receive(l *Link, m wire.Envelope) error {
	switch body := m.Body.(type) {
	case *wire.Greeting:
		return r.takeGreeting(l, body)
	case *wire.Clock:
		if l.greeting != nil {
			r.hearClock(l, body.Time)
		}
		return nil
	case *wire.ComparisonPacket:
		for _, c := range []*comparison{l.mine, l.theirs} {
			c.receivePacket(r.now, body.Packet)
		}
		return nil
	case *wire.Hold:
		l.takeHold(body.Tables)
		r.serveSoon()
		return nil
	case *wire.Catalog:
		if l.greeting != nil {
			r.takeCatalog(l, body)
			return nil
		}
	}
	if !l.Met() {
		return fmt.Errorf("the peer sent %T before its catalog", m.Body)
	}
	current := m.CatalogVersion == r.catalog.version
	switch body := m.Body.(type) {
	case *wire.Route:
		l.route = body
	case *wire.Progress:
		r.hear(l, body.Have)
		l.acknowledge(body.Batches)
	case *wire.Batch:
		r.hear(l, body.Have)
		r.enqueue(l, body, current)
	case *wire.Changed:
		l.changed = body.Tables
		r.serveSoon()
	case *wire.Pull:
		l.pulled = true
	case *wire.Offer:
		if current {
			l.offer, l.granted, l.theirs = body, false, nil
		}
	case *wire.Grant:
		if current && l.transfer != nil {
			r.takeGrant(l, body)
		}
	default:
		if current {
			return r.receiveComparing(l, body)
		}
	}
	return nil
}

// SkewMax is the difference of clocks above which people should know: it is
// more than a greeting's time on the way, and enough to decide conflicts wrongly.
const SkewMax = time.Minute

func (r *Replica) takeGreeting(l *Link, g *wire.Greeting) error {
	if l.greeting != nil {
		return fmt.Errorf("the peer greeted twice")
	}
	if g.FormatOldest > wire.Format || g.Format < wire.FormatOldest {
		return fmt.Errorf("node %q runs rowcast %s and this node %s, which are too far apart; upgrade the older", g.Name, g.Release, r.opts.Release)
	}
	if l.groups = common(r.opts.Groups, g.Groups); l.groups == nil {
		return fmt.Errorf("node %q is in the groups %q and this node in %q; neighbours must share one", g.Name, g.Groups, r.opts.Groups)
	}
	l.greeting = g
	r.hearClock(l, g.Time)
	l.paused = r.pauses(l)
	r.sendCatalog(l)
	return nil
}

func common(a, b []string) (both []string) {
	for _, name := range a {
		if slices.Contains(b, name) {
			both = append(both, name)
		}
	}
	return both
}

// hear takes what the peer has gained.
func (r *Replica) hear(l *Link, have version.Frontier) {
	l.confirm(have)
	l.heard.Merge(have)
	for name := range have {
		if t := l.byName[name]; t != nil {
			r.store.NotePeerHas(t, l.heard[name])
		}
	}
	l.sent.Merge(have)
	for name, v := range have {
		if t := l.byName[name]; t != nil {
			l.ahead.Add(name, v.Beyond(t.Vector())...)
		}
	}
}

// takeUntold returns what the peer has not been told, which the caller must send.
func (l *Link) takeUntold() (have version.Frontier) {
	if len(l.untold) > 0 {
		have, l.untold = l.untold, version.Frontier{}
	}
	l.tellAt = 0
	return have
}

// tell acknowledges batches at once, and tells of other gains a little later, in
// case a batch goes that way and can carry them.
func (r *Replica) tell(l *Link) {
	if !l.Met() {
		return
	}
	if len(l.untold) > 0 && l.tellAt == 0 {
		l.tellAt = r.now + tellInterval
	}
	if l.batchesDone != l.acknowledged || l.tellAt != 0 && l.tellAt <= r.now {
		l.sendProgress()
	} else if l.tellAt != 0 {
		r.wake(l.tellAt)
	}
}

func (l *Link) sendProgress() {
	l.acknowledged = l.batchesDone
	l.send(&wire.Progress{Batches: l.batchesDone, Have: l.takeUntold()})
}

// Purged must follow a call of the store's Purge on t.
func (r *Replica) Purged(t *store.Table) {
	for _, l := range r.links {
		if l.byName[t.Name()] == t {
			l.noteMissedPurge(t)
			// What it sent before it had the tombstones may still be on its way.
			if len(l.stillAhead()[t.Name()]) > 0 && len(t.SyncState().Purged) > 0 {
				l.markMissedPurge(t)
			}
		}
	}
	r.Notice(dbadapter.News{Changes: true})
}

// noteMissedPurge remembers that the peer has missed purged tombstones. That lasts as
// long as the link, since a row that it wrote before may be on its way after.
func (l *Link) noteMissedPurge(t *store.Table) {
	if !l.heard[t.Name()].CoversAll(t.SyncState().Purged) {
		l.markMissedPurge(t)
	}
}

func (l *Link) markMissedPurge(t *store.Table) {
	ownWrite := func(dot version.Dot) bool { return dot.Origin.MayBe(l.greeting.Name) }
	restored := l.missedPurges[t.Name()].Restored || slices.ContainsFunc(t.Vector().Beyond(l.heard[t.Name()]), ownWrite)
	l.missedPurges[t.Name()] = store.MissedPurge{Floor: t.SyncState().PurgeFloor, Restored: restored}
}
