package overlay

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"
)

// node is a simulated member. It knows its own side of a partition truly, and
// all others as dead. Nodes choose from one view and then act together.
type node struct {
	Member
	down    bool
	side    int
	part    int // the nodes that links lead to share it
	dialled []ID
	seed    ID
	resting bool // it has hung up on its seed
}

type world struct {
	*testing.T
	random *rand.Rand
	nodes  []*node
	byID   map[ID]*node
	round  int
}

func newWorld(t *testing.T, seed uint64) *world {
	return &world{T: t, random: rand.New(rand.NewPCG(seed, 0)), byID: map[ID]*node{}}
}

// join adds nodes that name seed. One in ten can only dial out.
func (w *world) join(count int, seed ID, groups ...string) {
	for range count {
		n := &node{Member: Member{ID: ID(w.random.Uint64()), Groups: groups, Dialable: len(w.nodes)%10 != 9}, seed: seed}
		w.nodes, w.byID[n.ID] = append(w.nodes, n), n
	}
}

func (w *world) up() []*node {
	return slices.DeleteFunc(slices.Clone(w.nodes), func(n *node) bool { return n.down })
}

// trace breaks the links that cannot last, and counts the parts that are left.
func (w *world) trace() (parts int) {
	for _, n := range w.nodes {
		n.Links, n.part = nil, 0
	}
	for _, n := range w.nodes {
		n.dialled = slices.DeleteFunc(n.dialled, func(id ID) bool { return !n.reaches(w.byID[id]) || slices.Contains(n.Links, id) })
		for _, id := range n.dialled {
			n.Links, w.byID[id].Links = append(n.Links, id), append(w.byID[id].Links, n.ID)
		}
	}
	for _, first := range w.up() {
		if first.part != 0 {
			continue
		}
		parts++
		first.part = parts
		for todo := []*node{first}; len(todo) > 0; todo = todo[1:] {
			for _, id := range todo[0].Links {
				if n := w.byID[id]; n.part == 0 {
					n.part, todo = parts, append(todo, n)
				}
			}
		}
	}
	return parts
}

func (n *node) reaches(other *node) bool { return !n.down && !other.down && n.side == other.side }

// step reports whether any link was made or ended.
func (w *world) step() (changed bool) {
	views := map[int][]Member{}
	for _, n := range w.up() {
		if views[n.part] == nil {
			for _, other := range w.nodes {
				other.Alive = other.part == n.part
				views[n.part] = append(views[n.part], other.Member)
			}
		}
	}
	for _, n := range w.up() {
		plan := Choose(View{Self: n.Member, Members: views[n.part], Named: []ID{n.seed}, Round: w.round})
		wanted := slices.Concat(plan.Keep, plan.Probe)
		if seed := w.byID[n.seed]; seed != nil {
			n.resting = slices.Contains(plan.Spare, n.seed) || n.resting && seed.part == n.part
			if !n.resting {
				wanted = append(wanted, n.seed)
			}
		}
		before := slices.Clone(n.dialled)
		n.Keeps, n.dialled = plan.Keep, slices.DeleteFunc(n.dialled, func(id ID) bool { return slices.Contains(plan.Spare, id) })
		for _, id := range wanted {
			if n.reaches(w.byID[id]) && !slices.Contains(n.Links, id) && !slices.Contains(n.dialled, id) {
				n.dialled = append(n.dialled, id)
			}
		}
		changed = changed || !slices.Equal(before, n.dialled)
	}
	w.round++
	return changed
}

// settle demands that the links soon stop changing, in so many parts, and stay few.
func (w *world) settle(what string, parts, linksMax int) {
	w.Helper()
	began, now := w.round, w.trace()
	for quiet := 0; quiet < 2 || now != parts; {
		quiet++
		if w.step() {
			quiet = 0
		}
		before := now
		now = w.trace()
		if now > before {
			w.Fatalf("%s: hanging up split %d parts into %d", what, before, now)
		} else if w.round > began+30 {
			w.Fatalf("%s: %d parts after 30 rounds, want %d and no more change", what, now, parts)
		}
	}
	most, ends := 0, 0
	for _, n := range w.up() {
		most, ends = max(most, len(n.Links)), ends+len(n.Links)
	}
	w.Logf("%s: %d rounds, %.1f links a node, at most %d", what, w.round-began-2, float64(ends)/float64(len(w.up())), most)
	if most > linksMax {
		w.Fatalf("%s: a node has %d links, want at most %d", what, most, linksMax)
	}
}

func TestAThousandNodesStayConnectedByFewLinks(t *testing.T) {
	// Nodes that only dial out add to the six links of those that they dial.
	const linksMax = 2 * LinksMax
	w := newWorld(t, 1)
	w.join(1, 0, "default")
	seed := w.nodes[0]
	w.join(999, seed.ID, "default")
	w.settle("all name one seed", 1, linksMax)

	seed.down = true
	for range 2 {
		for _, n := range w.nodes[1:] {
			n.down = w.random.IntN(5) == 0
		}
		via := w.up()[slices.IndexFunc(w.up(), func(n *node) bool { return n.Dialable })]
		w.join(20, via.ID, "default")
		w.settle("churn with the seed gone", 1, linksMax)
	}

	for _, n := range w.nodes {
		n.side = w.random.IntN(2)
	}
	w.settle("a partition", 2, linksMax)
	for _, n := range w.nodes {
		n.side, n.down = 0, n.down || w.random.IntN(3) == 0
	}
	if w.trace() < 2 {
		t.Fatal("the halves were not apart")
	}
	w.settle("healed, with a third more dead", 1, linksMax)
}

func TestTheLastTwoOfManyFindEachOther(t *testing.T) {
	for seed := range uint64(20) {
		w := newWorld(t, seed)
		w.join(40, 0, "default")
		for _, n := range w.nodes[2:] {
			n.down = true
		}
		w.settle("two left", 1, 1)
	}
}

func TestLinksStayWithinGroups(t *testing.T) {
	w := newWorld(t, 2)
	w.join(1, 0, "shops", "ships")
	w.join(30, w.nodes[0].ID, "shops")
	w.join(30, w.nodes[0].ID, "ships")
	w.settle("two groups", 1, 3*LinksMax)
	for _, n := range w.nodes[1:] {
		for _, id := range n.Links {
			if !slices.Contains(w.byID[id].Groups, n.Groups[0]) {
				t.Fatalf("a node of %q has a link to one of %q", n.Groups, w.byID[id].Groups)
			}
		}
	}
}

func TestChoiceIgnoresOrderAndLatencyAddsOneLink(t *testing.T) {
	var v View
	for id := range ID(nearChoices) {
		v.Members = append(v.Members, Member{ID: id, Groups: []string{"g"}, Alive: id%4 != 1, Dialable: true})
	}
	v.Self = v.Members[0]
	plan := Choose(v)
	slices.Reverse(v.Members)
	if !reflect.DeepEqual(Choose(v), plan) || len(plan.Keep) != Rings {
		t.Fatalf("chose %+v, and in reverse %+v", plan, Choose(v))
	}
	near := v.Members[slices.IndexFunc(v.Members, func(m Member) bool { return m.Alive && !slices.Contains(plan.Keep, m.ID) })].ID
	v.Latency = func(_, to ID) (time.Duration, bool) {
		if to == near {
			return time.Millisecond, true
		}
		return time.Second, true
	}
	if got := Choose(v).Keep; len(got) != Rings+1 || !slices.Contains(got, near) {
		t.Fatalf("kept %v, want %v and %d", got, plan.Keep, near)
	}
}
