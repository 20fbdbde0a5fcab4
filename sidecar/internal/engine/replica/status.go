package replica

import (
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// This file tells the node's services how the replica and its links stand.

// Neighbour describes the state of one link.
type Neighbour struct {
	ID wire.NodeID
	wire.Greeting
	// Skew is how far the neighbour's clock is ahead of this node's.
	Skew time.Duration
	// Eager says that cuts are sent on the link without being asked for.
	Eager bool
	// Sending and Receiving say that a transfer to or from the neighbour is under way. Copy is the
	// progress of the one from it.
	Sending, Receiving bool
	Copy               Copy
	// Behind says that the neighbour lacks something that this node has, and Ahead the reverse.
	Behind, Ahead bool
	Lag           Lag
	Mismatches    []Mismatch
}

// Neighbour describes a link, once the two ends know each other's tables.
func (r *Replica) Neighbour(now time.Duration, l *Link) (Neighbour, bool) {
	if !l.Met() {
		return Neighbour{}, false
	}
	return Neighbour{
		ID: l.peer, Greeting: *l.greeting, Skew: l.skew, Eager: l.eager(),
		Sending: l.sender.inTransfer(), Receiving: l.receiver.granted, Copy: l.receiver.copy,
		Behind:     slices.ContainsFunc(l.shared, func(t *store.Table) bool { return l.holds.pushes(t.Name()) && !l.heard[t.Name()].CoversAll(t.Vector()) }),
		Ahead:      len(l.receiver.overdue()) > 0,
		Lag:        r.Lag(now, l.heard, l.holds.pushes),
		Mismatches: l.mismatches,
	}, true
}

// Shares reports whether a table replicates over the link.
func (l *Link) Shares(table string) bool { return l.byName[table] != nil }

// Shared lists the tables that replicate over the link. The caller must not keep or change the list.
func (l *Link) Shared() []*store.Table { return l.shared }

// Info is the peer's description of a shared table of the user's, or nil.
func (l *Link) Info(table string) *wire.TableInfo { return l.infos[table] }

// Heard is what the peer has said that it has. The caller must not keep or change it.
func (l *Link) Heard() version.Frontier { return l.heard }

// Readiness is whether the local copy is fit to read.
type Readiness string

// The states of a copy.
const (
	Ready          Readiness = "ready"
	AwaitingTables Readiness = "waiting for a peer" // it has no tables yet
	Copying        Readiness = "copying"            // its initial copy is under way
	CatchingUp     Readiness = "catching up"        // a table is missing pieces, or has deferred rows
)

// Readiness says whether the local copy is fit to read.
func (r *Replica) Readiness() Readiness {
	switch {
	case r.awaitsTables():
		return AwaitingTables
	case r.store.InitialCopy().UnderWay():
		return Copying
	case !r.allComplete() || slices.ContainsFunc(r.store.NotReady(), (*store.Table).HasDeferredRows):
		return CatchingUp
	}
	return Ready
}

// NotCarried is what was left out when this replica created the cluster's tables.
func (r *Replica) NotCarried() []string { return r.notCarried }
