package store

import (
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// UnderWay reports whether a first copy is incomplete.
func (ic InitialCopy) UnderWay() bool {
	return ic.store.node.Joining || slices.ContainsFunc(ic.store.NotReady(), func(t *Table) bool { return len(t.state.InitialCopyTarget) > 0 })
}

// SetTarget is told what a peer has or is owed of a table. If this node has never
// had any of that table, its first copy is incomplete until it has all of it.
func (ic InitialCopy) SetTarget(t *Table, theirs version.Vector) {
	if !t.IsSystem() && !t.Partial() && len(t.vector)+len(t.state.Baselines)+len(t.state.InitialCopyTarget) == 0 && len(theirs) > 0 {
		ic.store.saveTable(t, func(state *tableState) { state.InitialCopyTarget = theirs.Join(nil) })
	}
}

// Joined ends the time between the creation of tables and SetTarget.
func (ic InitialCopy) Joined() {
	node := ic.store.node
	node.Joining = false
	ic.store.saveNode(node)
}

// EndIfLevelWith ends a table's first copy if the node has all that a peer with a
// complete copy has: whatever else it was owed is out of reach.
func (ic InitialCopy) EndIfLevelWith(t *Table, complete version.Vector) {
	if len(t.state.InitialCopyTarget) > 0 && len(complete) > 0 && t.vector.CoversAll(complete) && t.vector.CoversAll(t.state.Baselines) {
		ic.store.saveTable(t, func(state *tableState) { state.InitialCopyTarget = nil })
	}
}

// End is told that the node has all that every member has of a table. Whatever
// else it was owed has left the cluster with the node that had it.
func (ic InitialCopy) End(t *Table) {
	if len(t.state.InitialCopyTarget) > 0 {
		ic.store.saveTable(t, func(state *tableState) { state.InitialCopyTarget = nil })
	}
}
