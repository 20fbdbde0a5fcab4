package store

import (
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
)

// Mismatch says how another copy's columns differ from the table's, in words
// that follow the other node's name. keyed is false if the two cannot replicate,
// since they identify rows differently.
func (t *Table) Mismatch(other *cut.Layout, key []int) (how string, keyed bool) {
	match := t.layout.Match(other)
	var theirKey, extra, lacking []string
	keyed = len(key) == len(t.def.Key)
	for i, c := range key {
		if c < 0 || c >= len(match) {
			return "describes its key wrongly", false
		}
		theirKey = append(theirKey, other.Columns[c].Name)
		keyed = keyed && match[c] == t.def.Key[i]
	}
	if !keyed {
		return fmt.Sprintf("identifies rows by (%s) and this node by (%s), so the table does not replicate there; give both one key, or set key: in the config",
			strings.Join(theirKey, ", "), strings.Join(t.def.Names(t.def.Key), ", ")), false
	}
	for i, c := range key {
		if mine, theirs := &t.layout.Columns[t.def.Key[i]], &other.Columns[c]; integerAndText(mine.Class, theirs.Class) {
			return fmt.Sprintf("has key column %s as %s, not %s, so the table does not replicate there; give both one type", mine.Name, theirs.Type, mine.Type), false
		}
	}
	var parts []string
	for j, i := range match {
		theirs := &other.Columns[j]
		if i < 0 {
			extra = append(extra, theirs.Name)
		} else if mine := &t.layout.Columns[i]; mine.Name != theirs.Name {
			parts = append(parts, fmt.Sprintf("calls column %s %s", mine.Name, theirs.Name))
		} else if mine.Engine == theirs.Engine && mine.Class != theirs.Class && mine.Class != "" && theirs.Class != "" {
			parts = append(parts, fmt.Sprintf("has column %s as %s, not %s", mine.Name, theirs.Type, mine.Type))
		}
	}
	for i, c := range t.layout.Columns {
		if !slices.Contains(match, i) {
			lacking = append(lacking, c.Name)
		}
	}
	if extra != nil {
		parts = append(parts, "has the extra column "+strings.Join(extra, ", "))
	}
	if lacking != nil {
		parts = append(parts, "lacks the column "+strings.Join(lacking, ", "))
	}
	return strings.Join(parts, "; "), true
}
