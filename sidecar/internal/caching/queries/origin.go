package queries

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/database"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// lastChange is the ChangeCount at which one of the tables last changed. It fails if a change
// to one of them could go unnoticed.
func (b basis) lastChange(s *core.Session) (at uint64, err error) {
	if s.ID != b.Origin {
		return 0, errors.New("the database was opened again")
	}
	at, tables := s.Store().RefreshedAt(), s.Store().Tables()
	for _, name := range b.Tables {
		i := slices.IndexFunc(tables, func(t *store.Table) bool { return t.Def() != nil && t.Def().Name == name })
		if i < 0 || tables[i].InCaptureGap() || tables[i].Unkeyed() > 0 {
			return 0, fmt.Errorf("it reads %s, whose changes are not all captured", name)
		}
		at = max(at, tables[i].ChangedAt())
	}
	return at, nil
}

// watch reports whether an answer's basis has changed, as soon as it does or after watchTime.
func (s *Service) watch(ctx context.Context, _ rpc.Node, b basis) (changed bool, err error) {
	check := func(session *core.Session) (bool, error) {
		at, err := b.lastChange(session)
		changed = err != nil || at > b.Clock
		return changed, nil
	}
	waiting, cancel := context.WithTimeout(ctx, watchTime)
	defer cancel()
	err = s.core.Await(waiting, check)
	if errors.Is(err, context.DeadlineExceeded) {
		// No change was seen, but the replica may be stuck. Say "unchanged" only once it has
		// run the check again.
		err = s.core.Do(ctx, func(session *core.Session) error {
			_, err := check(session)
			return err
		})
	}
	return changed, err
}

func refusal(status int, format string, args ...any) (answer, error) {
	return answer{Status: status, Refusal: fmt.Sprintf(format, args...)}, nil
}

// run answers a query that this node declares.
func (s *Service) run(ctx context.Context, _ rpc.Node, r request) (a answer, err error) {
	// Read the count of changes first. Any later change to the rows or to the query's
	// declaration then has a greater count, and the edge's watch sees it.
	var engine dbadapter.Engine
	var incomplete []string
	if err := s.core.Peek(ctx, func(session *core.Session) {
		a.Basis, a.Shape.Node, engine = basis{Origin: session.ID, Clock: session.Store().ChangeCount()}, session.Store().Name(), session.Store().Engine()
		incomplete = incompleteTables(session)
	}); err != nil {
		return a, err
	}
	q, declared := s.core.Config().Query(r.Name)
	if !declared {
		return refusal(http.StatusNotFound, "%s no longer declares the query %q", a.Shape.Node, r.Name)
	}
	args, err := parseArgs(q.Params, r.Params)
	if err != nil {
		return refusal(http.StatusBadRequest, "%v", err)
	}
	limited, cancel := context.WithTimeout(ctx, q.Timeout)
	defer cancel()
	result, err := s.execute(limited, engine, dbadapter.Query{SQL: q.SQL, Args: args, BytesMax: q.MaxBytes, Analyze: true})
	switch {
	case errors.Is(err, dbadapter.ErrResultSize):
		return refusal(http.StatusUnprocessableEntity, "the result is over %d bytes; ask for less, or raise queries.%s.max_bytes at %s", q.MaxBytes, r.Name, a.Shape.Node)
	case errors.Is(err, dbadapter.ErrArgument):
		return refusal(http.StatusBadRequest, "%v", err)
	case err != nil && limited.Err() != nil:
		return refusal(http.StatusGatewayTimeout, "the query took over %s; ask for less, or raise queries.%s.timeout at %s", q.Timeout, r.Name, a.Shape.Node)
	case err != nil:
		return a, fmt.Errorf("the query %q fails at %s: %w", r.Name, a.Shape.Node, err)
	case len(slices.Compact(slices.Sorted(slices.Values(result.Columns)))) < len(result.Columns):
		return a, fmt.Errorf("two columns of the query %q have one name; tell them apart with AS", r.Name)
	}
	// Look for incomplete tables both before and after the query, since a table may fill or
	// empty while it runs.
	var uncaptured error
	if err := s.core.Peek(ctx, func(session *core.Session) {
		incomplete, a.Basis.Tables = append(incomplete, incompleteTables(session)...), result.Tables
		a.Changed, uncaptured = a.Basis.lastChange(session)
	}); err != nil {
		return a, err
	}
	if i := slices.IndexFunc(result.Tables, func(table string) bool { return slices.Contains(incomplete, table) }); i >= 0 {
		return answer{Status: http.StatusServiceUnavailable, InPart: true, Refusal: fmt.Sprintf(
			"the query %q reads table %s, of which %s holds only part, as a cache or during a copy; declare it at a node with a full copy", r.Name, result.Tables[i], a.Shape.Node)}, nil
	}
	a.Shape.Params, a.Shape.Columns, a.Rows, a.MaxAge = q.Params, result.Columns, result.Rows, q.MaxAge
	if q.Cache == config.CacheAware {
		a.Shape.Narrowing = result.Narrowing
	}
	switch {
	case q.Cache == config.Off:
		a.Uncached = "its cache is off"
	case result.Opaque != "":
		a.Uncached = "it depends on " + result.Opaque
	case uncaptured != nil:
		a.Uncached = uncaptured.Error()
	case a.Changed > a.Basis.Clock:
		a.Uncached = "a table changed while it ran"
	}
	return a, nil
}

// incompleteTables has the local names of the caches, and of the copies that are still being made.
func incompleteTables(s *core.Session) (names []string) {
	for _, t := range s.Store().Tables() {
		if t.Def() != nil && !t.FitToRead() {
			names = append(names, t.Def().Name)
		}
	}
	return names
}

func (s *Service) execute(ctx context.Context, engine dbadapter.Engine, q dbadapter.Query) (result dbadapter.Result, err error) {
	select {
	case s.running <- struct{}{}:
		defer func() { <-s.running }()
	case <-ctx.Done():
		return result, ctx.Err()
	}
	s.mu.Lock()
	err = s.ctx.Err()
	if err == nil && s.querier == nil {
		s.querier, err = database.NewQuerier(engine, s.core.Config().DB)
	}
	querier := s.querier
	s.mu.Unlock()
	if err != nil {
		return result, err
	}
	return querier.Query(ctx, q)
}

// parseArgs puts a URL's parameters in their declared order and types.
func parseArgs(params []string, query string) (args []dbadapter.Value, err error) {
	given, err := url.ParseQuery(query)
	if err != nil {
		return nil, err
	}
	for _, param := range params {
		name, kind, _ := strings.Cut(param, " ")
		if len(given[name]) != 1 {
			return nil, fmt.Errorf("give the parameter %s once; the query takes (%s)", name, strings.Join(params, ", "))
		}
		text := given.Get(name)
		v := dbadapter.Value{}
		delete(given, name)
		switch kind {
		case config.ParamInteger:
			v.Kind = dbadapter.Int
			v.Int, err = strconv.ParseInt(text, 10, 64)
		case config.ParamReal:
			v.Kind = dbadapter.Float
			v.Float, err = strconv.ParseFloat(text, 64)
		default:
			v = dbadapter.TextValue(text)
		}
		if err != nil || math.IsNaN(v.Float) {
			return nil, fmt.Errorf("%s=%q is not a number of the type %s", name, text, kind)
		}
		args = append(args, v)
	}
	for name := range given {
		return nil, fmt.Errorf("there is no parameter %q; the query takes (%s)", name, strings.Join(params, ", "))
	}
	return args, nil
}
