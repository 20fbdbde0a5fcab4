package client

import (
	"context"
	"net/http"
	"net/url"
	"strconv"

	"github.com/rowcast/rowcast/sidecar/api"
)

// Plan scores the strategies for each table. whatIf replaces some of the node's
// weights, by the names read_time, stale and bandwidth.
func (c *Client) Plan(ctx context.Context, whatIf map[string]float64) (api.Plan, error) {
	query := url.Values{}
	for name, weight := range whatIf {
		query.Set(name, strconv.FormatFloat(weight, 'g', -1, 64))
	}
	return call[api.Plan](ctx, c, http.MethodGet, "/v1/plan", query)
}
