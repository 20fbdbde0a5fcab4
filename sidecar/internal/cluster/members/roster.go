package members

import (
	"cmp"
	"context"
	"maps"
	"net"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// presence is what one run of a node says of itself. It is sent only when it changes. A node
// counts as alive if a path leads to it over links that both of their ends list, so the Hellos
// between neighbours are the only heartbeat.
type presence struct {
	ID     wire.NodeID     `json:"id"`
	Seq    uint64          `json:"seq"`
	Key    string          `json:"key"`
	Member Member          `json:"member"`
	State  api.MemberState `json:"state"`
	// Links are its neighbours, and Keeps those that its overlay has chosen.
	Links []wire.NodeID `json:"links,omitempty"`
	Keeps []wire.NodeID `json:"keeps,omitempty"`
	// Roams says that its next run will have another port.
	Roams bool `json:"roams,omitempty"`
	// Away is how long the node that passes this on has had no path to it.
	Away time.Duration `json:"away,omitempty"`
}

// heard is another node's presence.
type heard struct {
	presence
	from wire.NodeID
	lost time.Time // zero while there is a path to it
}

// Roster is one node's view of the members. It is safe for concurrent use, and
// never waits for the database.
type Roster struct {
	core     *core.Core
	listener *net.TCPAddr
	host     string

	mu         sync.Mutex
	self       presence
	others     map[wire.NodeID]*heard
	registry   []Member
	identified Member   // the part of this node's entry that no option changes
	written    Member   // this node's entry, as it last wrote it
	seenAt     []string // this node's addresses, as neighbours see them
	keeps      []wire.NodeID
	joining    joining
	stopping   bool
	changed    chan struct{}
}

// joining is how far a node has come since it started, or was cut off for too long.
type joining struct {
	linked, level bool
	alone         time.Time // since when it has had no link
}

// New returns the roster of a node that listens at an address.
func New(c *core.Core, listener *net.TCPAddr) *Roster {
	r := &Roster{core: c, listener: listener, host: thisHost(), others: map[wire.NodeID]*heard{}, changed: make(chan struct{})}
	askGossip.Handle(c.Mesh, r.hear)
	return r
}

// Changed returns a channel that is closed when Nodes may next have changed.
func (r *Roster) Changed() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.changed
}

func (r *Roster) announce() {
	close(r.changed)
	r.changed = make(chan struct{})
}

// Run keeps the roster, and tells the neighbours, until ctx ends.
func (r *Roster) Run(ctx context.Context) {
	var workers sync.WaitGroup
	defer workers.Wait()
	workers.Go(func() { r.core.Watch(ctx, store.Members, func(s *core.Session) error { return r.Read(s.Store()) }) })
	workers.Go(func() { r.stayRegistered(ctx) })
	workers.Go(func() { r.watch(ctx) })
	telling := map[*core.Peer]context.CancelFunc{}
	for ctx.Err() == nil {
		changed, neighbours := r.core.Changed(), r.core.Neighbours()
		r.update(func() {})
		for p, stop := range telling {
			if !slices.Contains(neighbours, p) {
				stop()
				delete(telling, p)
			}
		}
		for _, p := range neighbours {
			if telling[p] == nil {
				ctx, stop := context.WithCancel(ctx)
				telling[p] = stop
				workers.Go(func() { r.tell(ctx, p.ID) })
				workers.Go(func() { r.awaitLevel(ctx, p) })
			}
		}
		select {
		case <-ctx.Done():
		case <-changed:
		}
	}
}

func (r *Roster) update(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
	r.describeSelf()
}

// Keep tells the others which links this node's overlay has chosen.
func (r *Roster) Keep(ids []wire.NodeID) { r.update(func() { r.keeps = ids }) }

// levelWaitMax ends the wait to be level with a neighbour whose writes never pause.
const levelWaitMax = 5 * time.Second

// awaitLevel notes when the node first has all that a neighbour has.
func (r *Roster) awaitLevel(ctx context.Context, p *core.Peer) {
	waiting, cancel := context.WithTimeout(ctx, levelWaitMax)
	defer cancel()
	_ = r.core.Await(waiting, func(s *core.Session) (bool, error) { // if the session ends, so does the link
		neighbour, met := s.Neighbour(s.Now(), p.Link)
		return met && !neighbour.Ahead, nil
	})
	r.update(func() { r.joining.level = r.joining.level || ctx.Err() == nil })
}

// describeSelf brings this node's presence up to date. r.mu is held.
func (r *Roster) describeSelf() {
	now := r.self
	now.ID, now.Member, now.Links, now.Keeps = r.core.Mesh.Self().ID, r.entry(r.identified), nil, r.keeps
	now.Key = now.Member.Key
	for _, p := range r.core.Neighbours() {
		now.Links = append(now.Links, p.ID)
	}
	slices.Sort(now.Links)
	now.Links = slices.Compact(now.Links)
	if now.Member.Fixed {
		now.Keeps = now.Links
	}
	_, port, _ := net.SplitHostPort(r.core.Config().Listen)
	now.Roams, now.State = port == "0", r.nextState(len(now.Links) > 0)
	if !reflect.DeepEqual(now, r.self) {
		now.Seq++
		r.self = now
		r.findPaths()
	}
}

