package audit

import (
	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/digest"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/callrows"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// This file has the calls that a pair makes to its two ends. Their names and JSON are sent:
// never change them.

// A comparison opens a table's copy at each end of a link, and asks both the same things, this
// node's own end included. Each request is one page of work, so the asker sets the pace.
const (
	askOpen    rpc.Method[openRequest, openAnswer]                      = "audit.open"
	askClose   rpc.Method[uint64, struct{}]                             = "audit.close"
	askSum     rpc.Method[copyRequest[[]byte], sumAnswer]               = "audit.sum"
	askDescend rpc.Method[copyRequest[descent], descent]                = "audit.descend"
	askKeys    rpc.Method[copyRequest[[]byte], keyPage]                 = "audit.keys"
	askObserve rpc.Method[copyRequest[keyList], observations]           = "audit.look"
	askCatchUp rpc.Method[copyRequest[version.Vector], bool]            = "audit.cover"
	askRows    rpc.Method[copyRequest[keyList], []dbadapter.Row]        = "audit.rows"
	askExport  rpc.Method[copyRequest[keyList], exportAnswer]           = "audit.export"
	askRepair  rpc.Method[copyRequest[[]repairRequest], version.Vector] = "audit.repair"
)

// copyRequest wraps a request with the ID of the open copy that it is for.
type copyRequest[Request any] struct {
	Copy    uint64  `json:"copy"`
	Request Request `json:"request"`
}

type openRequest struct {
	ID    uint64      `json:"id"`
	Table string      `json:"table"`
	With  wire.NodeID `json:"with"`
	Depth int         `json:"depth"`
	// Before covers the writes from before a capture gap. sumAnswer.Before counts the rows
	// that they made.
	Before version.Vector `json:"before,omitempty"`
}

type openAnswer struct {
	Layout []byte `json:"layout"`
	// Assumed is the ID of the layout that this end believes the other to have. If either end
	// is wrong, the two would hash different columns.
	Assumed uint64 `json:"assumed"`
	// Cache says that the copy is not meant to have every row.
	Cache bool `json:"cache,omitempty"`
	// Neighbours counts the nodes with which the copy replicates.
	Neighbours int `json:"neighbours,omitempty"`
}

type sumAnswer struct {
	Rows   int64  `json:"rows"`
	Before int64  `json:"before"`
	Next   []byte `json:"next"`
}

// descent carries a step of the comparison by digests. The first request to the leading end is empty.
type descent struct {
	digest.Message
	// Differing counts the ranges that differ. The leading end sets it when it has no more sums.
	Differing int `json:"differing,omitempty"`
}

// keyList has keys as bytes. As strings, JSON would alter those that are not valid UTF-8.
type keyList [][]byte

func (l keyList) keys() []dbadapter.Key {
	keys := make([]dbadapter.Key, len(l))
	for i, key := range l {
		keys[i] = dbadapter.Key(key)
	}
	return keys
}

type keyPage struct {
	Keys keyList `json:"keys"`
	Next []byte  `json:"next"`
}

// observations is what one end has under some keys, and the state of its copy at that moment.
type observations struct {
	Seen         []store.Observation `json:"seen"`
	Have         version.Vector      `json:"have"`
	SyncState    cut.SyncState       `json:"terms"`
	InCaptureGap bool                `json:"suspect,omitempty"`
}

// repairRequest is a store.RepairRequest as it is sent. Replaced has the values of the losing
// row, in the other end's layout.
type repairRequest struct {
	Key      []byte            `json:"key"`
	Own      store.Observation `json:"own"`
	Other    store.Observation `json:"other"`
	Replaced dbadapter.Row     `json:"replaced,omitempty"`
}

type exportAnswer struct {
	callrows.Listed
	// Rest has the keys whose rows did not fit. The caller asks for them again.
	Rest keyList `json:"rest,omitempty"`
}

// errChanged means that a comparison must start again. Its text is sent: never reword it.
const errChanged rpc.Error = "the table's columns or links changed meanwhile"

var errMalformed = callrows.ErrMalformed
