package ledger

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
type Page struct {
	Name    string // what its keys have in common: see locate
	Present uint32 // a bit for each index that has a slot
	Slots   []Slot // in order of index
	Stored  bool   // the ledger has it
	Dirty   bool
	// Touched has a bit for each row whose version or values this work changed.
	Touched uint32
	// JournalOrigin is the origin that the journal last listed the page under, in this work.
	JournalOrigin version.Origin
}

// Slot is what is known of one row besides its values.
type Slot struct {
	version.Version
	Marks
	// Hash is of the row as it was stored, so that an audit can tell which copy
	// changed unseen. It is zero if unknown.
	Hash uint32
}

type Marks struct {
	Shape           uint8 // the columns that hash was taken over: see tableState.Shapes
	Canonical       bool  // hash is over canonical values, as the database may respell them
	Parked          bool  // the version's row is held in the ledger, and is not in the table
	HasExtraColumns bool  // the ledger holds values for columns that the table lacks
}

const (
	PageBits = 5
	// pageTag replaces the Kind of the final integer in a page's name.
	pageTag = 0x05
)

// Locate appends the name of a key's page to dst, and gives its index there.
func Locate(dst []byte, key dbadapter.Key) (name []byte, index uint) {
	dst = append(dst, key...)
	for rest := dbadapter.Row(dst); len(rest) > 0; {
		v, after, _ := rest.Next()
		if len(after) == 0 && v.Kind == dbadapter.Int {
			dst = append(dst[:len(dst)-len(rest)], pageTag)
			return binary.BigEndian.AppendUint64(dst, uint64(v.Int>>PageBits)^1<<63), uint(v.Int & (1<<PageBits - 1))
		}
		rest = after
	}
	return dst, 0
}

// KeyAt undoes locate.
func (p *Page) KeyAt(index uint) dbadapter.Key {
	var space [64]byte
	name := dbadapter.Row(append(space[:0], p.Name...))
	for rest := name; len(rest) > 0; _, rest, _ = rest.Next() {
		if rest[0] == pageTag && len(rest) == 9 {
			n := int64(binary.BigEndian.Uint64(rest[1:])^1<<63)<<PageBits | int64(index)
			return dbadapter.Key(name[:len(name)-len(rest)].Append(dbadapter.IntValue(n)))
		}
	}
	return dbadapter.Key(p.Name)
}

func (p *Page) position(index uint) int { return bits.OnesCount32(p.Present & (1<<index - 1)) }

func (p *Page) Get(index uint) (Slot, bool) {
	if p.Present&(1<<index) == 0 {
		return Slot{}, false
	}
	return p.Slots[p.position(index)], true
}

// Set stores a slot. A plain baseline row needs none.
func (p *Page) Set(index uint, s Slot) {
	p.Touched |= 1 << index
	at, exists := p.position(index), p.Present&(1<<index) != 0
	switch needed := !s.IsBaseline() || s.Parked || s.HasExtraColumns; {
	case needed && exists:
		p.Slots[at] = s
	case needed:
		p.Slots, p.Present = slices.Insert(p.Slots, at, s), p.Present|1<<index
	case exists:
		p.Slots, p.Present = slices.Delete(p.Slots, at, at+1), p.Present&^(1<<index)
	default:
		return
	}
	p.Dirty = true
}

// All yields each slot with its index. The page may be changed meanwhile.
func (p *Page) All(yield func(uint, Slot) bool) {
	for rest := p.Present; rest != 0; rest &= rest - 1 {
		index := uint(bits.TrailingZeros32(rest))
		if s, _ := p.Get(index); !yield(index, s) {
			return
		}
	}
}

// Encode writes the name if the ledger key cannot hold it, the present bits,
// and then the slots. A slot repeats nothing that it shares with the one before.
func (p *Page) Encode() []byte {
	if p.Present == 0 {
		return nil
	}
	out := make([]byte, 0, 32+8*len(p.Slots))
	if len(p.Name) > nameBytesMax {
		out = pack.Bytes(out, p.Name)
	} else {
		out = pack.Count(out, 0)
	}
	out = binary.AppendUvarint(out, uint64(p.Present))
	var last Slot
	for _, s := range p.Slots {
		newOrigin, newShape := s.Origin != last.Origin, s.Shape != last.Shape
		newTime := s.Seq != last.Seq || s.Stamp != last.Stamp
		out = append(out, pack.Flags(newOrigin, newTime, newShape, s.Erased, s.Born, s.Canonical, s.Parked, s.HasExtraColumns))
		if newOrigin {
			out = binary.BigEndian.AppendUint64(out, uint64(s.Origin))
		}
		if newTime {
			out = binary.AppendVarint(binary.AppendVarint(out, int64(s.Seq)-int64(last.Seq)), s.Stamp-last.Stamp)
		}
		if newShape {
			out = append(out, s.Shape)
		}
		if !s.Erased {
			out = binary.BigEndian.AppendUint32(out, s.Hash)
		}
		last = s
	}
	return out
}

func (p *Page) Decode(value []byte) error {
	r := pack.NewReader(value)
	if name := r.Bytes(); len(name) > 0 {
		p.Name = string(name)
	}
	p.Present, p.Stored = uint32(r.Uvarint()), true
	p.Slots = make([]Slot, bits.OnesCount32(p.Present))
	var s Slot
	for i := range p.Slots {
		var newOrigin, newTime, newShape bool
		r.Flags(&newOrigin, &newTime, &newShape, &s.Erased, &s.Born, &s.Canonical, &s.Parked, &s.HasExtraColumns)
		if newOrigin {
			s.Origin = version.Origin(r.Uint64())
		}
		if newTime {
			s.Seq = uint32(int64(s.Seq) + r.Varint())
			s.Stamp += r.Varint()
		}
		if newShape {
			s.Shape = r.Byte()
		}
		s.Hash = 0
		if !s.Erased {
			s.Hash = r.Uint32()
		}
		p.Slots[i] = s
	}
	return r.Close()
}

// Place is where a row's slot is, or would be.
type Place struct {
	Page  *Page
	Index uint
}

func (p Place) Get() (Slot, bool) { return p.Page.Get(p.Index) }

func (p Place) Touch() { p.Page.Touched |= 1 << p.Index }
