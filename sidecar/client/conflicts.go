package client

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"github.com/rowcast/rowcast/sidecar/api"
)

// Conflicts lists the losing rows, oldest first, and the parked ones: of one
// table, or of all if table is empty.
func (c *Client) Conflicts(ctx context.Context, table string) (api.Conflicts, error) {
	all := api.Conflicts{Conflicts: []api.Conflict{}, Parked: []api.Parked{}}
	for after, more := "", true; more; more = after != "" {
		page, err := call[api.Conflicts](ctx, c, http.MethodGet, "/v1/conflicts", url.Values{"table": {table}, "after": {after}})
		if err != nil {
			return api.Conflicts{}, err
		}
		all.Conflicts, all.Parked, after = append(all.Conflicts, page.Conflicts...), append(all.Parked, page.Parked...), page.Next
	}
	slices.SortStableFunc(all.Conflicts, func(a, b api.Conflict) int { return a.Found.Compare(b.Found) })
	return all, nil
}

// RestoreOptions say how a losing row is brought back.
type RestoreOptions struct {
	// Key, if set, is a new key for the row: one value for each key column.
	Key []string
	// NewKey has the node choose the next free key, where the key is one integer.
	NewKey bool
}

// Restore brings a losing row back, as a new write. The row that it replaces
// takes its place in the conflict log.
func (c *Client) Restore(ctx context.Context, id string, o RestoreOptions) (api.Restored, error) {
	return call[api.Restored](ctx, c, http.MethodPost, "/v1/conflicts/"+url.PathEscape(id)+"/restore", url.Values{"key": o.Key, "new_key": {strconv.FormatBool(o.NewKey)}})
}

// Dismiss takes a losing row out of the conflict log, on every node.
func (c *Client) Dismiss(ctx context.Context, id string) error {
	_, err := call[struct{}](ctx, c, http.MethodDelete, "/v1/conflicts/"+url.PathEscape(id), nil)
	return err
}
