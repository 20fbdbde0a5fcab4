// Package web is the HTTP server that a node's services put their routes on.
package web

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"syscall"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
)

// Server serves a node's API.
type Server struct {
	mux    *http.ServeMux
	logger *slog.Logger
}

// New returns a server with no routes.
func New(logger *slog.Logger) *Server { return &Server{mux: http.NewServeMux(), logger: logger} }

// Listen binds the API's address.
func Listen(address string) (net.Listener, error) {
	listener, err := net.Listen("tcp", address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("the HTTP address %s is already in use, perhaps by another rowcast; choose another with --http", address)
	} else if err != nil {
		return nil, fmt.Errorf("listen for HTTP: %w; choose another address with --http", err)
	}
	return listener, nil
}

// Handle adds a route, given as http.ServeMux takes it.
func (s *Server) Handle(pattern string, handler http.Handler) { s.mux.Handle(pattern, handler) }

// JSON adds a route whose answer is JSON. An error from Refuse has its own
// status; any other means that the node cannot do that now, and gives 503.
func JSON[Answer any](s *Server, pattern string, f func(*http.Request) (Answer, error)) {
	s.Handle(pattern, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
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
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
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
	}
	return d, nil
}

// Serve answers requests until ctx ends, which ends theirs too.
func (s *Server) Serve(ctx context.Context, listener net.Listener) {
	server := &http.Server{
		Handler:           http.NewCrossOriginProtection().Handler(s.mux),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(s.logger.Handler(), slog.LevelDebug),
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
