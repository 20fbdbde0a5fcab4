package store

import (
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// A record that lacks a column leaves the old value in place. Which value that is
// depends on the versions that a node happened to see before, so a node that keeps
// one reissues the row. That is needed once: the sender then has the value as a spill.

// hasEarlierShape reports whether the layout is one that the table has outgrown.
// Its sender has then yet to add the other columns, rather than dropped them.
func (in *columnMap) hasEarlierShape() bool {
	return !in.complete() && slices.ContainsFunc(in.table.state.Shapes, func(shape []field) bool {
		return len(shape) == len(in.columns) && !slices.ContainsFunc(in.columns, func(c int) bool {
			return !hasField(shape, in.table.layout.Columns[c].Name)
		})
	})
}

// keepsLeftover reports whether storing an arrival leaves a value that it does not carry.
func (m *applier) keepsLeftover(a *arrival, verdict version.Verdict) bool {
	if !verdict.Replace || a.Version.Erased || a.Version.IsBaseline() || m.retry || m.table.byCell {
		return false
	}
	// A reissue of the local version lacks only what its sender has dropped. To
	// answer it could go on for ever.
	if !verdict.Conflict && m.looksLikeRepair(a) {
		return false
	}
	if a.local.HasExtraColumns && a.columnMap.extra == nil {
		return true
	}
	if a.columnMap.senderLacksColumns {
		for i, v := range a.old.Values(nil) {
			if !slices.Contains(a.columnMap.columns, i) && !asAdded(v, &m.table.def.Columns[i]) {
				return true
			}
		}
	}
	return false
}
