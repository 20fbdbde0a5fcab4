// Package queries runs the named queries that a node declares, and caches the results of any
// member's. The node that runs a query is its origin, and one that asks is an edge.
//
// An answer names the tables that it read, and the origin's count of changes before it read
// them. The edge keeps the answer only while it has a call open at the origin that returns at
// any later change to those tables. If a change came even before that call, the call returns
// at once, so no change is missed.
package queries

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// answerTime is how long a member has to answer what takes it no work.
const answerTime = 5 * time.Second

// Service is a node's part as an origin and as an edge.
type Service struct {
	core    *core.Core
	ctx     context.Context // ends with Run
	stop    context.CancelFunc
	watches sync.WaitGroup
	running chan struct{}

	mu      sync.Mutex
	querier dbadapter.Querier // nil until the first query
	origins map[string]wire.NodeID
	cache   cache
	misses  map[request]*miss
	// uncacheable has the queries whose last answer could not be cached. A request for one
	// does not wait for another's fetch, which would leave nothing in the cache for it.
	uncacheable map[string]bool
}

// New returns the service, and adds its route.
func New(c *core.Core, w *web.Server) *Service {
	s := &Service{core: c, running: make(chan struct{}, runningMax), origins: map[string]wire.NodeID{}, cache: cache{generations: map[string]*generation{}}}
	s.misses, s.uncacheable = map[request]*miss{}, map[string]bool{}
	s.ctx, s.stop = context.WithCancel(context.Background())
	findMethod.Handle(c.Mesh, func(_ context.Context, _ rpc.Node, name string) (bool, error) {
		_, declared := c.Config().Queries[name]
		return declared, nil
	})
	runMethod.Handle(c.Mesh, s.run)
	watchMethod.Handle(c.Mesh, s.watch)
	web.JSON(w, "GET /v1/queries/{name}", func(r *http.Request) (api.QueryResult, error) {
		return s.ask(r.Context(), request{Name: r.PathValue("name"), Params: r.URL.RawQuery})
	})
	return s
}

// Run waits for ctx to end, and then stops the watches and closes the database connections.
func (s *Service) Run(ctx context.Context) {
	<-ctx.Done()
	s.mu.Lock()
	s.stop()
	querier := s.querier
	s.mu.Unlock()
	s.watches.Wait()
	if querier != nil {
		querier.Close()
	}
}
