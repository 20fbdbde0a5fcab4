package audit

import (
	"cmp"

	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
)

// winner is the end whose row, or lack of one, a repair keeps. The choice does
// not depend on which end makes it.
func (d *difference) winner() end {
	if d.seen[here].Exists() != d.seen[there].Exists() {
		withRow := d.endWithRow()
		if d.wasDeleted() {
			return withRow.other()
		}
		return withRow
	}
	a, b := d.seen[here], d.seen[there]
	altered := func(s store.Observation) int {
		if s.Integrity == store.Altered {
			return 1
		}
		return 0
	}
	if cmp.Or(altered(a)-altered(b), a.Version.Compare(b.Version), b.Nulls-a.Nulls, cmp.Compare(a.Hash, b.Hash)) > 0 {
		return here
	}
	return there
}

// endWithRow is the end that has a row, where only one has.
func (d *difference) endWithRow() end {
	if d.seen[here].Exists() {
		return here
	}
	return there
}

// wasDeleted reports whether a row that only one end has is one that the other
// saw deleted, rather than one that vanished there or was written unseen.
func (d *difference) wasDeleted() bool {
	withRow := d.endWithRow()
	row, gone := d.seen[withRow], d.seen[withRow.other()]
	switch {
	case row.Integrity == store.Altered || row.Version.IsBaseline():
		return false
	case gone.Version.IsBaseline():
		// The other end has received this version, yet has neither the row nor a tombstone.
		// That is a delete if the version is old enough for the tombstone to have been purged.
		return row.Version.Stamp < d.purgeFloor[withRow.other()]
	}
	return gone.Version.Erased && gone.Version.Compare(row.Version) > 0
}

func (d *difference) parked() bool { return d.seen[here].Parked || d.seen[there].Parked }

const storedOtherwise = "the two databases store one value differently; give the column one type on both"

// unmendable says why no repair would help, if none would.
func (d *difference) unmendable(sameColumns bool) string {
	a, b := d.seen[here], d.seen[there]
	switch {
	case a.Exists() != b.Exists():
		if !sameColumns && !d.wasDeleted() && d.seen[d.endWithRow()].Integrity != store.Altered {
			return "a row is restored only between tables with the same columns"
		}
	case a.Version == b.Version && a.Integrity == store.Intact && b.Integrity == store.Intact:
		return storedOtherwise
	}
	return ""
}
