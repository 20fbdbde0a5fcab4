// Package api has the types of a node's HTTP API, which are also what the
// commands print with --json. Later releases may add fields and states.
package api

// Error is the body of every answer that is not a success.
type Error struct {
	Message string `json:"error"`
}

// Status is the answer of GET /v1/status.
type Status struct {
	Node    string `json:"node"`
	Engine  string `json:"engine"`
	Version string `json:"version"`
	// Ready says that the local copy is fit to read. Copy says how it stands.
	Ready bool      `json:"ready"`
	Copy  CopyState `json:"copy"`
	// CutOff says that there are other members, and none can be reached.
	CutOff bool `json:"cut_off"`
	// Problems say in plain words what is wrong, and what to do about it.
	Problems []string `json:"problems"`
	// Stalls are the work that makes no progress. Each is among the Problems too.
	Stalls []Stall `json:"stalls,omitempty"`

	Members []Member `json:"members"`
	Links   []Link   `json:"links"`
	Tables  []Table  `json:"tables"`
	Skipped []Skip   `json:"skipped"`
	// LastAudit is the latest verification since the node started.
	LastAudit *Audit `json:"last_audit,omitempty"`
	// Schedules are the node's background jobs.
	Schedules []Schedule `json:"schedules"`
	// NotCarried is what the cluster's tables had and this node's lack, if this run created them.
	NotCarried []string `json:"not_carried,omitempty"`

	// Backlog counts the entries of the changes table.
	Backlog   int64 `json:"backlog"`
	Conflicts int   `json:"conflicts"`
	Parked    int   `json:"parked"`
	// RowsCaptured and RowsApplied count since the database was last opened.
	RowsCaptured int64 `json:"rows_captured"`
	RowsApplied  int64 `json:"rows_applied"`
}

// Stall is work that makes no progress.
type Stall struct {
	// Table is empty if the whole node is held up.
	Table   string  `json:"table,omitempty"`
	Seconds float64 `json:"seconds"`
	Cause   string  `json:"cause"`
}

// CopyState is how a node's copy stands.
type CopyState string

// The states of a copy.
const (
	CopyReady       CopyState = "ready"
	CopyWaiting     CopyState = "waiting for a peer" // it has no tables yet
	CopyCopying     CopyState = "copying"            // its first copy is incomplete
	CopyCatchingUp  CopyState = "catching up"        // it has part of what came in pieces
	CopyUnavailable CopyState = "database unavailable"
)

// Link is a connection to a neighbour, or a named peer that there is none to.
type Link struct {
	Node      string `json:"node,omitempty"`
	Address   string `json:"address"`
	Transport string `json:"transport"` // "websocket", "udp" or "tunnel"
	Up        bool   `json:"up"`
	// Error is why the last attempt to connect failed.
	Error string `json:"error,omitempty"`
	// Held says why nothing travels on the link for now: a pause, or a window.
	Held string `json:"held,omitempty"`
	// Carries says that changes travel on the link. The others stand by.
	Carries bool `json:"carries"`
	// InSync says that the two ends have the same changes.
	InSync bool `json:"in_sync"`
	// LagSeconds is the age of the oldest change that the neighbour is not known
	// to have, and LagRows about how many rows that is.
	LagSeconds float64 `json:"lag_seconds"`
	LagRows    int64   `json:"lag_rows"`
	// Progress is that of a copy from the neighbour.
	Progress *Progress `json:"progress,omitempty"`

	RTTSeconds float64 `json:"rtt_seconds"`
	Resends    uint64  `json:"resends"`
	// Traffic is by SCSP message type: hello, ca, csus, csu_request and csu_reply.
	Traffic map[string]Traffic `json:"traffic,omitempty"`
}

// Progress is how far a copy has come. Total is an estimate, or zero.
type Progress struct {
	Rows  int64 `json:"rows"`
	Total int64 `json:"total"`
}

// Traffic counts the packets of one type.
type Traffic struct {
	SentPackets     uint64 `json:"sent_packets"`
	SentBytes       uint64 `json:"sent_bytes"`
	ReceivedPackets uint64 `json:"received_packets"`
	ReceivedBytes   uint64 `json:"received_bytes"`
}

// Table is a table that replicates.
type Table struct {
	Name      string   `json:"name"`
	Key       []string `json:"key"`
	Strategy  string   `json:"strategy"`
	Conflicts int      `json:"conflicts"`
	Parked    int      `json:"parked"`
	// Partial says that the node only caches the table, so plain SQL sees part of it.
	Partial bool `json:"partial,omitempty"`
	// Unkeyed counts the rows that do not replicate, having NULL in their key.
	Unkeyed int64 `json:"unkeyed"`
	// Mismatches say how neighbours' copies of the table differ.
	Mismatches []string `json:"mismatches,omitempty"`
	Freshness
	Locks
}

// Skip is a table that cannot replicate.
type Skip struct {
	Table  string `json:"table"`
	Reason string `json:"reason"`
}

// Waited is the answer of POST /v1/wait.
type Waited struct {
	// Members hold each other's writes. Unreached could not be asked.
	Members   []string `json:"members"`
	Unreached []string `json:"unreached"`
	// Held are behind a link that is paused, or outside its window.
	Held []string `json:"held,omitempty"`
}
