// Package queries runs the named queries that a node declares, and caches those
// of any member. The node that runs a query is its origin, and one that asks is an edge.
//
// An answer names the tables that it read, and the origin's clock before it did.
// The edge keeps it only while it has a call open that returns at any later change
// to them. A change that overtakes the answer makes that call return at once.
package queries

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/core"
	"github.com/rowcast/rowcast/sidecar/internal/mesh"
	"github.com/rowcast/rowcast/sidecar/internal/web"
	"github.com/rowcast/rowcast/sidecar/internal/wire"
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
}

// New returns the service, and adds its route.
func New(c *core.Core, w *web.Server) *Service {
	s := &Service{core: c, running: make(chan struct{}, runningMax), origins: map[string]wire.NodeID{}, cache: cache{generations: map[string]*generation{}}}
	s.ctx, s.stop = context.WithCancel(context.Background())
	findMethod.Handle(c.Mesh, func(_ context.Context, _ mesh.Node, name string) (bool, error) {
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

// Run releases what the service holds, once ctx ends.
func (s *Service) Run(ctx context.Context) {
	<-ctx.Done()
	s.mu.Lock()
	s.stop()
	querier := s.querier
	s.mu.Unlock()
	if s.watches.Wait(); querier != nil {
		querier.Close()
	}
}

func (s *Service) ask(ctx context.Context, r request) (api.QueryResult, error) {
	links := s.core.Neighbours()
	s.mu.Lock()
	if g := s.cache.generations[r.Name]; g != nil && slices.ContainsFunc(g.links, func(p *core.Peer) bool { return !slices.Contains(links, p) }) {
		s.cache.drop(g)
	}
	shape, rows, source := s.cache.lookup(r)
	s.mu.Unlock()
	if source != "" {
		return shape.result(rows, source), nil
	}
	a, err := s.forward(ctx, r)
	if err != nil {
		return api.QueryResult{}, err
	} else if a.Status != 0 {
		return api.QueryResult{}, web.Refuse(a.Status, errors.New(a.Refusal))
	} else if !a.wellFormed() {
		return api.QueryResult{}, fmt.Errorf("the answer of %s is malformed", a.Shape.Node)
	}
	s.keep(r, a, links)
	result := a.Shape.result(a.Rows, api.QueryFromOrigin)
	result.Uncached = a.Uncached
	return result, nil
}

// forward asks the origin that answered last time, and failing that looks for one.
func (s *Service) forward(ctx context.Context, r request) (answer, error) {
	if _, own := s.core.Config().Queries[r.Name]; own {
		return runMethod.Call(ctx, s.core.Mesh, s.core.Mesh.Self().ID, r)
	}
	s.mu.Lock()
	origin, known := s.origins[r.Name]
	s.mu.Unlock()
	// Over a longer path, only a search tells a node that has gone from one that is slow.
	if known && s.core.Mesh.Linked(origin) {
		a, err := runMethod.Call(ctx, s.core.Mesh, origin, r)
		if !errors.Is(err, mesh.ErrUnreachable) && a.Status != http.StatusNotFound {
			return a, err
		}
	}
	origin, err := s.find(ctx, r.Name, origin)
	if err != nil {
		return answer{}, err
	}
	s.mu.Lock()
	s.origins[r.Name] = origin
	s.mu.Unlock()
	return runMethod.Call(ctx, s.core.Mesh, origin, r)
}

// find returns the former origin if it still declares the query, or else the member that says so first.
func (s *Service) find(ctx context.Context, name string, former wire.NodeID) (wire.NodeID, error) {
	if former != 0 && len(s.core.Neighbours()) > 0 {
		brief, cancel := context.WithTimeout(ctx, answerTime)
		defer cancel()
		if declared, _ := findMethod.Call(brief, s.core.Mesh, former, name); declared {
			return former, nil
		}
	}
	ctx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	replies, silent, err := findMethod.Gather(ctx, s.core.Mesh, name)
	if i := slices.IndexFunc(replies, func(r mesh.Reply[bool]) bool { return r.Answer }); i >= 0 {
		return replies[i].ID, nil
	} else if err != nil {
		return 0, err
	}
	err = fmt.Errorf("no node that can be reached declares the query %q; check the links, and queries: in the config of the node that should run it", name)
	if former == 0 && silent == 0 {
		err = web.Refuse(http.StatusNotFound, err)
	}
	return 0, err
}

func (s *Service) keep(r request, a answer, links []*core.Peer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return
	}
	if g := s.cache.store(r, a, cmp.Or(s.core.Config().QueryCacheBytes, config.DefaultQueryCacheBytes)); g != nil {
		ctx, stop := context.WithTimeout(s.ctx, a.MaxAge)
		g.links, g.stop = links, stop
		s.watches.Go(func() { s.follow(ctx, g) })
	}
}

// follow drops a generation when its basis changes, its origin is lost or silent, or ctx ends.
func (s *Service) follow(ctx context.Context, g *generation) {
	for sound := true; sound; {
		call, cancel := context.WithTimeout(ctx, watchTime+answerTime)
		changed, err := watchMethod.Call(call, s.core.Mesh, g.basis.Origin, g.basis)
		cancel()
		sound = err == nil && !changed && ctx.Err() == nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cache.drop(g)
}

func (a answer) wellFormed() bool {
	columns := len(a.Shape.Columns)
	return !slices.ContainsFunc(a.Rows, func(row dbadapter.Row) bool { return !row.Holds(columns) }) &&
		!slices.ContainsFunc(a.Shape.Narrowing.Bounds, func(b dbadapter.Bound) bool {
			return b.Column < 0 || b.Column >= columns || b.Arg < 0 || b.Arg >= len(a.Shape.Params)
		})
}

func (s shape) result(rows []dbadapter.Row, source string) api.QueryResult {
	result := api.QueryResult{Columns: s.Columns, Rows: make([]api.Row, len(rows)), Node: s.Node, Source: source}
	for i, row := range rows {
		for c, v := range row.Values(nil) {
			result.Rows[i] = append(result.Rows[i], api.Field{Name: s.Columns[c], Value: v})
		}
	}
	return result
}
