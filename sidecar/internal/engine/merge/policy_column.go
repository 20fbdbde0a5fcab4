package merge

import "cmp"

// merge: column lets concurrent edits to different columns both survive. Each column
// has a version of its own, and keeps the value whose version is the later.

func init() { register(Policy{Name: "column", Choose: laterCell, ColumnVersions: true}) }

func laterCell(c Column) Side {
	order := c.Remote.Version.Compare(c.Local.Version)
	if c.Local.Version.IsBaseline() && c.Remote.Version.IsBaseline() {
		// Values from before rowcast have no time, so their hashes decide.
		order = cmp.Compare(c.Remote.Hash, c.Local.Hash)
	}
	switch {
	case order > 0:
		return Remote
	case order < 0:
		return Local
	}
	return Neither
}
