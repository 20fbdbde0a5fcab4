package peers

import (
	"context"
	"errors"
	"maps"
	"net"
	"slices"
	"syscall"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/discovery"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/members"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/overlay"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

const (
	// roundTime is how long each address gets its turn, when there are too many to dial at once.
	roundTime = 5 * time.Second
	// reviewTime is the longest between choices, since time alone makes members fail.
	reviewTime = time.Minute
	// refusalTime is how long a live member that cannot be dialled is passed over.
	refusalTime = 10 * time.Minute
	// strangersMax is how many of one name's addresses are tried at once.
	strangersMax = 3
)

// steering decides what to dial. One goroutine uses it.
type steering struct {
	*Peers
	// resting maps an address to the key of the member that answered there. The address is not dialled
	// while there is another path to that member.
	resting map[string]string
	refused map[wire.NodeID]time.Time
}

// choose returns what to keep connected, and how soon to choose again.
func (s *steering) choose(sources []discovery.Source) (wants map[string]want, again time.Duration) {
	s.mu.Lock()
	dialers := make(map[string]dialer, len(s.dialers))
	for id, d := range s.dialers {
		dialers[id] = *d
	}
	s.unresolved = slices.DeleteFunc(slices.Clone(sources), func(s discovery.Source) bool { return len(s.Addresses) > 0 })
	s.mu.Unlock()

	wants = map[string]want{}
	for _, source := range sources {
		for _, address := range source.Addresses {
			wants[address] = want{addresses: []string{address}, source: source.Name}
		}
		for id, d := range dialers {
			if d.up && d.source == source.Name { // DNS may give only some of the addresses each time
				wants[id] = d.want
			}
		}
	}
	if s.core.Config().Topology == config.TopologyFixed {
		return wants, reviewTime
	}
	nodes, round := s.roster.Nodes(), int(s.core.Uptime()/roundTime)
	rotates := s.steerOverlay(nodes, dialers, round, wants)
	for _, source := range sources {
		rotates = s.thin(source, nodes, dialers, round, wants) || rotates
	}
	if rotates {
		return wants, roundTime
	}
	return wants, reviewTime
}

// steerOverlay adds the overlay's wants, and takes away the links that are spare.
func (s *steering) steerOverlay(nodes []members.Node, dialers map[string]dialer, round int, wants map[string]want) (rotates bool) {
	maps.DeleteFunc(s.refused, func(_ wire.NodeID, at time.Time) bool { return time.Since(at) > refusalTime })
	for _, d := range dialers {
		if d.reachable && d.failures > len(d.addresses) {
			s.refused[d.peer] = time.Now()
		}
	}
	view, byID, ids := s.view(nodes, dialers)
	view.Round = round
	plan := overlay.Choose(view)
	// A hang-up would interrupt the copy.
	if s.core.Copy() != api.CopyReady {
		plan.Spare = nil
	}
	for id, d := range dialers {
		if spare := slices.Contains(plan.Spare, ids[d.Peer]); d.up && spare && d.source != "" {
			s.resting[id] = byID[ids[d.Peer]].Key
		} else if d.up && !spare && d.member != "" {
			wants[id] = d.want
		}
	}
	var keeps []wire.NodeID
	for _, id := range slices.Concat(plan.Keep, plan.Probe) {
		n := byID[id]
		gone := n.State == api.MemberFailed || n.State == api.MemberStopped
		wants[n.Key] = want{addresses: s.roster.Addresses(n.Member), member: n.Key, reachable: n.Reachable, peer: n.ID, gone: gone}
		if n.Reachable {
			keeps = append(keeps, n.ID)
		}
	}
	s.roster.Keep(keeps)
	return plan.Rotates
}

// view puts the roster in the overlay's terms. A member keeps its ID across restarts.
func (s *steering) view(nodes []members.Node, dialers map[string]dialer) (view overlay.View, byID map[overlay.ID]members.Node, ids map[wire.NodeID]overlay.ID) {
	byID, ids = map[overlay.ID]members.Node{}, map[wire.NodeID]overlay.ID{}
	for _, n := range nodes {
		id := overlay.ID(xxh3.HashString(n.Key))
		if _, clone := byID[id]; clone {
			id = overlay.ID(n.ID)
		}
		byID[id] = n
		if n.Reachable {
			ids[n.ID] = id
		}
	}
	translate := func(nodes []wire.NodeID) (known []overlay.ID) {
		for _, node := range nodes {
			if id, ok := ids[node]; ok {
				known = append(known, id)
			}
		}
		return known
	}
	cached := cachedTables(nodes)
	for id, n := range byID {
		_, refused := s.refused[n.ID]
		m := overlay.Member{ID: id, Groups: overlayGroups(n.Member, cached), Alive: n.Reachable, Links: translate(n.Links), Keeps: translate(n.Keeps)}
		m.Dialable = !n.Fixed && !refused && len(s.roster.Addresses(n.Member)) > 0
		view.Members = append(view.Members, m)
		if n.Self {
			view.Self = m
		}
	}
	for _, d := range dialers {
		if d.up && d.named() {
			view.Named = append(view.Named, ids[d.Peer])
		}
	}
	view.Latency = func(a, b overlay.ID) (time.Duration, bool) { return s.latency(byID[a].ID, byID[b].ID) }
	return view, byID, ids
}

func cachedTables(nodes []members.Node) (tables []string) {
	for _, n := range nodes {
		tables = append(tables, n.Caches...)
	}
	slices.Sort(tables)
	return slices.Compact(tables)
}

// overlayGroups adds a group for the full copies of each cached table, so that
// they are connected without the caches, which do not carry it.
func overlayGroups(m members.Member, cached []string) []string {
	groups := slices.Clip(m.Groups)
	for _, table := range cached {
		for i := 0; i < len(m.Groups) && !slices.Contains(m.Caches, table); i++ {
			groups = append(groups, m.Groups[i]+"\x00"+table)
		}
	}
	return groups
}

// thin limits what is dialled for a name with many addresses. It drops the addresses of members
// that the overlay now looks after, and tries the unknown ones a few at a time.
func (s *steering) thin(source discovery.Source, nodes []members.Node, dialers map[string]dialer, round int, wants map[string]want) (rotates bool) {
	var strangers []string
	for _, address := range slices.Sorted(maps.Keys(wants)) {
		if wants[address].source != source.Name {
			continue
		}
		oneOfMany := !dialers[address].up && (len(source.Addresses) > 1 || source.Name == discovery.LAN)
		if slices.ContainsFunc(nodes, func(n members.Node) bool {
			return n.Reachable && (n.Key == s.resting[address] || oneOfMany && !n.Fixed && slices.Contains(n.Addresses, address))
		}) {
			delete(wants, address)
			continue
		}
		delete(s.resting, address)
		if oneOfMany && !s.core.Mesh.Linked(dialers[address].Peer) {
			strangers = append(strangers, address)
		}
	}
	// Each node starts elsewhere, so that the first address does not get every call.
	first := int(s.core.Mesh.Self().ID%1024) + round*strangersMax
	for i := strangersMax; i < len(strangers); i++ {
		delete(wants, strangers[(first+i)%len(strangers)])
	}
	return len(strangers) > strangersMax
}

// knockTime is how long the machine of a stopped member has to refuse a connection.
const knockTime = 250 * time.Millisecond

// StillStopped reports whether a member announced a clean stop, and its port
// shows that it has not started again. A fixed topology looks on loopback only.
func (p *Peers) StillStopped(ctx context.Context, key string) bool {
	nodes := p.roster.Nodes()
	i := slices.IndexFunc(nodes, func(n members.Node) bool { return n.Key == key })
	if i < 0 || nodes[i].State != api.MemberStopped || nodes[i].Roams {
		return false
	}
	addresses := p.roster.Addresses(nodes[i].Member)
	if len(addresses) == 0 || !discovery.IsLoopback(addresses[0]) && (nodes[i].Fixed || p.core.Config().Topology == config.TopologyFixed) {
		return false
	}
	conn, err := (&net.Dialer{Timeout: knockTime}).DialContext(ctx, "tcp", addresses[0])
	if err == nil {
		conn.Close()
	}
	return errors.Is(err, syscall.ECONNREFUSED)
}
