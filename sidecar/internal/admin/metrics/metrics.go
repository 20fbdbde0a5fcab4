// Package metrics serves a node's figures to Prometheus.
package metrics

import (
	"context"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

const (
	prefix = "rowcast_"
	// countPatience is how long a scrape waits for fresh counts before it serves the last ones.
	countPatience = time.Second
)

// Handler serves the counters, and gauges of the status at each scrape.
func Handler(c *core.Core, counters *Counters, status func(context.Context) api.Status) http.Handler {
	lasting := counters.registry
	lasting.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	options := promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError, ErrorLog: slog.NewLogLogger(c.Logger.Handler(), slog.LevelWarn)}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), countPatience)
		defer cancel()
		_ = c.Peek(ctx, counters.Observe) // the gauges say if the database is away
		promhttp.HandlerFor(prometheus.Gatherers{lasting, gaugesOf(status(r.Context()))}, options).ServeHTTP(w, r)
	})
}

// label makes any name a label's value, which must be UTF-8.
func label(name string) string { return strings.ToValidUTF8(name, "\uFFFD") }
