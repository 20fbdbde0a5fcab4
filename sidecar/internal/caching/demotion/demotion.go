// Package demotion decides when a node may drop its full copy of a table. It is pure.
//
// A node first stops vouching for its copy, and then asks the others to vouch for
// theirs: that they hold on disk all that it has, and are not leaving. Of all the
// nodes that drop, take the one that began to leave last. Those that vouched to
// it were not leaving then, so they never drop. Nothing need be stored, since an
// attempt ends with the process that made it.
package demotion

import "slices"

// Copy is one node's full copy. The zero value is one that stays.
type Copy struct {
	attempt int
	leaving bool
	keepers []string
}

// Keeps reports whether the node may vouch for its copy, or take a cache's writes.
func (c *Copy) Keeps() bool { return !c.leaving }

// Leave begins an attempt. The others must be asked after it, about all that the node then has.
func (c *Copy) Leave() (attempt int) {
	*c = Copy{attempt: c.attempt + 1, leaving: true}
	return c.attempt
}

// Confirm takes a member's answer to an attempt.
func (c *Copy) Confirm(attempt int, member string) {
	if c.leaving && attempt == c.attempt && !slices.Contains(c.keepers, member) {
		c.keepers = append(c.keepers, member)
	}
}

// MayDrop reports whether enough full copies will remain: replicas, and at least one.
func (c *Copy) MayDrop(replicas int) bool { return c.leaving && len(c.keepers) >= max(replicas, 1) }

// Stay ends an attempt, whether or not the copy was dropped.
func (c *Copy) Stay() { *c = Copy{attempt: c.attempt} }
