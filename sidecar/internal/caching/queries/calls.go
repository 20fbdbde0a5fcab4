package queries

import (
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

const (
	findMethod  rpc.Method[string, bool]    = "query.find"
	runMethod   rpc.Method[request, answer] = "query.run"
	watchMethod rpc.Method[basis, bool]     = "query.watch"

	// runningMax queries run at once. The others wait, within their timeout.
	runningMax = 4
	// watchTime is how often an origin confirms that nothing has changed.
	watchTime = 5 * time.Second
)

type request struct {
	Name string `json:"name"`
	// Params is a URL's query, since JSON would alter text that is not UTF-8.
	Params string `json:"params"`
}

type answer struct {
	// Status, if not zero, is the HTTP status of a refusal.
	Status  int    `json:"status,omitempty"`
	Refusal string `json:"refusal,omitempty"`
	// InPart says that the origin refused because it has only part of a table. Another origin
	// may have all of it.
	InPart bool `json:"in_part,omitempty"`

	Shape shape           `json:"shape"`
	Rows  []dbadapter.Row `json:"rows"`
	// Uncached says why the rows may not be cached. If it is empty, they are valid until a
	// table of Basis changes.
	Uncached string        `json:"uncached,omitempty"`
	Basis    basis         `json:"basis"`
	MaxAge   time.Duration `json:"max_age"`
	// Changed is the origin's ChangeCount when a table of Basis last changed.
	Changed uint64 `json:"changed"`
}

// shape is what all of a query's answers share.
type shape struct {
	Node      string              `json:"node"`
	Params    []string            `json:"params"`
	Columns   []string            `json:"columns"`
	Narrowing dbadapter.Narrowing `json:"narrowing"`
}

// basis is the tables that an answer comes from. Clock is the origin's Store.ChangeCount
// before it read them.
type basis struct {
	Origin wire.NodeID `json:"origin"`
	Clock  uint64      `json:"clock"`
	Tables []string    `json:"tables"`
}
