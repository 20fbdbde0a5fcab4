// Package cut defines the form in which rows travel between nodes. A cut has a delta for each table, a
// delta has a section for each layout of columns, and a section has a record for each row.
package cut

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Cut is a set of rows that is applied in one transaction. Once it has been handed on, several links
// may share it, so it must not be changed.
type Cut struct {
	Deltas []Delta
}

// Delta is the part of a cut that concerns one table.
type Delta struct {
	Table string // its name in the cluster
	// Advance is what the receiver's vector covers once it has applied the cut.
	Advance  []version.Dot
	Sections []Section
	// Writes counts the writes to rows that were folded into the delta, which a lazy node's tolerance is
	// measured in. Zero means that the number is unknown.
	Writes int
	// SyncState is nil except in a transfer, or in a cut for a peer that missed a purge.
	SyncState *SyncState
}

// SyncState is what a delta tells of a table besides its rows.
type SyncState struct {
	// Baselines are the baselines that the rows without a version may come from.
	Baselines version.Vector `json:"seeds,omitempty"`
	// Purged and PurgeFloor pass on a purge to a node that never had its tombstones.
	Purged     version.Vector `json:"purged,omitempty"`
	PurgeFloor int64          `json:"floor,omitempty"`
	// PurgedKeys has a hash and a stamp for each key whose tombstone is purged. The list is bounded, so it
	// may lack the keys of tombstones stamped up to UnlistedUpTo.
	PurgedKeys   []byte `json:"purged_keys,omitempty"`
	UnlistedUpTo int64  `json:"unlisted_up_to,omitempty"`
	// Resume is kept by the receiver. If the transfer breaks off, the receiver shows it in its next grant,
	// so that the sender can go on from there.
	Resume *Resume `json:"resume,omitempty"`
}

// Resume is how far the transfer of a table has come.
type Resume struct {
	// Source identifies the sender's copy of the table. Cursor means nothing in any other copy.
	Source string `json:"source"`
	// Target is what the receiver will have at the end. Before StageVersions it has only baselines.
	// PurgeChecked has the purges against which the receiver's rows have been checked already.
	Target       version.Vector `json:"target"`
	PurgeChecked version.Vector `json:"cleared,omitempty"`
	// Had is the sender's vector when it reached Cursor. A clone or a restored backup has the same Source.
	// But if it lacks some of Had, its rows before Cursor are not the ones that were sent, so it cannot go
	// on from there.
	Had    version.Vector `json:"had,omitempty"`
	Stage  Stage          `json:"stage"`
	Cursor []byte         `json:"cursor,omitempty"`
}

// Stage is a part of the transfer of a table. It is stored and sent.
type Stage int

// The stages, in order. Parked rows go before the table's rows, because a parked row may move into the
// table at any time. In the other order, it could do so behind the cursor and never be sent.
const (
	StageParked   Stage = 1 // the parked rows that have no version
	StageRows     Stage = 2 // the table's rows that have no version
	StageBaseline Stage = 3 // all rows without a version have been sent
	StageVersions Stage = 4 // rows with a version, where they are too many for one cut
)

// Section is the records of a delta that have the same layout.
type Section struct {
	Layout  *Layout
	Records []Record
}

// Record is one version of one row.
type Record struct {
	Key     dbadapter.Key
	Version version.Version
	// Row is empty for an erase. In a table with "merge: column", one more value follows those of the
	// layout: a blob with the column versions.
	Row dbadapter.Row
}

// recordOverhead is the memory that a Record takes besides its key and row.
const recordOverhead = 64

// Bytes is the memory that the record takes.
func (r *Record) Bytes() int { return recordOverhead + len(r.Key) + len(r.Row) }

// Add appends a record to the section with its layout.
func (d *Delta) Add(layout *Layout, r Record) {
	s := d.section(layout)
	s.Records = append(s.Records, r)
}

