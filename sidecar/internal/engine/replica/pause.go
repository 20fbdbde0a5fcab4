package replica

import "slices"

// A link that either end has paused shares only the system tables. Like any change in what is shared,
// a pause gives the catalog a new version. The batches that were on their way are therefore dropped,
// and their rows are sent again after the pause.

// Paused reports whether either end keeps the user's tables off the link.
func (l *Link) Paused() bool { return l.paused || l.catalog != nil && l.catalog.Paused }

// pauses reports whether this node's options ask for the link to be paused.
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
