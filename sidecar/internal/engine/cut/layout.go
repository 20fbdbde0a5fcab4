package cut

import (
	"encoding/json"
	"fmt"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/dbadapter"
)

// This file describes the columns of travelling rows, and compares rows whose layouts differ.

// ColumnsMax is the most columns that a row may have: SQLite's default limit,
// which is above PostgreSQL's.
const ColumnsMax = 2000

// Column says what one value of a travelling row is.
type Column struct {
	// Column has the name that the cluster uses for the column, and none of its constraints.
	dbadapter.Column
	Engine dbadapter.Engine `json:"engine"`
	// Formerly has the names that the column had before it was renamed.
	Formerly []string `json:"formerly,omitempty"`
}

// Layout is the columns of some rows, in order. It never changes.
type Layout struct {
	Columns []Column
	// ID is a hash of Encoded, which is the form that is stored and sent.
	ID      uint64
	Encoded []byte
}

// NewLayout makes a layout of columns.
func NewLayout(columns []Column) *Layout {
	encoded, err := json.Marshal(columns)
	if err != nil {
		panic(fmt.Sprintf("encode a layout: %v", err))
	}
	return &Layout{Columns: columns, ID: xxh3.Hash(encoded), Encoded: encoded}
}

// DecodeLayout reads Layout.Encoded.
func DecodeLayout(encoded []byte) (*Layout, error) {
	l := &Layout{ID: xxh3.Hash(encoded), Encoded: slices.Clone(encoded)}
	if err := json.Unmarshal(encoded, &l.Columns); err != nil {
		return nil, fmt.Errorf("decode a list of columns: %w", err)
	}
	if len(l.Columns) > ColumnsMax {
		return nil, fmt.Errorf("a row has %d columns; the limit is %d", len(l.Columns), ColumnsMax)
	}
	return l, nil
}

// Match pairs the columns of l with those of other: first by name, and then by a former name on either
// side. For each column of other it gives an index into l, or -1 if there is no match.
func (l *Layout) Match(other *Layout) []int {
	byName := make(map[string]int, len(l.Columns))
	for i := range l.Columns {
		byName[l.Columns[i].Name] = i
	}
	match := make([]int, len(other.Columns))
	taken := make([]bool, len(l.Columns))
	for j := range other.Columns {
		match[j] = -1
		if i, ok := byName[other.Columns[j].Name]; ok && !taken[i] {
			match[j], taken[i] = i, true
		}
	}
	for j := range other.Columns {
		for i := 0; match[j] < 0 && i < len(l.Columns); i++ {
			mine, theirs := &l.Columns[i], &other.Columns[j]
			if !taken[i] && (slices.Contains(mine.Formerly, theirs.Name) || slices.Contains(theirs.Formerly, mine.Name)) {
				match[j], taken[i] = i, true
			}
		}
	}
	return match
}

// Probe selects the values of a row that are compared with another copy's.
type Probe []ProbeColumn

// ProbeColumn is one value of a Probe, and the class that it is compared in.
type ProbeColumn struct {
	Index int
	Class dbadapter.Class
	// Salt is the same for this column in both copies, and differs between columns. Without it, two values
	// that changed places would leave the row's hash as it was.
	Salt uint64
}

// Probes returns what to compare in rows of l and in rows of other, pair by pair. That is the columns
// which both have, less l's key columns, since rows are paired by their keys already.
func (l *Layout) Probes(other *Layout, key []int) (mine, theirs Probe) {
	for j, i := range l.Match(other) {
		if i < 0 || slices.Contains(key, i) {
			continue
		}
		a, b := &l.Columns[i], &other.Columns[j]
		class, salt := dbadapter.JointClass(&a.Column, &b.Column), xxh3.HashString(min(a.Name, b.Name))
		mine, theirs = append(mine, ProbeColumn{i, class, salt}), append(theirs, ProbeColumn{j, class, salt})
	}
	return mine, theirs
}

// Hash is equal for rows that mean the same, whatever their engines and the
// order of their columns.
func (p Probe) Hash(row dbadapter.Row) (sum uint64) {
	var space [16]dbadapter.Value
	values := row.Values(space[:0])
	for _, c := range p {
		sum += HashValue(values[c.Index], c.Class, c.Salt)
	}
	return sum
}

// HashValue is equal for values that mean the same in a class.
func HashValue(v dbadapter.Value, class dbadapter.Class, salt uint64) uint64 {
	v = dbadapter.Canonical(v, class)
	if v.Kind == dbadapter.Text || v.Kind == dbadapter.Blob {
		return xxh3.HashSeed(v.Bytes, salt+uint64(v.Kind))
	}
	var space [16]byte
	return xxh3.HashSeed(dbadapter.Row(space[:0]).Append(v), salt)
}
