// Package demotion decides when a node may drop its full copy of a table and become a cache.
// The danger is that several nodes do so at once, each relying on the others, and the last
// copy is lost. The package does no I/O.
//
// A node first marks its copy as leaving. It then asks the others to confirm that they have on
// disk all that it has, and a node whose own copy is leaving refuses. To see that a copy
// remains, take the node that began to leave last among all that drop theirs. Those that
// confirmed to it were not leaving then, so they are not among those that drop. Nothing needs
// to be stored, since an attempt ends with the process that made it.
package demotion

import "slices"

// Copy is one node's full copy. The zero value is one that stays.
type Copy struct {
	attempt   int
	leaving   bool
	confirmed []string
}

// Stays reports whether the copy is not leaving. Only then may the node confirm it to others,
// or take a cache's writes.
func (c *Copy) Stays() bool { return !c.leaving }

// Leave begins an attempt. Ask the others only after it, and about all that the node has by
// then: until this call it may still take writes from caches.
func (c *Copy) Leave() (attempt int) {
	*c = Copy{attempt: c.attempt + 1, leaving: true}
	return c.attempt
}

// Confirm records that a member has confirmed its copy. An answer to an earlier attempt is
// ignored.
func (c *Copy) Confirm(attempt int, member string) {
	if c.leaving && attempt == c.attempt && !slices.Contains(c.confirmed, member) {
		c.confirmed = append(c.confirmed, member)
	}
}

// MayDrop reports whether enough full copies will remain: replicas, and at least one.
func (c *Copy) MayDrop(replicas int) bool { return c.leaving && len(c.confirmed) >= max(replicas, 1) }

// Stay ends an attempt, whether or not the copy was dropped.
func (c *Copy) Stay() { *c = Copy{attempt: c.attempt} }
