package replica

import (
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// tail keeps the store's latest commits in memory, for flooding. Nothing is lost if they are dropped:
// a link that needs a dropped commit catches up from the database.
type tail struct {
	first   uint64 // the position of entries[0]
	entries []tailEntry
	total   int // the bytes of all that were ever added
}

type tailEntry struct {
	store.Commit
	missing version.Frontier // the pieces that this node was missing at the time of the commit
	bytes   int              // the size of this entry
	before  int              // the size of all entries that were added before it
}

func (t *tail) end() uint64 { return t.first + uint64(len(t.entries)) }

func (t *tail) add(c store.Commit, missing version.Frontier) {
	bytes := c.Cut.Size().Bytes
	t.entries = append(t.entries, tailEntry{Commit: c, missing: missing, bytes: bytes, before: t.total})
	t.total += bytes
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

// trimTail drops the commits that no link needs. A link that is more than TailBytes behind stops
// flooding, so that a slow neighbour cannot make the tail grow without bound. Its very next cut is not
// counted, so one large cut does not end flooding.
func (r *Replica) trimTail() {
	keep := r.tail.end()
	for _, l := range r.links {
		afterNext := l.sender.next + 1
		if l.sender.state == flooding && afterNext < r.tail.end() && r.tail.bytesFrom(afterNext) > r.opts.Limits.TailBytes {
			l.sender.stopFlooding()
			r.stats.Overflows++
		}
		if l.sender.state == flooding {
			keep = min(keep, l.sender.next)
		}
	}
	r.tail.dropBefore(keep)
}

// allBehind reports whether some links are flooding, and each of them has more than half of TailBytes
// still to send.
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
