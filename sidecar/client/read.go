package client

import (
	"context"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
)

func tablePath(table, rest string) string { return "/v1/tables/" + url.PathEscape(table) + "/" + rest }

// Read reads one row in a mode, given a text for each column of its key. It fails
// with ErrNotFound if there is none, and with ErrUnavailable if the mode cannot be met.
func (c *Client) Read(ctx context.Context, table string, mode api.Mode, key ...string) (api.Read, error) {
	return call[api.Read](ctx, c, http.MethodGet, tablePath(table, "rows/"), url.Values{"mode": {string(mode)}, "key": key})
}

// Token stands for all that has been committed to the node's database, or only to some tables.
func (c *Client) Token(ctx context.Context, tables ...string) (string, error) {
	answer, err := call[api.Token](ctx, c, http.MethodPost, "/v1/token", url.Values{"table": tables})
	return answer.Token, err
}

// WaitToken returns once the node has the writes that another node's token stands for.
func (c *Client) WaitToken(ctx context.Context, token string, timeout time.Duration) error {
	_, err := call[api.Token](ctx, c, http.MethodPost, "/v1/token/wait", url.Values{"token": {token}, "timeout": {timeout.String()}})
	return err
}

// Tolerate replaces the node's tolerance for a table, until its options are next
// read. The Strategy is ignored: the table is lazy if there is any bound, and else pushed.
func (c *Client) Tolerate(ctx context.Context, table string, t api.Tolerance) (api.Tolerance, error) {
	query := url.Values{}
	if t.Versions != 0 {
		query.Set("versions", strconv.Itoa(t.Versions))
	}
	if t.DelaySeconds != 0 {
		query.Set("delay", seconds(t.DelaySeconds).String())
	}
	for column, amount := range t.Drift {
		query.Add("drift", column+":"+amount)
	}
	return call[api.Tolerance](ctx, c, http.MethodPut, tablePath(table, "tolerance"), query)
}

// MoveHome makes a node the one that grants a table's locks. With force the caller
// promises that an old home which cannot be reached is stopped.
func (c *Client) MoveHome(ctx context.Context, table, node string, force bool) error {
	_, err := call[api.Locks](ctx, c, http.MethodPut, tablePath(table, "home"), url.Values{"node": {node}, "force": {strconv.FormatBool(force)}})
	return err
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }
