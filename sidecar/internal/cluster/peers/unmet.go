package peers

import (
	"errors"
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/cluster/discovery"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// Unmet lists the peers in the options that have not led to a member since the node started.
// A node that has one cannot know that it is alone, so it must not decide for the cluster.
//
// A peer is unmet from the moment that the options name it, which is before it is first dialled.
// It stays so until the node that answers is in the registry, because a link can break between
// the greeting and the registry's arrival.
func (p *Peers) Unmet() (names []string) {
	p.noteMet()
	named := p.names()
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, name := range named {
		if name != discovery.LAN && p.isUnmet(name) {
			names = append(names, name)
		}
	}
	return names
}

// isUnmet needs p.mu to be held. A name with several addresses is met once one of them is. A name
// needs no answer if it leads only to this node, or to members that the overlay reaches otherwise.
func (p *Peers) isUnmet(name string) bool {
	hasAddresses := func(s discovery.Source) bool { return s.Name == name && len(s.Addresses) > 0 }
	if !slices.ContainsFunc(p.dialled, hasAddresses) {
		return true
	}
	waiting := false
	for _, d := range p.dialers {
		if d.source != name || errors.Is(d.Err, core.ErrSelf) {
			continue
		}
		if d.met {
			return false
		}
		waiting = true
	}
	return waiting
}

// noteMet marks the dialers whose peer is in the registry. The mark stays if that member is removed later.
func (p *Peers) noteMet() {
	registered := p.roster.Registered()
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, d := range p.dialers {
		if registered[d.answered] {
			d.met = true
		}
	}
}
