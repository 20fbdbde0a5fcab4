package audit

import (
	"cmp"

	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
)

// winner is the end whose row, or lack of one, a repair keeps. The choice does
// not depend on which end makes it.
func (d *difference) winner() side {
	if d.seen[here].Exists() != d.seen[there].Exists() {
		holder := d.holder()
		if d.wasDeleted() {
			return holder.other()
		}
		return holder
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

// holder is the end that has a row, where only one has.
func (d *difference) holder() side {
	if d.seen[here].Exists() {
		return here
	}
	return there
}

// wasDeleted reports whether a row that only one end has is one that the other
// saw deleted, rather than one that vanished there or was written unseen.
func (d *difference) wasDeleted() bool {
	holder := d.holder()
	row, gone := d.seen[holder], d.seen[holder.other()]
	switch {
	case row.Integrity == store.Altered || row.Version.IsBaseline():
		return false
	case gone.Version.IsBaseline():
		// It has had the version, and has no trace of it: the tombstone is purged.
		return row.Version.Stamp < d.floor[holder.other()]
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
		if !sameColumns && !d.wasDeleted() && d.seen[d.holder()].Integrity != store.Altered {
			return "a row is restored only between tables with the same columns"
		}
	case a.Version == b.Version && a.Integrity == store.Intact && b.Integrity == store.Intact:
		return storedOtherwise
	}
	return ""
}
