package api

// Mode is how fresh a read must be, and what it locks.
type Mode string

// The modes.
const (
	// ModeQuasi is the local copy, if that is within the table's tolerance.
	ModeQuasi Mode = "quasi"
	// ModeUrgent has every write that any reachable member had committed.
	ModeUrgent Mode = "urgent"
	// ModeStrong is ModeUrgent under a shared lock.
	ModeStrong Mode = "strong"
	// ModeWrite is ModeUrgent under an exclusive lock.
	ModeWrite Mode = "write"
)

// Freshness is how a node's copy of a table stands.
type Freshness struct {
	// Changed says that a newer version is known to exist.
	Changed bool `json:"changed"`
	// Exceeded says that the tolerance is broken, and the changes are on their way.
	Exceeded bool `json:"exceeded"`
	// OutOfTouch says that the node cannot tell.
	OutOfTouch bool `json:"out_of_touch,omitempty"`
}

// Locks is how a table's locks stand at its home.
type Locks struct {
	// Home is the node that grants them, once one has been chosen.
	Home string `json:"home,omitempty"`
	// WriteLocked and ReadLocks take in locks on rows. They are unset if the home does not answer.
	WriteLocked bool `json:"write_locked"`
	ReadLocks   int  `json:"read_locks"`
}

// View is what a read or a handle shows.
type View struct {
	Table string `json:"table"`
	Mode  Mode   `json:"mode"`
	Freshness
	// Unreached are the members whose latest writes may be missing.
	Unreached []string `json:"unreached"`
	// OutOfReach are earlier holders of the lock whose writes may be missing.
	OutOfReach []string `json:"out_of_reach,omitempty"`
}

// Read is the answer of GET /v1/tables/{table}/rows/{key}.
type Read struct {
	Row Row `json:"row"`
	View
}

// Handle is the answer of POST /v1/tables/{table}/open and POST /v1/handles/{handle}/renew.
type Handle struct {
	ID string `json:"handle"`
	View
	// LeaseSeconds is for how long the handle holds unless it is renewed, from before the answer was sent.
	LeaseSeconds float64 `json:"lease_seconds"`
	// Fence is the lock's fencing token: greater than that of every earlier lock on the table.
	Fence int64 `json:"fencing_token,omitempty"`
}

// Closed is the answer of DELETE /v1/handles/{handle}.
type Closed struct {
	// Moved says that other nodes' changes had to be let into the table while a quasi handle was open.
	Moved bool `json:"moved"`
}

// Token is the answer of POST /v1/token and POST /v1/token/wait.
type Token struct {
	Token string `json:"token"`
}

// Tolerance is the answer of PUT /v1/tables/{table}/tolerance.
type Tolerance struct {
	Strategy     string  `json:"strategy"`
	Versions     int     `json:"versions,omitempty"`
	DelaySeconds float64 `json:"delay_seconds,omitempty"`
	// Drift has amounts such as "0.5" and "2%", by column.
	Drift map[string]string `json:"drift,omitempty"`
}
