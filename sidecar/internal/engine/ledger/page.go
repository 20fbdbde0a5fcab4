package ledger

import (
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Page has the versions of up to 32 rows whose keys differ only in the low bits of a final integer. A
// bulk write of consecutive keys therefore costs one ledger entry for every 32 rows. A key that does
// not end in an integer has a page to itself.
type Page struct {
	// Name is what the page's keys have in common. See Locate.
	Name string
	// Present has a bit for each index that has a slot.
	Present uint32
	// Slots has those slots, in order of index.
	Slots []Slot
	// Stored says that the page was read from the ledger, and is not a new one.
	Stored bool
	// Dirty says that a slot has changed, so the page must be written back.
	Dirty bool
	// Touched has a bit for each row whose version or values the store's present transaction has changed.
	Touched uint32
	// JournalOrigin is the origin under which that transaction last listed the page in the journal. It
	// saves listing the page again for each of its rows.
	JournalOrigin version.Origin
}

// Slot is what is known of one row besides its values.
type Slot struct {
	version.Version
	Marks
	// Hash is a hash of the row as it was stored. When two copies differ, it lets an audit tell which of
	// them was changed without a log entry. It is zero if unknown.
	Hash uint32
}

// Marks say how a slot's Hash was taken, and what else the ledger has for the row.
type Marks struct {
	// Shape numbers the list of columns that Hash was taken over. The store keeps a table's last few
	// lists.
	Shape uint8
	// Canonical says that Hash was taken over canonical values, because the database may store the values
	// in another spelling than it was given.
	Canonical bool
	// Parked says that this version of the row is in the ledger, and not in the table.
	Parked bool
	// HasExtraColumns says that the ledger has values of the row for columns that the table lacks.
	HasExtraColumns bool
}

const (
	// PageBits is how many low bits of a key's final integer are its index in a page.
	PageBits = 5
	// pageTag replaces the Kind of the final integer in a page's name.
	pageTag = 0x05
)

// Locate appends the name of a key's page to dst, which must be empty, and gives the key's index in
// that page. In the name, a final integer loses its low bits, and its sign bit is flipped so that
// pages sort in the order of their numbers.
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

// KeyAt returns the key of the row at an index. It undoes Locate.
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

// position is where in Slots the slot for an index is, or would be inserted.
func (p *Page) position(index uint) int { return bits.OnesCount32(p.Present & (1<<index - 1)) }

// Get returns the slot at an index, and whether there is one.
func (p *Page) Get(index uint) (Slot, bool) {
	if p.Present&(1<<index) == 0 {
		return Slot{}, false
	}
	return p.Slots[p.position(index)], true
}

// Set stores a slot, and marks its row as touched. A baseline row with nothing else in the ledger
// needs no slot, so setting the zero Slot removes one.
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

// Encode returns the page's ledger value, or nil if it has no slots and is to be deleted. The value
// has the name if that is too long for the ledger key, then Present, and then the slots. A slot leaves
// out the fields that it shares with the one before.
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

// Decode undoes Encode. The caller sets Name from the ledger key first; Decode replaces it if the key
// had only a hash of it.
func (p *Page) Decode(value []byte) error {
	r := pack.NewReader(value)
	if name := r.Bytes(); len(name) > 0 {
		p.Name = string(name)
	}
	p.Present = uint32(r.Uvarint())
	p.Stored = true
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

// Get returns the row's slot, and whether it has one.
func (p Place) Get() (Slot, bool) { return p.Page.Get(p.Index) }

// Touch marks the row as changed, and leaves its slot as it is.
func (p Place) Touch() { p.Page.Touched |= 1 << p.Index }
