// Package cut is the form in which rows travel between nodes.
package cut

import (
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Cut is a set of rows that is applied in one transaction. Once handed on it is
// shared between links, and never changed.
type Cut struct {
	Deltas []Delta
}

// Delta is the part of a cut that concerns one table.
type Delta struct {
	Table string // its name in the cluster
	// Advance is what the receiver's vector covers once it has applied the cut.
	Advance  []version.Dot
	Sections []Section
	// Writes counts the writes to rows that were folded into it. Zero is unknown.
	Writes int
	// SyncState come only with transfers.
	SyncState *SyncState
}

// SyncState are what a transfer tells of a table besides its rows.
type SyncState struct {
	// Baselines are the baselines that the rows without a version may come from.
	Baselines version.Vector `json:"seeds,omitempty"`
	// Purged and PurgeFloor pass on a purge to a node that never had its tombstones.
	Purged     version.Vector `json:"purged,omitempty"`
	PurgeFloor int64          `json:"floor,omitempty"`
	// PurgedKeys has a hash and a stamp for each key whose tombstone is purged. It may
	// lack those of tombstones stamped up to UnlistedUpTo.
	PurgedKeys   []byte `json:"purged_keys,omitempty"`
	UnlistedUpTo int64  `json:"unlisted_up_to,omitempty"`
	// Resume is for the receiver to keep, and to show if the transfer breaks.
	Resume *Resume `json:"resume,omitempty"`
}

// Resume is how far the transfer of a table has come.
type Resume struct {
	// Source is the sender's copy of the table: only there does Cursor mean anything.
	Source string `json:"source"`
	// Target is what the receiver will have at the end: baselines alone, before
	// StageVersions. PurgeChecked is the purges that it need not be asked about.
	Target       version.Vector `json:"target"`
	PurgeChecked version.Vector `json:"cleared,omitempty"`
	// Had is what the sender had when it came to Cursor. A clone or a restored copy
	// that lacks some of it has other rows before Cursor, and cannot go on from there.
	Had    version.Vector `json:"had,omitempty"`
	Stage  Stage          `json:"stage"`
	Cursor []byte         `json:"cursor,omitempty"`
}

// Stage is a part of the transfer of a table. It is stored and sent.
type Stage int

// The stages, in order. Parked rows go first, since one may move into the table at any time.
const (
	StageParked   Stage = 1 // the parked rows that have no version
	StageRows     Stage = 2 // the table's rows that have none
	StageBaseline Stage = 3 // all those have been sent
	StageVersions Stage = 4 // rows with a version, where they are too many for one cut
)

// Section is records with one layout.
type Section struct {
	Layout  *Layout
	Records []Record
}

// Record is one version of one row.
type Record struct {
	Key     dbadapter.Key
	Version version.Version
	// Row is empty for an erase. Under merge: column one more value follows those
	// of the layout: a blob with the version of each.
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
		i, d.Sections = len(d.Sections), append(d.Sections, Section{Layout: layout})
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

// Delta returns the part for a table, adding it if need be. The pointer is good
// until the next call.
func (c *Cut) Delta(table string) *Delta {
	i := slices.IndexFunc(c.Deltas, func(d Delta) bool { return d.Table == table })
	if i < 0 {
		i, c.Deltas = len(c.Deltas), append(c.Deltas, Delta{Table: table})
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

// Fold makes one cut of several that a node sent one after another, none with
// SyncState. Of each row only the greatest version remains, which replaced the others.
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
