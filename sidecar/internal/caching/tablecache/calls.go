package tablecache

import (
	"errors"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/cluster/progress"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
	"github.com/rowcast/rowcast/sidecar/internal/host/callrows"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// This file has the calls that a cache makes to full copies. Their names and JSON are sent:
// never change them.

// A cache subscribes to one full copy, and makes all further calls to that one. Any failure
// ends the subscription. The cache may then have missed an invalidation, so it stops relying
// on them until it has checked its rows again.
const (
	askConfirm       rpc.Method[confirmRequest, version.Vector]    = "cache.keep"
	askSubscribe     rpc.Method[subscribeRequest, subscribeAnswer] = "cache.subscribe"
	askFetch         rpc.Method[fetchRequest, fetchAnswer]         = "cache.fetch"
	askWrite         rpc.Method[writeRequest, store.Receipt]       = "cache.write"
	askInvalidations rpc.Method[uint64, invalidations]             = "cache.news"
)

// tableRef names a table, and the asker's groups that have it. A node answers only if it has
// the table in one of those groups.
type tableRef struct {
	Table  string   `json:"table"`
	Groups []string `json:"groups"`
}

// askOffer asks a node what it has of a table. The Report has a vector only if it is a full copy.
var askOffer = progress.ForCache[tableRef, offer](func(a tableRef) string { return a.Table })

// offer is what a node can do for the caches of a table. It is zero if the node does not share the table.
type offer struct {
	candidacy
	// Serves says that its copy is complete.
	Serves bool `json:"serves,omitempty"`
	Lazy   bool `json:"lazy,omitempty"`
}

// confirmRequest asks a full copy to confirm that it has on disk the writes which Have covers,
// so that the asker may drop its own copy.
type confirmRequest struct {
	tableRef
	Have version.Vector `json:"have"`
}

type subscribeRequest struct {
	tableRef
	Layout []byte `json:"layout"`
	Key    []int  `json:"key"`
	// Notify asks to be told when a row that was fetched changes.
	Notify bool `json:"notify,omitempty"`
}

type subscribeAnswer struct {
	ID     uint64 `json:"id"`
	Layout []byte `json:"layout"`
	Rows   int64  `json:"rows"`
}

type fetchRequest struct {
	ID   uint64   `json:"id"`
	Keys [][]byte `json:"keys,omitempty"`
	// Tags has, for each key, the tagOf the row that the cache has, or zero if it has none.
	Tags   []uint64 `json:"tags,omitempty"`
	Urgent bool     `json:"urgent,omitempty"`
	// After has writes that the full copy must have first.
	After version.Vector `json:"after,omitempty"`
}

type fetchAnswer struct {
	// Rows are those whose tags differ. A key that is in no list has no row.
	Rows callrows.Rows `json:"rows,omitempty"`
	// Same and Later are indexes into the request's keys. Same are those whose rows have not
	// changed. Later are those that did not fit in the answer, and must be asked for again.
	Same  []int `json:"same,omitempty"`
	Later []int `json:"later,omitempty"`
	// Changes counts the invalidations so far. A cache that has received that many knows of
	// every change that was made before this answer.
	Changes   int      `json:"changes,omitempty"`
	Unreached []string `json:"unreached,omitempty"`
	// Behind says that nothing was fetched, since the copy does not cover After yet.
	Behind bool `json:"behind,omitempty"`
}

type writeRequest struct {
	ID    uint64            `json:"id"`
	Rows  callrows.Rows     `json:"rows"`
	Bases []version.Version `json:"bases"`
}

// invalidations tells a cache which of its rows have changed. Changes counts all that the
// subscription has had, these included.
type invalidations struct {
	Keys    [][]byte `json:"keys,omitempty"`
	Changes int      `json:"changes,omitempty"`
}

const (
	// pollTime is how long a request for invalidations waits for one. answerTime is how long
	// any answer may take on its way.
	pollTime   = 5 * time.Second
	answerTime = 5 * time.Second
	// coverTime is how long a full copy waits for writes that the asker has seen.
	coverTime = 2 * time.Second
	// These bound the memory of a subscription. A cache that has fetched more than watchedMax
	// keys is told of every change to the table. One with more than pendingMax invalidations
	// waiting loses its subscription, and then checks all its rows.
	watchedMax = 1 << 18
	pendingMax = 1 << 14
)

var (
	errUnsubscribed   = errors.New("the subscription has ended")
	errNoCompleteCopy = errors.New("it has no complete copy of the table to offer")
	errMalformed      = callrows.ErrMalformed
)

// tagOf is a hash by which a cache and its source tell whether they have the same row. It is
// never zero. It covers the values as well as the version, because a migration at either node
// may change a row without giving it a new version.
func tagOf(v version.Version, row dbadapter.Row) uint64 {
	if v.IsBaseline() {
		return xxh3.Hash(row) | 1
	}
	return xxh3.HashSeed(row, xxh3.Hash(v.Append(nil))) | 1
}
