package client

import (
	"context"
	"net/http"
	"net/url"

	"github.com/rowcast/rowcast/sidecar/api"
)

// Query asks for a named query's result. It fails with ErrNotFound if no member
// that the node can reach declares it.
func (c *Client) Query(ctx context.Context, name string, params url.Values) (api.QueryResult, error) {
	return call[api.QueryResult](ctx, c, http.MethodGet, "/v1/queries/"+url.PathEscape(name), params)
}
