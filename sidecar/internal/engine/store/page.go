package store

import (
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// A page holds the versions of up to 32 rows whose keys differ only in the low
// bits of a final integer, so a bulk write costs one ledger entry for 32 rows.
// Any other key has a page to itself.
type page struct {
	name    string // what its keys have in common: see locate
	present uint32 // a bit for each index that has a slot
	slots   []slot // in order of index
	stored  bool   // the ledger has it
	dirty   bool
	// touched has a bit for each row whose version or values this work changed.
	touched uint32
	// listed is the origin that the journal last listed the page under, in this work.
	listed version.Origin
}

// slot is what is known of one row besides its values.
type slot struct {
	version.Version
	marks
	// hash is of the row as it was stored, so that an audit can tell which copy
	// changed unseen. It is zero if unknown.
	hash uint32
}

type marks struct {
	shape     uint8 // the columns that hash was taken over: see tableState.Shapes
	canonical bool  // hash is over canonical values, as the database may respell them
	parked    bool  // the version's row is held in the ledger, and is not in the table
	spilled   bool  // the ledger holds values for columns that the table lacks
}

const (
	pageBits = 5
	// pageTag replaces the Kind of the final integer in a page's name.
	pageTag = 0x05
)

// locate appends the name of a key's page to dst, and gives its index there.
func locate(dst []byte, key dbadapter.Key) (name []byte, index uint) {
	dst = append(dst, key...)
	for rest := dbadapter.Row(dst); len(rest) > 0; {
		v, after, _ := rest.Next()
		if len(after) == 0 && v.Kind == dbadapter.Int {
			dst = append(dst[:len(dst)-len(rest)], pageTag)
			return binary.BigEndian.AppendUint64(dst, uint64(v.Int>>pageBits)^1<<63), uint(v.Int & (1<<pageBits - 1))
		}
		rest = after
	}
	return dst, 0
}

// keyAt undoes locate.
func (p *page) keyAt(index uint) dbadapter.Key {
	var space [64]byte
	name := dbadapter.Row(append(space[:0], p.name...))
	for rest := name; len(rest) > 0; _, rest, _ = rest.Next() {
		if rest[0] == pageTag && len(rest) == 9 {
			n := int64(binary.BigEndian.Uint64(rest[1:])^1<<63)<<pageBits | int64(index)
			return dbadapter.Key(name[:len(name)-len(rest)].Append(dbadapter.IntValue(n)))
		}
	}
	return dbadapter.Key(p.name)
}

func (p *page) position(index uint) int { return bits.OnesCount32(p.present & (1<<index - 1)) }

func (p *page) get(index uint) (slot, bool) {
	if p.present&(1<<index) == 0 {
		return slot{}, false
	}
	return p.slots[p.position(index)], true
}

// set stores a slot. A plain baseline row needs none.
func (p *page) set(index uint, s slot) {
	p.touched |= 1 << index
	at, exists := p.position(index), p.present&(1<<index) != 0
	switch needed := !s.IsBaseline() || s.parked || s.spilled; {
	case needed && exists:
		p.slots[at] = s
	case needed:
		p.slots, p.present = slices.Insert(p.slots, at, s), p.present|1<<index
	case exists:
		p.slots, p.present = slices.Delete(p.slots, at, at+1), p.present&^(1<<index)
	default:
		return
	}
	p.dirty = true
}

// all yields each slot with its index. The page may be changed meanwhile.
func (p *page) all(yield func(uint, slot) bool) {
	for rest := p.present; rest != 0; rest &= rest - 1 {
		index := uint(bits.TrailingZeros32(rest))
		if s, _ := p.get(index); !yield(index, s) {
			return
		}
	}
}

// encode writes the name if the ledger key cannot hold it, the present bits,
// and then the slots. A slot repeats nothing that it shares with the one before.
func (p *page) encode() []byte {
	if p.present == 0 {
		return nil
	}
	out := make([]byte, 0, 32+8*len(p.slots))
	if len(p.name) > nameBytesMax {
		out = pack.Bytes(out, p.name)
	} else {
		out = pack.Count(out, 0)
	}
	out = binary.AppendUvarint(out, uint64(p.present))
	var last slot
	for _, s := range p.slots {
		newOrigin, newShape := s.Origin != last.Origin, s.shape != last.shape
		newTime := s.Seq != last.Seq || s.Stamp != last.Stamp
		out = append(out, pack.Flags(newOrigin, newTime, newShape, s.Erased, s.Born, s.canonical, s.parked, s.spilled))
		if newOrigin {
			out = binary.BigEndian.AppendUint64(out, uint64(s.Origin))
		}
		if newTime {
			out = binary.AppendVarint(binary.AppendVarint(out, int64(s.Seq)-int64(last.Seq)), s.Stamp-last.Stamp)
		}
		if newShape {
			out = append(out, s.shape)
		}
		if !s.Erased {
			out = binary.BigEndian.AppendUint32(out, s.hash)
		}
		last = s
	}
	return out
}

func (p *page) decode(value []byte) error {
	r := pack.NewReader(value)
	if name := r.Bytes(); len(name) > 0 {
		p.name = string(name)
	}
	p.present, p.stored = uint32(r.Uvarint()), true
	p.slots = make([]slot, bits.OnesCount32(p.present))
	var s slot
	for i := range p.slots {
		var newOrigin, newTime, newShape bool
		r.Flags(&newOrigin, &newTime, &newShape, &s.Erased, &s.Born, &s.canonical, &s.parked, &s.spilled)
		if newOrigin {
			s.Origin = version.Origin(r.Uint64())
		}
		if newTime {
			s.Seq = uint32(int64(s.Seq) + r.Varint())
			s.Stamp += r.Varint()
		}
		if newShape {
			s.shape = r.Byte()
		}
		if s.hash = 0; !s.Erased {
			s.hash = r.Uint32()
		}
		p.slots[i] = s
	}
	return r.Close()
}

// place is where a row's slot is, or would be.
type place struct {
	page  *page
	index uint
}

func (p place) get() (slot, bool) { return p.page.get(p.index) }

func (p place) touch() { p.page.touched |= 1 << p.index }
