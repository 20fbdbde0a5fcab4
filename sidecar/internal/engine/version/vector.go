package version

import (
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"maps"
	"math"
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
)

// This file has vectors and frontiers, which say how much a node has, and the binary encodings of the
// package's types.

// Vector says, for one table, up to which sequence a node has each origin's cuts. A node has a cut if
// it has each of the cut's rows at that version or a greater one.
type Vector map[Origin]uint32

// Covers reports whether v includes d. Every vector includes the zero Dot.
func (v Vector) Covers(d Dot) bool { return v[d.Origin] >= d.Seq }

// CoversAll reports whether v includes all of w.
func (v Vector) CoversAll(w Vector) bool {
	for origin, seq := range w {
		if v[origin] < seq {
			return false
		}
	}
	return true
}

// Add raises v to include dots.
func (v *Vector) Add(dots ...Dot) {
	for _, d := range dots {
		if v.Covers(d) {
			continue
		}
		if *v == nil {
			*v = Vector{}
		}
		(*v)[d.Origin] = d.Seq
	}
}

// Join returns a new vector that includes both v and w.
func (v Vector) Join(w Vector) Vector {
	joined := maps.Clone(v)
	for origin, seq := range w {
		joined.Add(Dot{origin, seq})
	}
	return joined
}

// Meet returns a new vector of what both v and w include.
func (v Vector) Meet(w Vector) Vector {
	var met Vector
	for origin, seq := range v {
		met.Add(Dot{origin, min(seq, w[origin])})
	}
	return met
}

// Beyond lists, by origin, the entries of v that w does not cover.
func (v Vector) Beyond(w Vector) []Dot {
	var dots []Dot
	for origin, seq := range v {
		if w[origin] < seq {
			dots = append(dots, Dot{origin, seq})
		}
	}
	slices.SortFunc(dots, func(a, b Dot) int { return cmp.Compare(a.Origin, b.Origin) })
	return dots
}

// Dots lists the entries of v by origin.
func (v Vector) Dots() []Dot { return v.Beyond(nil) }

// Baselines returns the part of v that stands for rows without a version.
func (v Vector) Baselines() (baselines Vector) {
	for origin, seq := range v {
		if origin.IsBaseline() {
			baselines.Add(Dot{origin, seq})
		}
	}
	return baselines
}

// AppendDot encodes a dot.
func AppendDot(dst []byte, d Dot) []byte {
	return binary.AppendUvarint(binary.BigEndian.AppendUint64(dst, uint64(d.Origin)), uint64(d.Seq))
}

// ReadDot decodes a dot.
func ReadDot(r *pack.Reader) Dot {
	origin, seq := r.Uint64(), r.Uvarint()
	if seq > math.MaxUint32 {
		r.Fail()
	}
	return Dot{Origin(origin), uint32(seq)}
}

// AppendDots encodes a list of dots.
func AppendDots(dst []byte, dots []Dot) []byte {
	dst = pack.Count(dst, len(dots))
	for _, d := range dots {
		dst = AppendDot(dst, d)
	}
	return dst
}

// ReadDots decodes a list of dots.
func ReadDots(r *pack.Reader) (dots []Dot) {
	for range r.Count(9) {
		dots = append(dots, ReadDot(r))
	}
	return dots
}

// ReadVector decodes a list of dots as a vector.
func ReadVector(r *pack.Reader) (v Vector) {
	v.Add(ReadDots(r)...)
	return v
}

// Append encodes a version.
func (v Version) Append(dst []byte) []byte {
	return append(binary.AppendVarint(AppendDot(dst, v.Dot()), v.Stamp), pack.Flags(v.Erased, v.Born))
}

// Read decodes a version.
func Read(r *pack.Reader) Version {
	dot := ReadDot(r)
	v := Version{Origin: dot.Origin, Seq: dot.Seq, Stamp: r.Varint()}
	r.Flags(&v.Erased, &v.Born)
	return v
}

// MarshalText keeps a vector short inside JSON.
func (v Vector) MarshalText() ([]byte, error) {
	return base64.RawURLEncoding.AppendEncode(nil, AppendDots(nil, v.Dots())), nil
}

// UnmarshalText undoes MarshalText.
func (v *Vector) UnmarshalText(text []byte) error {
	raw, err := base64.RawURLEncoding.AppendDecode(nil, text)
	if err != nil {
		return err
	}
	r := pack.NewReader(raw)
	*v = ReadVector(r)
	return r.Close()
}

// Frontier is a vector for each of several tables, by their names in the cluster.
type Frontier map[string]Vector

// Add raises a table's vector to include dots.
func (f Frontier) Add(table string, dots ...Dot) {
	v := f[table]
	v.Add(dots...)
	if v != nil {
		f[table] = v
	}
}

// Merge raises f to include g.
func (f Frontier) Merge(g Frontier) {
	for table, v := range g {
		for origin, seq := range v {
			f.Add(table, Dot{origin, seq})
		}
	}
}

// Tables lists the names in f, in order.
func (f Frontier) Tables() []string { return slices.Sorted(maps.Keys(f)) }
