package client

import (
	"context"
	"net/http"
	"net/url"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
)

// Members lists the cluster's nodes.
func (c *Client) Members(ctx context.Context) ([]api.Member, error) {
	return call[[]api.Member](ctx, c, http.MethodGet, "/v1/members", nil)
}

// RemoveMember retires a member that does not run, given by name or ID.
func (c *Client) RemoveMember(ctx context.Context, member string) (api.Removed, error) {
	return call[api.Removed](ctx, c, http.MethodDelete, "/v1/members/"+url.PathEscape(member), nil)
}

// Settings lists the values that the node runs with.
func (c *Client) Settings(ctx context.Context) ([]api.Setting, error) {
	return call[[]api.Setting](ctx, c, http.MethodGet, "/v1/config", nil)
}

// Setting gives one of the Settings.
func (c *Client) Setting(ctx context.Context, key string) (api.Setting, error) {
	return call[api.Setting](ctx, c, http.MethodGet, "/v1/config/"+url.PathEscape(key), nil)
}

// Set shares a setting with every node, and returns what this one now runs with.
func (c *Client) Set(ctx context.Context, key, value string) (api.Setting, error) {
	return call[api.Setting](ctx, c, http.MethodPut, "/v1/config/"+url.PathEscape(key), url.Values{"value": {value}})
}

// Unset undoes Set, and returns what this node now runs with.
func (c *Client) Unset(ctx context.Context, key string) (api.Setting, error) {
	return call[api.Setting](ctx, c, http.MethodDelete, "/v1/config/"+url.PathEscape(key), nil)
}

// Pause keeps rows off the node's link to a peer, or if peer is empty off all its links.
func (c *Client) Pause(ctx context.Context, peer string) (api.Paused, error) {
	return call[api.Paused](ctx, c, http.MethodPost, "/v1/pause", url.Values{"peer": {peer}})
}

// Resume undoes the Pause of a peer, or if peer is empty every Pause.
func (c *Client) Resume(ctx context.Context, peer string) (api.Paused, error) {
	return call[api.Paused](ctx, c, http.MethodPost, "/v1/resume", url.Values{"peer": {peer}})
}

// Sync is Wait, with the windows open on the link to a peer, or if peer is empty on all.
func (c *Client) Sync(ctx context.Context, peer string, timeout time.Duration) (api.Waited, error) {
	return call[api.Waited](ctx, c, http.MethodPost, "/v1/sync", url.Values{"peer": {peer}, "timeout": {timeout.String()}})
}

// RunJob runs a scheduled job now, such as "audit" or "purge", and waits for its end.
func (c *Client) RunJob(ctx context.Context, job string) (api.Schedule, error) {
	return call[api.Schedule](ctx, c, http.MethodPost, "/v1/jobs/"+url.PathEscape(job), nil)
}
