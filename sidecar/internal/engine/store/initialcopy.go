package store

import (
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// A node that joins with an empty table must not be read as if it had all the rows. This file
// records the target that the table's first copy must reach, and ends the wait if that is out of
// reach.

// UnderWay reports whether a first copy is incomplete.
func (ic InitialCopy) UnderWay() bool {
	return ic.store.node.Joining || slices.ContainsFunc(ic.store.NotReady(), func(t *Table) bool { return len(t.state.InitialCopyTarget) > 0 })
}

// SetTarget is told what a peer has of a table, joined with the peer's own target. If this node
// has never had any of that table, its first copy is incomplete until it has all of that.
func (ic InitialCopy) SetTarget(t *Table, theirs version.Vector) {
	neverHadAny := len(t.vector)+len(t.state.Baselines)+len(t.state.InitialCopyTarget) == 0
	if !t.IsSystem() && !t.Partial() && neverHadAny && len(theirs) > 0 {
		ic.store.saveTable(t, func(state *tableState) { state.InitialCopyTarget = theirs.Join(nil) })
	}
}

// Joined clears the mark that CreateTables set. The mark keeps UnderWay true until a peer has said
// what the new tables should contain.
func (ic InitialCopy) Joined() {
	node := ic.store.node
	node.Joining = false
	ic.store.saveNode(node)
}

// EndIfLevelWith ends a table's first copy if the node has all that a peer with a complete copy
// has. The rest of the target is then out of reach.
func (ic InitialCopy) EndIfLevelWith(t *Table, complete version.Vector) {
	if len(t.state.InitialCopyTarget) > 0 && len(complete) > 0 && t.vector.CoversAll(complete) && t.vector.CoversAll(t.state.Baselines) {
		ic.store.saveTable(t, func(state *tableState) { state.InitialCopyTarget = nil })
	}
}

// End ends a table's first copy. It is called when the node has all that every member has of the
// table, so the rest of the target has left the cluster with the node that had it.
func (ic InitialCopy) End(t *Table) {
	if len(t.state.InitialCopyTarget) > 0 {
		ic.store.saveTable(t, func(state *tableState) { state.InitialCopyTarget = nil })
	}
}
