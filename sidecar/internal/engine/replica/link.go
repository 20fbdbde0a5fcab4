package replica

import (
	"fmt"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// This file opens and closes links, passes each incoming message to the part that handles it, and
// keeps the two ends informed of what the other has.

// Link is the replica's state for its connection to one neighbour.
type Link struct {
	replica   *Replica
	peer      wire.NodeID
	transport Transport
	closed    bool
	inbox     []wire.Envelope

	greeting *wire.Greeting
	skew     time.Duration // the peer's clock less this node's
	groups   []string      // the server groups that both nodes are in
	paused   bool          // this node has paused the link
	sharing
	// route is the peer's place in the spanning tree, and routeTold is what it was last told of ours.
	route, routeTold *wire.Route

	// heard is what the peer has said that it has. untold is what this node has gained and has not yet
	// reported to the peer, which it will do by tellAt.
	heard, untold version.Frontier
	tellAt        time.Duration

	sender   sender
	receiver receiver
	holds    holds
	comparer comparer
	asking

	serve, apply task
}

// Up starts a link to a neighbour that has connected, and greets it.
func (r *Replica) Up(peer wire.NodeID, t Transport) *Link {
	l := &Link{replica: r, peer: peer, transport: t, heard: version.Frontier{}, untold: version.Frontier{}}
	l.sender = sender{replica: r, link: l}
	l.receiver = receiver{replica: r, link: l}
	l.holds = holds{replica: r, link: l}
	l.comparer = comparer{replica: r, link: l}
	r.links = append(r.links, l)
	l.send(&wire.Greeting{
		Format: wire.Format, FormatOldest: wire.FormatOldest, Release: r.opts.Release,
		Name: r.store.Name(), Engine: r.store.Engine(), Groups: r.opts.Groups, Time: r.opts.Now().UnixMicro(),
		Database: r.store.ID(),
	})
	return l
}

// Down ends a link whose connection has closed.
func (r *Replica) Down(l *Link) {
	l.closed = true
	l.receiver.granted = false
	l.sender.enter(behind)
	l.inbox = nil
	l.receiver.queue = nil
	l.comparer.mine, l.comparer.theirs = nil, nil
	l.apply.wanted, l.serve.wanted = false, false
	r.serveSoon()
}

// serveSoon schedules the serve task of every open link, after a change that may concern them all.
func (r *Replica) serveSoon() {
	for _, l := range r.links {
		if !l.closed {
			l.serve.schedule(r.now)
		}
	}
}

// Receive queues a message from a neighbour. The next Step handles it.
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
func (l *Link) drop(reason error) {
	if !l.closed {
		l.replica.Down(l)
		l.transport.Close(reason)
	}
}

// Met reports whether the two ends know each other's tables.
func (l *Link) Met() bool { return l.catalog != nil && !l.closed }

func (l *Link) receiveAll() {
	r := l.replica
	for len(l.inbox) > 0 && !r.needsRefresh && r.err == nil {
		m := l.inbox[0]
		l.inbox[0], l.inbox = wire.Envelope{}, l.inbox[1:]
		if err := l.receive(m); err != nil {
			l.drop(err)
		} else {
			l.serve.schedule(r.now)
		}
	}
}

// receive handles one message. An error means that the link must end.
func (l *Link) receive(m wire.Envelope) error {
	r := l.replica
	switch body := m.Body.(type) {
	case *wire.Greeting:
		return l.takeGreeting(body)
	case *wire.Clock:
		if l.greeting != nil {
			l.hearClock(body.Time)
		}
		return nil
	case *wire.ComparisonPacket:
		for _, c := range []*comparison{l.comparer.mine, l.comparer.theirs} {
			c.receivePacket(r.now, body.Packet)
		}
		return nil
	case *wire.Hold:
		l.holds.take(body.Tables)
		r.serveSoon()
		return nil
	case *wire.Catalog:
		if l.greeting != nil {
			l.takeCatalog(body)
			return nil
		}
	}
	if !l.Met() {
		return fmt.Errorf("the peer sent %T before its catalog", m.Body)
	}
	// A message that was meant for an earlier catalog of this node may name tables that have changed
	// since. Its cut or request is ignored: the peer starts over when the new catalog reaches it.
	current := m.CatalogVersion == r.catalog.version
	switch body := m.Body.(type) {
	case *wire.Route:
		l.route = body
	case *wire.Progress:
		l.hear(body.Have)
		l.sender.acknowledge(body.Batches)
	case *wire.Batch:
		l.hear(body.Have)
		l.receiver.enqueue(body, current)
	case *wire.Changed:
		l.changed = body.Tables
		r.serveSoon()
	case *wire.Pull:
		l.sender.pulled = true
	case *wire.Offer:
		if current {
			l.receiver.offer = body
			l.receiver.granted = false
			l.comparer.theirs = nil
		}
	case *wire.Grant:
		if current && l.sender.inTransfer() {
			l.sender.takeGrant(body)
		}
	default:
		if current {
			return l.comparer.receive(body)
		}
	}
	return nil
}

// SkewMax is the difference between two nodes' clocks above which the user is warned. A greeting's
// travel time cannot explain that much, and it is enough to make the wrong write win a conflict.
const SkewMax = time.Minute

func (l *Link) takeGreeting(g *wire.Greeting) error {
	r := l.replica
	if l.greeting != nil {
		return fmt.Errorf("the peer greeted twice")
	}
	if g.FormatOldest > wire.Format || g.Format < wire.FormatOldest {
		return fmt.Errorf("node %q runs rowcast %s and this node %s, which are too far apart; upgrade the older", g.Name, g.Release, r.opts.Release)
	}
	l.groups = common(r.opts.Groups, g.Groups)
	if l.groups == nil {
		return fmt.Errorf("node %q is in the groups %q and this node in %q; neighbours must share one", g.Name, g.Groups, r.opts.Groups)
	}
	l.greeting = g
	l.hearClock(g.Time)
	l.paused = l.pauses()
	l.sendCatalog()
	return nil
}

// common returns the names that are in both lists, or nil if there are none.
func common(a, b []string) (both []string) {
	for _, name := range a {
		if slices.Contains(b, name) {
			both = append(both, name)
		}
	}
	return both
}

// hear records what the peer says that it has gained. None of that need be sent to it any more.
func (l *Link) hear(have version.Frontier) {
	l.holds.confirm(have)
	l.heard.Merge(have)
	for name := range have {
		if t := l.byName[name]; t != nil {
			l.replica.store.Deliveries().NotePeerHas(t, l.heard[name])
		}
	}
	l.sender.sent.Merge(have)
	for name, v := range have {
		if t := l.byName[name]; t != nil {
			l.receiver.ahead.Add(name, v.Beyond(t.Vector())...)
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

// tell acknowledges batches at once, since the peer waits for that to send more. It reports other
// gains a little later, in case a batch goes to the peer meanwhile and can carry them.
func (l *Link) tell() {
	r := l.replica
	if !l.Met() {
		return
	}
	if len(l.untold) > 0 && l.tellAt == 0 {
		l.tellAt = r.now + tellInterval
	}
	mustAcknowledge := l.receiver.batchesDone != l.receiver.acknowledged
	reportIsDue := l.tellAt != 0 && l.tellAt <= r.now
	if mustAcknowledge || reportIsDue {
		l.sendProgress()
	} else if l.tellAt != 0 {
		r.wake(l.tellAt)
	}
}

func (l *Link) sendProgress() {
	l.receiver.acknowledged = l.receiver.batchesDone
	l.send(&wire.Progress{Batches: l.receiver.batchesDone, Have: l.takeUntold()})
}
