// Package version is rowcast's model of time: who wrote a row, who has seen
// the write, and which of two writes wins. Everything here is a pure function.
package version

import (
	"cmp"
	"fmt"

	"github.com/zeebo/xxh3"
)

// Origin identifies one unbroken run of a sidecar's writes. From the top, its
// bits are: one that marks a baseline, 20 from the node's name, and 43 random.
type Origin uint64

const (
	baselineBit Origin = 1 << 63
	randomBits         = 43
	nameMask    Origin = (1<<20 - 1) << randomBits
)

// NewOrigin draws an origin for a node. It is never zero.
func NewOrigin(node string, random uint64) Origin {
	return Origin(xxh3.HashString(node))&nameMask | Origin(max(random>>(64-randomBits), 1))
}

// MayBe reports whether a node of that name could have drawn o. About one name in a million matches by
// chance, so the answer must not decide anything that could lose a row.
func (o Origin) MayBe(node string) bool { return o&nameMask == NewOrigin(node, 0)&nameMask }

// Baseline returns the dot that stands for all the rows that a table had before rowcast was installed
// on it.
func (o Origin) Baseline() Dot { return Dot{o | baselineBit, 2} }

// IsBaseline reports whether o is the origin of a baseline dot.
func (o Origin) IsBaseline() bool { return o&baselineBit != 0 }

func (o Origin) String() string { return fmt.Sprintf("%016x", uint64(o)) }

// Dot names one cut, and all the rows of that cut share it. A cut that is too large is sent in pieces.
// Every piece but the last has an odd sequence, and the last piece or a whole cut has an even one. So
// an odd number in a vector shows that the table is missing pieces.
type Dot struct {
	Origin Origin
	Seq    uint32
}

// IsPiece reports whether more of the same cut follows d.
func (d Dot) IsPiece() bool { return d.Seq%2 == 1 }

// Next returns the origin's next dot. piece says whether more of the same cut will follow it.
func (d Dot) Next(piece bool) Dot {
	d.Seq++
	if d.IsPiece() != piece {
		d.Seq++
	}
	return d
}

// Version is one state of one row. The zero Version is that of a baseline row.
type Version struct {
	Origin Origin
	Stamp  int64 // microseconds since 1970, raised where the write must beat another: see Stamp
	Seq    uint32
	Erased bool
	// Born says that its node inserted the row, and no other has written it since.
	Born bool
}

// Dot returns the cut that v was made in.
func (v Version) Dot() Dot { return Dot{v.Origin, v.Seq} }

// IsBaseline reports whether the row predates rowcast.
func (v Version) IsBaseline() bool { return v.Origin == 0 }

// Compare orders two versions of one row: the greater wins.
func (v Version) Compare(w Version) int {
	return cmp.Or(cmp.Compare(v.Stamp, w.Stamp), cmp.Compare(v.Origin, w.Origin), cmp.Compare(v.Seq, w.Seq))
}

// WriteStep is the least amount by which a write's stamp exceeds the stamp that it replaces. A row
// that rowcast itself reissues exceeds it by only one. So if the application on one node replaces a
// version while another node reissues it, the application's write wins.
const WriteStep = 16

// Stamp returns the stamp for a write made at a time. The result is above both the stamp that the
// write replaces and the table's purge floor, even if the clock is behind them. A time of zero means
// that rowcast is reissuing the row.
func Stamp(time, replaced, purgeFloor int64) int64 {
	if time == 0 {
		return max(replaced, purgeFloor) + 1
	}
	return max(time, max(replaced, purgeFloor)+WriteStep)
}
