// Package web is the HTTP server that a node's services put their routes on.
package web

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"reflect"
	"strings"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
)

// Server serves a node's API. Add its routes before Serve.
type Server struct {
	// SignIn, if not nil, answers a browser that opens the front page without the token.
	SignIn http.Handler

	mux             *http.ServeMux
	answers         map[string]reflect.Type // by pattern
	tokens          []digest
	transferTimeout time.Duration
	logger          *slog.Logger
}

// New returns a server with no routes. If there are tokens, a request needs one of them.
func New(logger *slog.Logger, tokens ...string) *Server {
	s := &Server{mux: http.NewServeMux(), answers: map[string]reflect.Type{}, transferTimeout: transferTimeout, logger: logger}
	for _, token := range tokens {
		s.tokens = append(s.tokens, digestOf(token))
	}
	return s
}

// Handle adds a route, given as http.ServeMux takes it. Each belongs in docs/openapi.yaml.
func (s *Server) Handle(pattern string, handler http.Handler) {
	s.answers[pattern] = nil
	s.mux.Handle(pattern, handler)
}

// Routes gives, for each pattern, the type of its answer: nil unless JSON added it.
func (s *Server) Routes() map[string]reflect.Type { return s.answers }

// ServeHTTP answers a request that passes the guards, within the limits.
func (s *Server) ServeHTTP(direct http.ResponseWriter, r *http.Request) {
	w := pacedWriter{direct, s.transferTimeout}
	defer w.extend() // for what the server has yet to flush
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Referrer-Policy", "no-referrer")
	w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
	w.Header().Set("Content-Security-Policy", "default-src 'none'; frame-ancestors 'none'")
	if err := cmp.Or(s.checkHost(r), checkOrigin(r)); err != nil {
		Fail(w, err)
		return
	}
	if err := s.checkToken(r); err != nil {
		w.Header().Set("WWW-Authenticate", `Bearer realm="rowcast"`)
		w.Header().Set("Connection", "close") // strangers hold none of the connections
		if s.SignIn != nil && wantsFrontPage(r) {
			s.SignIn.ServeHTTP(w, r)
		} else {
			Fail(w, err)
		}
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), timeAllowed(r))
	defer cancel()
	r = r.WithContext(ctx)
	if err := cmp.Or(s.checkRoute(w, r), receiveBody(direct, r)); err != nil {
		Fail(w, err)
		return
	}
	s.mux.ServeHTTP(w, r)
}

// checkRoute refuses in JSON what the mux would refuse in plain text.
func (s *Server) checkRoute(w http.ResponseWriter, r *http.Request) error {
	if _, pattern := s.mux.Handler(r); pattern != "" {
		return nil
	}
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete} {
		if _, pattern := s.mux.Handler(&http.Request{Method: method, Host: r.Host, URL: r.URL}); pattern != "" {
			allowed = append(allowed, method)
		}
	}
	if len(allowed) == 0 {
		return Refuse(http.StatusNotFound, fmt.Errorf("there is no route %s; /openapi.yaml lists them", r.URL.EscapedPath()))
	}
	w.Header().Set("Allow", strings.Join(allowed, ", "))
	return Refuse(http.StatusMethodNotAllowed, fmt.Errorf("%s takes %s, not %s", r.URL.EscapedPath(), strings.Join(allowed, " or "), r.Method))
}

// JSON adds a route whose answer is JSON. An error from Refuse has its own
// status; any other means that the node cannot do that now, and gives 503.
func JSON[Answer any](s *Server, pattern string, f func(*http.Request) (Answer, error)) {
	s.answers[pattern] = reflect.TypeFor[Answer]()
	s.mux.Handle(pattern, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if answer, err := f(r); err != nil {
			Fail(w, err)
		} else {
			write(w, http.StatusOK, answer)
		}
	}))
}

type refusal struct {
	status int
	error
}

// Refuse makes an error that is answered with a status of its own.
func Refuse(status int, err error) error { return refusal{status, err} }

// Fail answers with an error.
func Fail(w http.ResponseWriter, err error) {
	r := refusal{status: http.StatusServiceUnavailable}
	errors.As(err, &r)
	write(w, r.status, api.Error{Message: err.Error()})
}

func write[Answer any](w http.ResponseWriter, status int, answer Answer) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(answer) // fails only if the client has gone
}

// Duration reads a query parameter such as 30s.
func Duration(r *http.Request, name string, fallback time.Duration) (time.Duration, error) {
	text := r.URL.Query().Get(name)
	if text == "" {
		return fallback, nil
	}
	d, err := time.ParseDuration(text)
	if err != nil || d < 0 {
		return 0, Refuse(http.StatusBadRequest, fmt.Errorf("%s=%q is not a duration; write it like 30s or 5m", name, text))
	} else if d > waitMax {
		return 0, Refuse(http.StatusBadRequest, fmt.Errorf("%s=%s is too long; a request waits at most %s", name, text, waitMax))
	}
	return d, nil
}

// Serve answers requests until ctx ends, which ends theirs too.
func (s *Server) Serve(ctx context.Context, listener net.Listener) {
	server := &http.Server{
		Handler:        s,
		BaseContext:    func(net.Listener) context.Context { return ctx },
		ReadTimeout:    s.transferTimeout,
		IdleTimeout:    idleTimeout,
		MaxHeaderBytes: headerBytesMax,
		ErrorLog:       slog.NewLogLogger(s.logger.Handler(), slog.LevelDebug),
	}
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			s.logger.Error("the HTTP server has stopped", "error", err)
		}
	}()
	<-ctx.Done()
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	if server.Shutdown(grace) != nil {
		server.Close()
	}
	<-stopped
}
