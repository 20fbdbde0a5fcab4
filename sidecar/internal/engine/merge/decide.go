// Package merge decides what becomes of a row that arrives from another node.
//
// It is the specification of rowcast's conflict rules, and touches no database: the store
// gathers the Facts, Decide returns a Decision, and the store carries that out. The table
// of cases in decide_test.go shows each rule with an example.
//
// Every node must come to the same row, in whatever order versions reach it. Two things see
// to that. Versions have one total order, so all nodes agree on which is the later. And when
// a node stores anything but the later version, it sends the result again as a write of its own.
package merge

import "github.com/rowcast/rowcast/sidecar/internal/engine/version"

// Decide applies the rules, in the order in which they are written here.
func Decide(f *Facts, policy Policy) Decision {
	if f.Source != FromPeer {
		return decideRepeat(f)
	}
	later, concurrent := compareVersions(f)
	d := Decision{RemoteIsLater: later}
	if later {
		d.Outcome = TakeRemote
	}

	if f.NeedsPurgedKey() {
		if at, deleted := wasDeleted(f); deleted {
			return Decision{Outcome: KeepDeleted, DeletedAt: at}
		}
		d.Reissue = mustOutrankPurge(f)
	}
	if later {
		d.Log = logUnloggedWrite(f, concurrent)
	}
	if concurrent && f.Unlogged.ValuesLost && (later || policy.ComparesColumns()) {
		d.Log |= LogLostVersion
	}

	if f.Columns != nil {
		return combineColumns(f, policy, d)
	}
	if later && !policy.ComparesColumns() && mustSendOldValues(f, concurrent) {
		d.Reissue = true
	}
	if concurrent && !f.System {
		return logWholeLoser(f, d)
	}
	return d
}

// decideRepeat is for a version that this node has already, so nothing can conflict with it.
// A parked row that has meanwhile been replaced by a newer write is dropped.
func decideRepeat(f *Facts) Decision {
	if f.Source == FromRefill || f.LocalState == Parked {
		return Decision{Outcome: TakeRemote, RemoteIsLater: true}
	}
	return Decision{}
}

// compareVersions is "the last writer wins". Two versions are concurrent if neither
// side had seen the other's, and then the loser belongs in the conflict log.
func compareVersions(f *Facts) (remoteIsLater, concurrent bool) {
	local, remote := f.Local.Version, f.Remote.Version
	nothingHere := f.nothingHere()
	switch {
	case remote.IsBaseline() && nothingHere:
		return true, false
	case remote.IsBaseline() && local.IsBaseline():
		// Rows from before rowcast have no time. Any rule will do that every node applies alike.
		return f.Remote.Hash > f.Local.Hash, f.Remote.Hash != f.Local.Hash
	case remote.IsBaseline():
		return false, !f.Remote.SeenByOther
	}
	order := remote.Compare(local)
	bothDeleted := local.Erased && remote.Erased
	return order > 0, order != 0 && !nothingHere && !f.Local.SeenByOther && !bothDeleted
}

// nothingHere reports whether the key has neither a row nor a tombstone.
func (f *Facts) nothingHere() bool { return f.LocalState == NoRow && f.Local.Version.IsBaseline() }

// logWholeLoser is for two concurrent versions, of which one wins whole.
func logWholeLoser(f *Facts, d Decision) Decision {
	switch {
	case !d.RemoteIsLater:
		d.Log |= LogRemote
	case f.Unlogged.ValuesLost:
		// The table does not hold the loser, only what a rebuild left in its place.
		if f.LocalState != NoRow {
			d.Log |= LogUnlogged
		}
	default:
		d.Log |= LogLocal
		// The columns that the winner lacks keep the loser's values, and only on this node.
		if f.RemoteLacksColumns && f.LocalState != NoRow && isLiveWrite(f.Remote.Version) {
			d.Reissue = true
		}
	}
	return d
}

// mustSendOldValues is for an arrival that lacks a column, and so leaves the old value in
// place. Which value that is depends on the versions that a node happened to see before, so
// the node sends the whole row again. The sender then keeps that value, and passes it on.
func mustSendOldValues(f *Facts, concurrent bool) bool {
	if !f.LeavesOldValues || !isLiveWrite(f.Remote.Version) {
		return false
	}
	// A reissue of the local version lacks only the columns that its sender has dropped.
	// If two nodes answered each other's reissues, they would never stop.
	return concurrent || !f.IsReissue()
}

func isLiveWrite(v version.Version) bool { return !v.Erased && !v.IsBaseline() }

// IsReissue reports whether the arrival has the stamp of a reissue or of a repair: one that
// is just above what it replaces. A write of the application's always steps further.
func (f *Facts) IsReissue() bool {
	step := f.Remote.Version.Stamp - f.Local.Version.Stamp
	return 0 < step && step < version.WriteStep || f.Remote.Version.Stamp == f.Purge.Floor+1
}

// logUnloggedWrite keeps a write that no trigger saw from being replaced without a trace.
// Its row has the version of an earlier write, which the arrival may well have seen.
func logUnloggedWrite(f *Facts, concurrent bool) Log {
	evidence, local, remote := f.Unlogged.Evidence, f.Local.Version, f.Remote.Version
	switch {
	case evidence == NoEvidence:
		return 0
	case concurrent && !local.Erased:
		return 0 // the row is logged anyway, as the loser
	case f.IsReissue() && (evidence == Changed || local.IsBaseline() && !remote.Erased):
		return LogRepaired
	case evidence == Changed:
		return LogUnlogged
	case f.Unlogged.InCaptureGap && remote.Born:
		return LogUnlogged // the sender had no row under this key, so this one is not from before rowcast
	case f.Unlogged.InCaptureGap:
		return LogIfUnlogged
	}
	return 0
}
