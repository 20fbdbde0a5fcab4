package merge

// Once a tombstone is purged, its key looks like one that never had a row. An old copy of
// the row may still turn up: in a restored backup, in a database that joins late, or on a
// node that was away for longer than the horizon. These rules keep such a row deleted.

// MayBePurged reports whether the arrival is old enough for a purged tombstone to beat it.
func (f *Facts) MayBePurged() bool {
	remote := f.Remote.Version
	switch {
	case f.Source != FromPeer || remote.Erased:
		return false
	case remote.IsBaseline():
		return f.Purge.Floor > 0
	}
	return remote.Stamp <= f.Purge.MissedUpTo
}

// NeedsPurgedKey reports whether such an arrival would bring a row back. Only then does
// the store look the key up in the list of purged keys, for Purge.DeletedAt.
func (f *Facts) NeedsPurgedKey() bool {
	if !f.MayBePurged() || !f.Local.Version.Erased && !f.nothingHere() {
		return false
	}
	later, _ := compareVersions(f)
	return later
}

// wasDeleted reports whether the row was deleted after it was written, or may have been.
// at is the stamp of that delete.
func wasDeleted(f *Facts) (at int64, deleted bool) {
	remote, purge := f.Remote.Version, f.Purge
	switch {
	case f.System:
		return 0, false
	case purge.DeletedAt != 0:
		return purge.DeletedAt, remote.Stamp <= purge.DeletedAt
	case purge.UnlistedUpTo == 0 || remote.Stamp > purge.UnlistedUpTo:
		return 0, false
	}
	// The list cannot tell. What a node inserted while it was away is new. Any other
	// row has been in the cluster before, so its absence means that it was deleted.
	insertedWhileAway := remote.Born && !purge.SenderRestored
	return purge.UnlistedUpTo, !insertedWhileAway
}

// mustOutrankPurge is for an old row that is taken although its key may be missing from the
// list. Another node may still have a tombstone for it. The row stays here, so it is sent
// again above the purge floor, where it beats that tombstone too.
func mustOutrankPurge(f *Facts) bool {
	remote := f.Remote.Version
	return f.System || !remote.IsBaseline() && remote.Stamp <= f.Purge.UnlistedUpTo
}
