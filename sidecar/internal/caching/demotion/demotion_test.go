package demotion

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
)

// node has a bit in rows for each write that it holds.
type node struct {
	Copy
	full bool
	rows uint64
}

type message struct {
	from, to, run, attempt int
	rows                   uint64
	answer                 bool
}

// simulate has every node try to leave, over links that lose, repeat and reorder,
// while nodes write, crash and return. It reports a broken promise, if there is one.
func simulate(seed uint64, keeps func(*Copy) bool) (drops int, broken string) {
	random := rand.New(rand.NewPCG(seed, 0))
	nodes := make([]node, 2+random.IntN(4))
	runs, replicas := make([]int, len(nodes)), 1+random.IntN(len(nodes)-1)
	for i := range nodes {
		nodes[i].full = true
	}
	var network []message
	var written uint64
	for range 400 {
		i := random.IntN(len(nodes))
		switch n, other, dice := &nodes[i], &nodes[random.IntN(len(nodes))], random.IntN(20); {
		case dice == 0:
			n.Copy, runs[i] = Copy{}, runs[i]+1
		case dice == 1:
			n.Stay()
		case dice == 2 && !n.full && other.full:
			n.full, n.rows = true, 0
		case dice == 3 && n.full && n.Stays() && written < 1<<62:
			n.rows, written = n.rows|(written+1), written<<1|1
		case dice < 8 && n.full && other.full && n.Stays():
			n.rows |= other.rows
		case dice < 10 && n.full && n.Stays():
			attempt := n.Leave()
			for to := range nodes {
				network = append(network, message{from: i, to: to, run: runs[i], attempt: attempt, rows: n.rows})
			}
		case dice < 12 && n.MayDrop(replicas):
			n.Stay()
			n.full, n.rows, drops = false, 0, drops+1
		case len(network) > 0:
			at := random.IntN(len(network))
			m := network[at]
			if dice != 12 {
				network = slices.Delete(network, at, at+1)
			}
			if to := &nodes[m.to]; dice == 13 || m.from == m.to {
				continue
			} else if m.answer && m.run == runs[m.to] {
				to.Confirm(m.attempt, strconv.Itoa(m.from))
			} else if !m.answer && to.full && keeps(&to.Copy) && to.rows&m.rows == m.rows {
				network = append(network, message{from: m.to, to: m.from, run: m.run, attempt: m.attempt, answer: true})
			}
		}
		copies, held := 0, uint64(0)
		for _, n := range nodes {
			if n.full {
				copies, held = copies+1, held|n.rows
			}
		}
		if copies < replicas {
			return drops, "too few copies remain"
		} else if held != written {
			return drops, "a write is lost"
		}
	}
	return drops, ""
}

func TestEnoughCopiesRemain(t *testing.T) {
	total, caught := 0, 0
	for seed := range uint64(2000) {
		drops, broken := simulate(seed, (*Copy).Stays)
		total += drops
		if broken != "" {
			t.Fatalf("seed %d: %s", seed, broken)
		}
		if _, broken := simulate(seed, func(*Copy) bool { return true }); broken != "" {
			caught++
		}
	}
	if total < 1000 || caught == 0 {
		t.Fatalf("%d copies were dropped, and %d runs caught a node that vouches while it leaves; the simulation is too mild", total, caught)
	}
}
