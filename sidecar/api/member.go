package api

import "time"

// Member is a node of the cluster.
type Member struct {
	// ID lasts as long as the node's database does. Names need not be unique.
	ID        string   `json:"id"`
	Name      string   `json:"name"`
	Engine    string   `json:"engine"`
	Version   string   `json:"version"`
	Addresses []string `json:"addresses"`
	Groups    []string `json:"groups"`
	Self      bool     `json:"self,omitempty"`

	State MemberState `json:"state"`
	// Reachable says that it answered, directly or through others.
	Reachable bool `json:"reachable"`
	// LastSeen is when a member that is not reachable last was, if that is known.
	LastSeen time.Time `json:"last_seen,omitzero"`
	// Neighbours are the names of the members that it has links to.
	Neighbours []string `json:"neighbours"`

	// LagSeconds is the age of this node's oldest change that the member is not
	// known to have, and LagRows about how many rows that is. For a member that
	// is not reachable, LagSeconds is at least the time that it has been away.
	LagSeconds float64 `json:"lag_seconds"`
	LagRows    int64   `json:"lag_rows"`
}

// MemberState is how a member stands, as one node sees it.
type MemberState string

// The states of a member.
const (
	MemberPassive MemberState = "passive" // started, and yet to join
	MemberActive  MemberState = "active"  // joined, and its copy is not yet fit to read
	MemberOnline  MemberState = "online"  // aligned, and fit to read

	MemberUnreachable MemberState = "unreachable" // a soft failure
	MemberFailed      MemberState = "failed"      // a hard failure: unreachable for too long
	MemberStopped     MemberState = "stopped"     // it announced a clean stop
)

// Removed is the answer of DELETE /v1/members/{member}.
type Removed struct {
	ID string `json:"id"`
}
