package merge

import (
	"cmp"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// Claim is a row's claim to a value of a unique index.
type Claim struct {
	Version version.Version
	Key     dbadapter.Key
}

// Beats is the rule for two rows with one unique value: the later stays, and the other is erased.
func (c Claim) Beats(other Claim) bool {
	a, b := c.Version, other.Version
	// Stamps are kept for each row, so those of two rows may tie or run backwards
	// on one node. The order of that node's cuts is the true one.
	if a.Origin == b.Origin && a.Seq != b.Seq {
		return a.Seq > b.Seq
	}
	return cmp.Or(a.Compare(b), cmp.Compare(c.Key, other.Key)) > 0
}
