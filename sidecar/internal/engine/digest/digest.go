// Package digest sums a table's rows over ranges of their keys' hashes, so that
// two copies can find where they differ without agreeing on an order of keys.
package digest

import (
	"encoding/binary"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
)

const (
	fanOutBits = 4
	fanOut     = 1 << fanOutBits
	// DepthMax gives 65,536 leaves, which take half a megabyte.
	DepthMax = 4
)

// DepthFor is the depth at which a leaf of a table has a few rows.
func DepthFor(rows int64) (depth int) {
	for ; rows > fanOut && depth < DepthMax; rows /= fanOut {
		depth++
	}
	return depth
}

// Tree is the sums of one copy, and the state of a descent in step with another.
// Both descend from the root: one side sends Sums, the other answers with
// Compare, and the first takes that with Narrow, until both are Done.
type Tree struct {
	depth  int
	leaves []uint64
	// differing has, in order, the nodes of level that are not known to be equal.
	// The root is the only child of a node above it, at level -1.
	level     int
	differing []uint32
}

// New returns the tree of an empty table.
func New(depth int) *Tree {
	depth = min(max(depth, 0), DepthMax)
	return &Tree{depth: depth, leaves: make([]uint64, 1<<(fanOutBits*depth)), level: -1, differing: []uint32{0}}
}

// Leaf is the range that a key falls in.
func (t *Tree) Leaf(key dbadapter.Key) uint32 {
	return uint32(xxh3.HashString(string(key)) >> 32 >> (32 - fanOutBits*t.depth))
}

// Add counts a row, given a hash of its values.
func (t *Tree) Add(key dbadapter.Key, hash uint64) {
	t.leaves[t.Leaf(key)] += xxh3.HashStringSeed(string(key), hash)
}

// Done reports whether the descent has reached the leaves, or found no difference.
func (t *Tree) Done() bool { return t.level == t.depth || len(t.differing) == 0 }

// Differing lists, in order, the leaves that differ, once the tree is Done.
func (t *Tree) Differing() []uint32 { return t.differing }

func (t *Tree) children() (nodes []uint32) {
	if t.level < 0 {
		return []uint32{0}
	}
	for _, parent := range t.differing {
		for i := range uint32(fanOut) {
			nodes = append(nodes, parent*fanOut+i)
		}
	}
	return nodes
}

func (t *Tree) sum(child uint32) (sum uint64) {
	span := uint32(1) << (fanOutBits * (t.depth - t.level - 1))
	for _, leaf := range t.leaves[child*span : (child+1)*span] {
		sum += leaf
	}
	return sum
}

// Sums has eight bytes for each child of each node that may differ.
func (t *Tree) Sums() (sums []byte) {
	for _, child := range t.children() {
		sums = binary.BigEndian.AppendUint64(sums, t.sum(child))
	}
	return sums
}

// Compare takes the other side's Sums, descends, and returns a bit for each that differs.
func (t *Tree) Compare(sums []byte) (bits []byte, err error) {
	children := t.children()
	if t.Done() || len(sums) != 8*len(children) {
		return nil, pack.ErrMalformed
	}
	bits = make([]byte, (len(children)+7)/8)
	for i, child := range children {
		if t.sum(child) != binary.BigEndian.Uint64(sums[8*i:]) {
			bits[i/8] |= 1 << (i % 8)
		}
	}
	return bits, t.Narrow(bits)
}

// Narrow descends by the other side's answer to Sums.
func (t *Tree) Narrow(bits []byte) error {
	children := t.children()
	if t.Done() || len(bits) != (len(children)+7)/8 {
		return pack.ErrMalformed
	}
	t.level, t.differing = t.level+1, nil
	for i, child := range children {
		if bits[i/8]&(1<<(i%8)) != 0 {
			t.differing = append(t.differing, child)
		}
	}
	return nil
}
