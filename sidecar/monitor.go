package sidecar

import (
	"io"
	"net/http"

	"github.com/rowcast/rowcast/docs"
	"github.com/rowcast/rowcast/sidecar/internal/admin/dashboard"
	"github.com/rowcast/rowcast/sidecar/internal/admin/metrics"
)

// serveMonitoring adds the dashboard, the metrics and the API's description.
func (n *Node) serveMonitoring() {
	dashboard.Routes(n.web)
	n.web.Handle("GET /metrics", metrics.Handler(n.core, n.counters, n.Status))
	n.web.Handle("GET /openapi.yaml", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/yaml")
		_, _ = io.WriteString(w, docs.OpenAPI()) // fails only if the client has gone
	}))
}
