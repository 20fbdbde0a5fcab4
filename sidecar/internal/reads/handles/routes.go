package handles

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/admin/web"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/reads/freshness"
	"github.com/rowcast/rowcast/sidecar/internal/reads/lease"
	"github.com/rowcast/rowcast/sidecar/internal/reads/locks"
)

// defaultTimeout is how long a mode may take to be met, besides any wait for a lock.
const defaultTimeout = 10 * time.Second

// Routes adds the routes of reads, handles, tokens, tolerances and homes.
func (h *Service) Routes(server *web.Server) {
	web.JSON(server, "GET /v1/tables/{table}/rows/{key...}", h.serveRow)
	web.JSON(server, "POST /v1/tables/{table}/open", func(r *http.Request) (api.Handle, error) {
		q, err := parseRequest(r, api.ModeQuasi, api.ModeUrgent, api.ModeStrong, api.ModeWrite)
		if err != nil {
			return api.Handle{}, err
		}
		return h.openTable(r.Context(), q)
	})
	web.JSON(server, "POST /v1/handles/{handle}/renew", func(r *http.Request) (api.Handle, error) {
		return h.renew(r.Context(), r.PathValue("handle"))
	})
	web.JSON(server, "DELETE /v1/handles/{handle}", func(r *http.Request) (api.Closed, error) {
		return h.close(r.Context(), r.PathValue("handle"))
	})
	web.JSON(server, "POST /v1/token", within(h.serveToken))
	web.JSON(server, "POST /v1/token/wait", within(h.serveTokenWait))
	web.JSON(server, "PUT /v1/tables/{table}/home", within(h.serveHome))
	web.JSON(server, "PUT /v1/tables/{table}/tolerance", within(h.serveTolerance))
}

// within bounds a route by its timeout parameter.
func within[Answer any](serve func(context.Context, *http.Request) (Answer, error)) func(*http.Request) (Answer, error) {
	return func(r *http.Request) (answer Answer, err error) {
		timeout, err := web.Duration(r, "timeout", defaultTimeout)
		if err != nil {
			return answer, err
		}
		ctx, cancel := context.WithTimeout(r.Context(), timeout)
		defer cancel()
		answer, err = serve(ctx, r)
		return answer, explain(err)
	}
}

// request is what a read or an open asks for.
type request struct {
	table string
	// key has a text for each column of a row's key, or is nil.
	key  []string
	mode api.Mode
	lock locks.Options
}

func badRequest(format string, args ...any) error {
	return web.Refuse(http.StatusBadRequest, fmt.Errorf(format, args...))
}

func parseRequest(r *http.Request, modes ...api.Mode) (q request, err error) {
	query := r.URL.Query()
	q = request{table: r.PathValue("table"), key: query["key"], mode: cmp.Or(api.Mode(query.Get("mode")), api.ModeQuasi)}
	if !slices.Contains(modes, q.mode) {
		return q, badRequest("mode=%q is none of %q", q.mode, modes)
	}
	q.lock.Missing = locks.Missing(query.Get("missing"))
	if !slices.Contains([]locks.Missing{"", locks.MissingAllow, locks.MissingRefuse}, q.lock.Missing) {
		return q, badRequest("missing=%q is neither allow nor refuse", q.lock.Missing)
	}
	q.lock.Wait, err = web.Duration(r, "wait", 0)
	if err != nil {
		return q, err
	}
	q.lock.Timeout, err = web.Duration(r, "timeout", defaultTimeout)
	if err != nil {
		return q, err
	}
	q.lock.Term, err = web.Duration(r, "lease", lease.TermMax)
	if err != nil {
		return q, err
	}
	if q.lock.Term < lease.TermMin || q.lock.Term > lease.TermMax {
		return q, badRequest("lease=%s is not from %s to %s; renew a handle to keep it longer", q.lock.Term, lease.TermMin, lease.TermMax)
	}
	const year = 365 * 24 * time.Hour // so that their sum cannot overflow
	q.lock.Wait, q.lock.Timeout = min(q.lock.Wait, year), min(q.lock.Timeout, year)
	return q, nil
}

func (h *Service) serveRow(r *http.Request) (api.Read, error) {
	q, err := parseRequest(r, api.ModeQuasi, api.ModeUrgent, api.ModeStrong)
	if err != nil {
		return api.Read{}, err
	}
	if r.PathValue("key") != "" {
		// Split before unescaping, so that %2F is part of a value.
		const before = 5 // "", v1, tables, the table, rows
		q.key = strings.Split(r.URL.EscapedPath(), "/")[before:]
		for i := range q.key {
			q.key[i], _ = url.PathUnescape(q.key[i]) // the server has checked it
		}
	}
	if q.key == nil {
		return api.Read{}, badRequest("the path has no key; end it with a value for each column of the key, such as /rows/7 or /rows/7/eu")
	}
	if id := r.URL.Query().Get("handle"); id != "" {
		return h.readThrough(r.Context(), id, q)
	}
	return h.read(r.Context(), q)
}

func (h *Service) serveToken(ctx context.Context, r *http.Request) (answer api.Token, err error) {
	answer.Token, err = h.tokens.Issue(ctx, func(s *core.Session) (tables []*store.Table, err error) {
		for _, name := range r.URL.Query()["table"] {
			t, err := request{table: name}.find(s)
			if err != nil {
				return nil, err
			}
			tables = append(tables, t)
		}
		if tables == nil {
			tables = s.UserTables()
		}
		return tables, nil
	})
	return answer, err
}

func (h *Service) serveTokenWait(ctx context.Context, r *http.Request) (api.Token, error) {
	token := r.URL.Query().Get("token")
	err := h.tokens.Await(ctx, token)
	if errors.Is(err, freshness.ErrBadToken) {
		err = web.Refuse(http.StatusBadRequest, err)
	}
	return api.Token{Token: token}, err
}

func (h *Service) serveHome(ctx context.Context, r *http.Request) (api.Locks, error) {
	node, table := r.URL.Query().Get("node"), ""
	if node == "" {
		return api.Locks{}, badRequest("name the new home with node=")
	}
	err := h.use(ctx, request{table: r.PathValue("table")}, func(_ *core.Session, t *store.Table) error {
		table = t.Name()
		return nil
	})
	if err != nil {
		return api.Locks{}, err
	}
	return api.Locks{Home: node}, h.locks.Move(ctx, table, node, r.URL.Query().Get("force") == "true")
}
