package queries

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// This file is the edge: it answers from the cache, or finds an origin to ask.

func (s *Service) ask(ctx context.Context, r request) (api.QueryResult, error) {
	for mayWait := true; ; {
		links := s.core.Neighbours()
		s.mu.Lock()
		if g := s.cache.generations[r.Name]; g != nil && slices.ContainsFunc(g.links, func(p *core.Peer) bool { return !slices.Contains(links, p) }) {
			s.cache.drop(g)
		}
		shape, rows, source := s.cache.lookup(r)
		ahead, shares := s.misses[r], source == "" && mayWait && !s.uncacheable[r.Name]
		if shares && ahead == nil {
			defer s.beginMiss(ctx, r)()
		}
		s.mu.Unlock()
		if source != "" {
			return shape.result(rows, source), nil
		} else if !shares || ahead == nil {
			return s.fetch(ctx, r, links)
		}
		select {
		case <-ctx.Done():
			return api.QueryResult{}, ctx.Err()
		case <-ahead.done:
			mayWait = ahead.abandoned
		}
	}
}

// miss is a fetch that other requests for the same result wait for. Afterwards they look in
// the cache again. They must not take its answer directly: if that could not be cached, it may
// lack a write that was made before they began.
type miss struct {
	done chan struct{}
	// abandoned says that its asker gave up, so that another must take its place.
	abandoned bool
}

// beginMiss is called with mu locked. The function that it returns is called with mu unlocked.
func (s *Service) beginMiss(ctx context.Context, r request) (end func()) {
	m := &miss{done: make(chan struct{})}
	s.misses[r] = m
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.misses, r)
		m.abandoned = ctx.Err() != nil
		close(m.done)
	}
}

func (s *Service) fetch(ctx context.Context, r request, links []*core.Peer) (api.QueryResult, error) {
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

// forward asks this node if it declares the query, then the origin that answered
// last time, and then each member that says that it does, until one can answer.
func (s *Service) forward(ctx context.Context, r request) (a answer, err error) {
	var tried []wire.NodeID
	answers := func(origin wire.NodeID) bool {
		if slices.Contains(tried, origin) {
			return false
		}
		a, err = runMethod.Call(ctx, s.core.Mesh, origin, r)
		tried = append(tried, origin)
		if errors.Is(err, rpc.ErrUnreachable) || a.Status == http.StatusNotFound || a.InPart {
			return ctx.Err() != nil
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		s.origins[r.Name] = origin
		return true
	}
	s.mu.Lock()
	former := s.origins[r.Name]
	s.mu.Unlock()
	if _, own := s.core.Config().Queries[r.Name]; own && answers(s.core.Mesh.Self().ID) || s.isThere(ctx, former, r.Name) && answers(former) {
		return a, err
	}
	asking, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	replies, silent, failure := findMethod.Broadcast(asking, s.core.Mesh, r.Name)
	if failure != nil {
		return answer{}, failure
	}
	if slices.ContainsFunc(replies, func(reply rpc.Reply[bool]) bool { return reply.Answer && answers(reply.ID) }) || tried != nil {
		return a, err
	}
	err = fmt.Errorf("no node that can be reached declares the query %q; check the links, and queries: in the config of the node that should run it", r.Name)
	if former == 0 && silent == 0 {
		err = web.Refuse(http.StatusNotFound, err)
	}
	return answer{}, err
}

// isThere reports whether the origin that answered last time can still be reached. If it is
// not a neighbour, a quick question finds out. The query itself could not tell a node that has
// gone from one that is slow.
func (s *Service) isThere(ctx context.Context, origin wire.NodeID, name string) bool {
	if linked := s.core.Mesh.Linked(origin); linked || origin == 0 || len(s.core.Neighbours()) == 0 {
		return linked
	}
	ctx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	declared, _ := findMethod.Call(ctx, s.core.Mesh, origin, name)
	return declared
}

func (s *Service) keep(r request, a answer, links []*core.Peer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.uncacheable[r.Name] = a.Uncached != ""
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
	for unchanged := true; unchanged; {
		call, cancel := context.WithTimeout(ctx, watchTime+answerTime)
		changed, err := watchMethod.Call(call, s.core.Mesh, g.basis.Origin, g.basis)
		cancel()
		unchanged = err == nil && !changed && ctx.Err() == nil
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