// nextState gives this node's state. It is passive until it has a link, active until it has caught
// up, and then online. The first node of a cluster needs no link.
func (r *Roster) nextState(linked bool) api.MemberState {
	cfg, j := r.core.Config(), &r.joining
	switch {
	case linked:
		j.linked, j.alone = true, time.Time{}
	case j.alone.IsZero():
		j.alone = time.Now()
	case time.Since(j.alone) >= cfg.FailAfter:
		j.linked, j.level = false, false
	}
	first := len(r.registry) <= 1 && !cfg.MDNS
	for _, g := range cfg.ServerGroups() {
		first = first && len(g.Peers) == 0
	}
	switch {
	case r.stopping:
		return api.MemberStopped
	case !j.linked && !first:
		return api.MemberPassive
	case r.core.Copy() != api.CopyReady || j.linked && !j.level:
		return api.MemberActive
	}
	return api.MemberOnline
}

// forgetAfter is how long a run that has ended is remembered beside a later one.
const forgetAfter = time.Minute

// findPaths finds the nodes to which there is a path. r.mu is held.
func (r *Roster) findPaths() {
	found := map[wire.NodeID]bool{}
	for todo := []*presence{&r.self}; len(todo) > 0; todo = todo[1:] {
		for _, id := range todo[0].Links {
			if h := r.others[id]; h != nil && !found[id] && h.State != api.MemberStopped && slices.Contains(h.Links, todo[0].ID) {
				found[id], todo = true, append(todo, &h.presence)
			}
		}
	}
	now := time.Now()
	for id, h := range r.others {
		if found[id] {
			h.lost = time.Time{}
		} else if h.lost.IsZero() {
			h.lost = now
		}
	}
	latest := r.latest()
	maps.DeleteFunc(r.others, func(_ wire.NodeID, h *heard) bool {
		return !h.lost.IsZero() && now.Sub(h.lost) > forgetAfter && latest[h.Key] != h
	})
	r.announce()
}

// latest gives each member's most recent run, by key: one that is alive, or else the one that was
// lost last.
func (r *Roster) latest() map[string]*heard {
	latest := make(map[string]*heard, len(r.others))
	for _, h := range r.others {
		if old := latest[h.Key]; old == nil || !old.lost.IsZero() && (h.lost.IsZero() || h.lost.After(old.lost)) {
			latest[h.Key] = h
		}
	}
	return latest
}

// Registered returns the keys of the members that this node's registry has.
func (r *Roster) Registered() map[string]bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	keys := make(map[string]bool, len(r.registry))
	for _, m := range r.registry {
		keys[m.Key] = true
	}
	return keys
}

// Node is a member and its present state. If several nodes run on copies of one database, each is
// a Node.
type Node struct {
	Member
	Self, Reachable bool
	State           api.MemberState
	// ID, Links and Keeps are those of a node that is reachable.
	ID           wire.NodeID
	Links, Keeps []wire.NodeID
	// Away is how long it has been unreachable, at least. Seen is when it was last reachable, or zero
	// if that is not known.
	Away time.Duration
	Seen time.Time
	// Roams says that it may come back at another port.
	Roams bool
}

// Nodes lists the members that are not retired, in order of name.
func (r *Roster) Nodes() []Node {
	r.mu.Lock()
	defer r.mu.Unlock()
	live := func(p *presence) Node {
		return Node{Member: p.Member, Self: p == &r.self, Reachable: true, State: p.State, ID: p.ID, Links: p.Links, Keeps: p.Keeps}
	}
	nodes, latest := []Node{live(&r.self)}, r.latest()
	for _, h := range r.others {
		if h.lost.IsZero() {
			nodes = append(nodes, live(&h.presence))
		}
	}
	for _, m := range r.registry {
		n, h := Node{Member: m, State: api.MemberUnreachable, Away: r.core.Uptime()}, latest[m.Key]
		if m.Key == r.self.Key || h != nil && h.lost.IsZero() {
			continue
		} else if h != nil {
			n.Away, n.Seen, n.Roams = time.Since(h.lost), h.lost, h.Roams
		}
		if h != nil && h.State == api.MemberStopped {
			n.State = api.MemberStopped
		} else if n.Away >= r.core.Config().FailAfter {
			n.State = api.MemberFailed
		}
		nodes = append(nodes, n)
	}
	slices.SortFunc(nodes, func(a, b Node) int { return cmp.Or(cmp.Compare(a.Key, b.Key), cmp.Compare(a.ID, b.ID)) })
	return nodes
}
