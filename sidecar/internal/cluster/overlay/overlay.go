// Package overlay chooses the links of --topology auto. It is a pure function of
// what one node knows.
//
// Each group's members stand on a few rings, in an order drawn from their IDs. A
// node keeps a link to the next live member on each. One ring connects the group;
// together they are a random graph, so paths are short and failures rarely split
// it. The members that a node passes over as dead are its to probe, which is how
// two halves meet again.
package overlay

import (
	"cmp"
	"math"
	"slices"
	"time"
)

const (
	// Rings is how many links a node dials in each group. About as many dial it.
	Rings = 3
	// LinksMax is how many links a node has before those that name it look elsewhere.
	LinksMax = 8
	// probesSteady dead members are probed all the time, and probesInTurn more each round.
	probesSteady, probesInTurn = 2, 2
	// nearChoices is among how many members the nearest is sought. It bounds how
	// many can choose one well-placed member.
	nearChoices = 16
)

// ID names a member.
type ID uint64

// Member is what the choosing node knows of one.
type Member struct {
	ID     ID
	Groups []string
	// Alive says that there is a path to it, and Dialable that dialling it may work.
	Alive, Dialable bool
	// Links are its neighbours, and Keeps those that it has chosen.
	Links, Keeps []ID
}

// View is what one node knows.
type View struct {
	Self    Member
	Members []Member // Self may be among them
	// Named are the neighbours that the node's options name.
	Named []ID
	// Round counts up as time passes.
	Round int
	// Latency, if not nil, estimates the round trip between two members.
	Latency func(a, b ID) (estimate time.Duration, known bool)
}

// Plan is what the node should do.
type Plan struct {
	// Keep are the live members to have links to, and Probe the dead ones to dial.
	Keep, Probe []ID
	// Spare are neighbours to hang up on. Every member stays reachable even if all
	// nodes do so at once.
	Spare []ID
	// Rotates says that the next Round has other probes.
	Rotates bool
}

// Choose makes a node's plan. The order of the view's members does not matter.
func Choose(v View) (p Plan) {
	var dead []ID
	for _, group := range v.Self.Groups {
		var live, gone []ID
		for i := range v.Members {
			switch m := &v.Members[i]; {
			case m.ID == v.Self.ID || !m.Dialable || !slices.Contains(m.Groups, group):
			case m.Alive:
				live = append(live, m.ID)
			default:
				gone = append(gone, m.ID)
			}
		}
		next, passed := successors(v.Self.ID, live, gone)
		p.Keep, dead = slices.Concat(p.Keep, next, v.nearest(live)), append(dead, passed...)
	}
	slices.Sort(p.Keep)
	p.Keep = slices.Compact(p.Keep)
	p.Probe, p.Rotates = v.probes(dead)
	p.Spare = v.spare(p.Keep)
	return p
}

// position is SplitMix64's finalizer, which never gives two IDs one place.
func position(id ID, ring int) uint64 {
	x := uint64(id) + uint64(ring+1)*0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

func distance(from, to ID, ring int) uint64 { return position(to, ring) - position(from, ring) }

// successors finds another live member on each ring, and the dead ones before them.
func successors(self ID, live, gone []ID) (next, passed []ID) {
	for ring := range Rings {
		best, least := self, uint64(math.MaxUint64)
		for _, id := range live {
			if d := distance(self, id, ring); d < least && !slices.Contains(next, id) {
				best, least = id, d
			}
		}
		if best != self {
			next = append(next, best)
		}
		for _, id := range gone {
			if distance(self, id, ring) < least {
				passed = append(passed, id)
			}
		}
	}
	return next, passed
}

func (v View) alongRing(ids []ID, ring int) []ID {
	return slices.SortedFunc(slices.Values(ids), func(a, b ID) int {
		return cmp.Compare(distance(v.Self.ID, a, ring), distance(v.Self.ID, b, ring))
	})
}

// nearest is the one link, or none, that latency chooses.
func (v View) nearest(live []ID) (best []ID) {
	if v.Latency == nil {
		return nil
	}
	least := time.Duration(math.MaxInt64)
	for _, id := range v.alongRing(live, Rings)[:min(len(live), nearChoices)] {
		if estimate, known := v.Latency(v.Self.ID, id); known && estimate < least {
			best, least = []ID{id}, estimate
		}
	}
	return best
}

func (v View) probes(dead []ID) (probes []ID, rotates bool) {
	dead = slices.Compact(v.alongRing(dead, 0))
	if len(dead) <= probesSteady+probesInTurn {
		return dead, false
	}
	probes, rest := slices.Clone(dead[:probesSteady]), dead[probesSteady:]
	for i := range probesInTurn {
		probes = append(probes, rest[(v.Round*probesInTurn+i)%len(rest)])
	}
	return probes, true
}

// spare lists the links that neither end has chosen, and that chosen links lead around.
func (v View) spare(keep []ID) (spare []ID) {
	if !subset(keep, v.Self.Links) || subset(v.Self.Links, keep) {
		return nil
	}
	self := v.Self
	self.Keeps = keep
	byID := make(map[ID]*Member, len(v.Members))
	for i := range v.Members {
		byID[v.Members[i].ID] = &v.Members[i]
	}
	byID[self.ID] = &self
	for _, id := range self.Links {
		m := byID[id]
		if m == nil || chosen(&self, m) || slices.Contains(v.Named, id) && len(m.Links) <= LinksMax {
			continue
		}
		if !slices.ContainsFunc(self.Groups, func(group string) bool { return slices.Contains(m.Groups, group) && !leads(byID, &self, id, group) }) {
			spare = append(spare, id)
		}
	}
	return spare
}

func subset(some, all []ID) bool {
	return !slices.ContainsFunc(some, func(id ID) bool { return !slices.Contains(all, id) })
}

func chosen(a, b *Member) bool {
	return slices.Contains(a.Keeps, b.ID) || slices.Contains(b.Keeps, a.ID)
}

// leads reports whether chosen links within a group lead from one member to another.
func leads(byID map[ID]*Member, from *Member, to ID, group string) bool {
	seen := map[ID]bool{from.ID: true}
	for todo := []*Member{from}; len(todo) > 0 && !seen[to]; todo = todo[1:] {
		for _, id := range todo[0].Links {
			if m := byID[id]; m != nil && !seen[id] && m.Alive && slices.Contains(m.Groups, group) && chosen(todo[0], m) {
				seen[id], todo = true, append(todo, m)
			}
		}
	}
	return seen[to]
}
