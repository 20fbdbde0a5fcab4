package version

import "cmp"

// Verdict is what becomes of a version that arrives for a row.
type Verdict struct {
	// Replace says that the arriving version wins.
	Replace bool
	// Conflict says that neither side had seen the other's version, so the
	// loser belongs in the conflict log unless it equals the winner.
	Conflict bool
}

// Judge is the rule for one row: last writer wins. seen says whether the sender
// had seen the local version. The receiver has not seen the remote one.
func Judge(local, remote Version, seen bool) Verdict {
	order := remote.Compare(local)
	return Verdict{
		Replace:  order > 0,
		Conflict: order != 0 && !seen && !(local.Erased && remote.Erased),
	}
}

// JudgeBaselines is the rule for two rows that both predate rowcast, given a
// hash of each: the greater stays.
func JudgeBaselines(local, remote uint64) Verdict {
	return Verdict{Replace: remote > local, Conflict: remote != local}
}

// Claim is a row's claim to a value of a unique column.
type Claim struct {
	Version Version
	Key     string
}

// Compare is the rule for two rows with one unique value: the greater stays.
// Stamps of different rows may tie or run backwards within an origin, where the
// order of its cuts is the truth.
func (c Claim) Compare(d Claim) int {
	if c.Version.Origin == d.Version.Origin && c.Version.Seq != d.Version.Seq {
		return cmp.Compare(c.Version.Seq, d.Version.Seq)
	}
	return cmp.Or(c.Version.Compare(d.Version), cmp.Compare(c.Key, d.Key))
}

// Cell is the last change to one column of a row, and a hash of its value.
type Cell struct {
	Version Version
	Hash    uint64
}

// Compare is the rule for one column under merge: column. Taking the greater of
// each is commutative, associative and idempotent, so any order gives one row.
func (c Cell) Compare(d Cell) int {
	if c.Version.IsBaseline() && d.Version.IsBaseline() {
		return cmp.Compare(c.Hash, d.Hash)
	}
	return c.Version.Compare(d.Version)
}
