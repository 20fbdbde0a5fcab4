package client

import (
	"context"
	"net/http"
	"net/url"
	"strconv"

	"github.com/rowcast/rowcast/sidecar/api"
)

// VerifyOptions say what Verify does.
type VerifyOptions struct {
	// Tables are the ones to compare. Empty means all.
	Tables []string
	// Repair mends the differences. Without it, nothing is changed.
	Repair bool
}

// Verify compares the node's rows with those of every member that it can reach.
// A difference is no error: see api.Verification.Equal.
func (c *Client) Verify(ctx context.Context, o VerifyOptions) (api.Verification, error) {
	return call[api.Verification](ctx, c, http.MethodPost, "/v1/verify", url.Values{"table": o.Tables, "repair": {strconv.FormatBool(o.Repair)}})
}
