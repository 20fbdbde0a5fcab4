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

// tree has the sums of one copy. Each leaf is a range of key hashes, and each inner node is
// the sum of its children. It also remembers how far the descent has come.
type tree struct {
	depth  int
	leaves []uint64
	// differing has, in order, the nodes of level that are not known to be equal.
	// The root is the only child of a node above it, at level -1.
	level     int
	differing []uint32
}

// newTree returns the tree of an empty table.
func newTree(depth int) *tree {
	depth = min(max(depth, 0), DepthMax)
	return &tree{depth: depth, leaves: make([]uint64, 1<<(fanOutBits*depth)), level: -1, differing: []uint32{0}}
}

// leaf is the range that a key falls in.
func (t *tree) leaf(key dbadapter.Key) uint32 {
	return uint32(xxh3.HashString(string(key)) >> 32 >> (32 - fanOutBits*t.depth))
}

// add counts a row, given a hash of its values. Rows may come in any order.
func (t *tree) add(key dbadapter.Key, hash uint64) {
	t.leaves[t.leaf(key)] += xxh3.HashStringSeed(string(key), hash)
}

// done reports whether the descent has reached the leaves, or found no difference.
func (t *tree) done() bool { return t.level == t.depth || len(t.differing) == 0 }

func (t *tree) children() (nodes []uint32) {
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

func (t *tree) sum(child uint32) (sum uint64) {
	span := uint32(1) << (fanOutBits * (t.depth - t.level - 1))
	for _, leaf := range t.leaves[child*span : (child+1)*span] {
		sum += leaf
	}
	return sum
}

// sums has eight bytes for each child of each node that may differ.
func (t *tree) sums() (sums []byte) {
	for _, child := range t.children() {
		sums = binary.BigEndian.AppendUint64(sums, t.sum(child))
	}
	return sums
}

// compare takes the other end's sums and descends one level. It returns a bit for each sum,
// which is set if this end's differs.
func (t *tree) compare(sums []byte) (bits []byte, err error) {
	children := t.children()
	if t.done() || len(sums) != 8*len(children) {
		return nil, pack.ErrMalformed
	}
	bits = make([]byte, (len(children)+7)/8)
	for i, child := range children {
		if t.sum(child) != binary.BigEndian.Uint64(sums[8*i:]) {
			bits[i/8] |= 1 << (i % 8)
		}
	}
	return bits, t.narrow(bits)
}

// narrow descends one level, into the children whose bits are set.
func (t *tree) narrow(bits []byte) error {
	children := t.children()
	if t.done() || len(bits) != (len(children)+7)/8 {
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
