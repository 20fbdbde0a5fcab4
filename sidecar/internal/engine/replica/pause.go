package replica

import "slices"

// A link that either end has paused shares only the system tables. Like any
// change in what is shared, a pause starts a new epoch, so that what was on its
// way is dropped and is sent again afterwards.

// Paused reports whether either end keeps the user's tables off the link.
func (l *Link) Paused() bool { return l.paused || l.catalog != nil && l.catalog.Paused }

func (l *Link) pauses() bool {
	return l.replica.opts.Paused != nil && l.greeting != nil && l.replica.opts.Paused(l.greeting.Name)
}

// ReviewPauses must follow a change in the answers of Options.Paused.
func (r *Replica) ReviewPauses() {
	if slices.ContainsFunc(r.links, func(l *Link) bool { return l.paused != l.pauses() }) {
		r.catalog.digest++ // so that the refresh finds the catalog changed
		r.needsRefresh = true
		r.refresh.schedule(r.now)
	}
}
