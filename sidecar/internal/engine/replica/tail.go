package replica

import (
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// tail is the store's latest commits. It may be dropped at any moment: a link
// that needs what is gone catches up from the database.
type tail struct {
	first   uint64 // the position of entries[0]
	entries []tailEntry
	total   int // the bytes of all that were ever added
}

type tailEntry struct {
	store.Commit
	missing       version.Frontier // when it was made
	bytes, before int              // its size, and that of all earlier ones
}

func (t *tail) end() uint64 { return t.first + uint64(len(t.entries)) }

func (t *tail) add(c store.Commit, awaited version.Frontier) {
	bytes := c.Cut.Size().Bytes
	t.entries, t.total = append(t.entries, tailEntry{c, awaited, bytes, t.total}), t.total+bytes
}

// bytesFrom is the size of the entries from a position on.
func (t *tail) bytesFrom(position uint64) int {
	if position >= t.end() {
		return 0
	}
	return t.total - t.entries[position-t.first].before
}

func (t *tail) dropBefore(position uint64) {
	n := position - t.first
	clear(t.entries[:n])
	t.first, t.entries = position, t.entries[n:]
}

func (t *tail) clear() { t.dropBefore(t.end()) }

// trimTail drops the commits that no link needs, and those over the limit.
func (r *Replica) trimTail() {
	keep := r.tail.end()
	for _, l := range r.links {
		if l.sender.state == flooding && l.sender.next+1 < r.tail.end() && r.tail.bytesFrom(l.sender.next+1) > r.opts.Limits.TailBytes {
			l.sender.stopFlooding()
			r.stats.Overflows++
		}
		if l.sender.state == flooding {
			keep = min(keep, l.sender.next)
		}
	}
	r.tail.dropBefore(keep)
}

// allBehind reports whether there are flooding links, and each is half the tail behind.
func (r *Replica) allBehind() bool {
	anyFloods := false
	for _, l := range r.links {
		if l.sender.state != flooding {
			continue
		}
		if r.tail.bytesFrom(l.sender.next) <= r.opts.Limits.TailBytes/2 {
			return false
		}
		anyFloods = true
	}
	return anyFloods
}