// Reserve makes room for n more records with a layout.
func (d *Delta) Reserve(layout *Layout, n int) {
	s := d.section(layout)
	s.Records = slices.Grow(s.Records, n)
}

func (d *Delta) section(layout *Layout) *Section {
	i := len(d.Sections) - 1
	for i >= 0 && d.Sections[i].Layout.ID != layout.ID {
		i--
	}
	if i < 0 {
		i = len(d.Sections)
		d.Sections = append(d.Sections, Section{Layout: layout})
	}
	return &d.Sections[i]
}

// Len counts the records.
func (d *Delta) Len() (n int) {
	for _, s := range d.Sections {
		n += len(s.Records)
	}
	return n
}

// Delta returns the cut's delta for a table, and adds one if there is none. The pointer is valid only
// until the next call, which may move the deltas.
func (c *Cut) Delta(table string) *Delta {
	i := slices.IndexFunc(c.Deltas, func(d Delta) bool { return d.Table == table })
	if i < 0 {
		i = len(c.Deltas)
		c.Deltas = append(c.Deltas, Delta{Table: table})
	}
	return &c.Deltas[i]
}

// Size is an amount of rows, or a limit on one.
type Size struct{ Rows, Bytes int }

// Add counts one more record.
func (s *Size) Add(r *Record) { s.Rows, s.Bytes = s.Rows+1, s.Bytes+r.Bytes() }

// Plus returns the sum of two sizes.
func (s Size) Plus(t Size) Size { return Size{s.Rows + t.Rows, s.Bytes + t.Bytes} }

// Reaches reports whether nothing more fits under a limit.
func (s Size) Reaches(limit Size) bool { return s.Rows >= limit.Rows || s.Bytes >= limit.Bytes }

// Size measures the cut.
func (c *Cut) Size() (size Size) {
	for _, d := range c.Deltas {
		size.Bytes += recordOverhead + 16*len(d.Advance)
		for _, s := range d.Sections {
			for i := range s.Records {
				size.Add(&s.Records[i])
			}
		}
	}
	return size
}

// Fold makes one cut of several that a node sent one after another. None of them may have a SyncState.
// Of each row only the greatest version is kept, since it would replace the others anyway.
func Fold(cuts []*Cut) *Cut {
	if len(cuts) == 1 {
		return cuts[0]
	}
	var tables []string
	parts := map[string][]*Delta{}
	for _, c := range cuts {
		for i := range c.Deltas {
			d := &c.Deltas[i]
			if parts[d.Table] == nil {
				tables = append(tables, d.Table)
			}
			parts[d.Table] = append(parts[d.Table], d)
		}
	}
	folded := &Cut{}
	for _, table := range tables {
		folded.Deltas = append(folded.Deltas, foldDeltas(parts[table]))
	}
	return folded
}

func foldDeltas(parts []*Delta) Delta {
	total := 0
	for _, d := range parts {
		total += d.Len()
	}
	last := make(map[dbadapter.Key]*Record, total)
	var advance version.Vector
	for _, d := range parts {
		advance.Add(d.Advance...)
		for _, s := range d.Sections {
			for i := range s.Records {
				if r := &s.Records[i]; last[r.Key] == nil || r.Version.Compare(last[r.Key].Version) >= 0 {
					last[r.Key] = r
				}
			}
		}
	}
	folded := Delta{Table: parts[0].Table, Advance: advance.Dots()}
	if !slices.ContainsFunc(parts, func(d *Delta) bool { return d.Writes == 0 }) {
		for _, d := range parts {
			folded.Writes += d.Writes
		}
	}
	if sections := parts[0].Sections; len(sections) == 1 {
		folded.Reserve(sections[0].Layout, len(last))
	}
	for _, d := range parts {
		for _, s := range d.Sections {
			for i := range s.Records {
				if r := &s.Records[i]; len(last) == total || last[r.Key] == r {
					folded.Add(s.Layout, *r)
				}
			}
		}
	}
	return folded
}
