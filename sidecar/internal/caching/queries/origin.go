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
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/config"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/database"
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
	// InPart says that the refusal is for a table which another origin may hold in full.
	InPart bool `json:"in_part,omitempty"`

	Shape shape           `json:"shape"`
	Rows  []dbadapter.Row `json:"rows"`
	// Uncached says why the rows may not be kept. Else they hold until Basis changes.
	Uncached string        `json:"uncached,omitempty"`
	Basis    basis         `json:"basis"`
	MaxAge   time.Duration `json:"max_age"`
	// Changed is when a table of the basis last changed, by the origin's clock.
	Changed uint64 `json:"changed"`
}

// shape is what all of a query's answers share.
type shape struct {
	Node      string              `json:"node"`
	Params    []string            `json:"params"`
	Columns   []string            `json:"columns"`
	Narrowing dbadapter.Narrowing `json:"narrowing"`
}

// basis is the tables that an answer comes from, and the origin's store.Clock before it read them.
type basis struct {
	Origin wire.NodeID `json:"origin"`
	Clock  uint64      `json:"clock"`
	Tables []string    `json:"tables"`
}

// lastChange fails if changes to one of the tables could go unnoticed.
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
	if err = s.core.Await(waiting, check); errors.Is(err, context.DeadlineExceeded) {
		// Silence from a replica that is stuck confirms nothing.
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
	// The clock is read first, so that no change to the rows or the declaration falls before it unseen.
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
	// Looked at before and after, since a table may fill or empty meanwhile.
	var doubt error
	if err := s.core.Peek(ctx, func(session *core.Session) {
		incomplete, a.Basis.Tables = append(incomplete, incompleteTables(session)...), result.Tables
		a.Changed, doubt = a.Basis.lastChange(session)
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
	case doubt != nil:
		a.Uncached = doubt.Error()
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
	if err = s.ctx.Err(); err == nil && s.querier == nil {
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
