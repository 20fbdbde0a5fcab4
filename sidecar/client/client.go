// Package client is a Go client for a node's HTTP API.
package client

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
)

// Options configure a Client.
type Options struct {
	// Address is the node's HOST:PORT, or a URL. The default is 127.0.0.1:2335.
	Address string
	// Token is the node's http_token, if it has one.
	Token string
	// TLS says whom to trust, in place of the system's authorities. With it, HOST:PORT means https.
	TLS *tls.Config
	// HTTPClient replaces one that uses TLS and no proxy.
	HTTPClient *http.Client
}

// Client talks to one node. It is safe for concurrent use.
type Client struct {
	base  string
	token string
	http  *http.Client
}

// New returns a client. It does not connect yet.
func New(o Options) *Client {
	c := &Client{base: strings.TrimSuffix(o.Address, "/"), token: o.Token, http: o.HTTPClient}
	if c.base == "" {
		c.base = "127.0.0.1:2335"
	}
	if !strings.Contains(c.base, "://") {
		scheme := "http://"
		if o.TLS != nil {
			scheme = "https://"
		}
		c.base = scheme + c.base
	}
	if c.http == nil {
		c.http = &http.Client{Transport: &http.Transport{TLSClientConfig: o.TLS, MaxIdleConnsPerHost: 16, IdleConnTimeout: 30 * time.Second}}
	}
	return c
}

// Errors that callers may want to tell apart, with errors.Is.
var (
	ErrNoNode      = errors.New("no node answers")
	ErrToken       = errors.New("the token is missing or wrong")
	ErrUntrusted   = errors.New("the node's certificate is not trusted")
	ErrNotFound    = errors.New("not found")
	ErrUnavailable = errors.New("the node cannot do that now")
)

// Error is a node's refusal.
type Error struct {
	StatusCode int
	Message    string
}

func (e *Error) Error() string { return e.Message }

// Is relates the refusal to the package's errors.
func (e *Error) Is(target error) bool {
	return target == ErrToken && e.StatusCode == http.StatusUnauthorized ||
		target == ErrLocked && e.StatusCode == http.StatusConflict ||
		target == ErrLeaseLost && e.StatusCode == http.StatusGone ||
		target == ErrNotFound && e.StatusCode == http.StatusNotFound ||
		target == ErrUnavailable && e.StatusCode == http.StatusServiceUnavailable
}

// call makes one request, and decodes its answer.
func call[Answer any](ctx context.Context, c *Client, method, path string, query url.Values) (answer Answer, err error) {
	request, err := http.NewRequestWithContext(ctx, method, c.base+path+"?"+query.Encode(), nil)
	if err != nil {
		return answer, err
	}
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	response, err := c.http.Do(request)
	if ctx.Err() != nil && err != nil {
		return answer, ctx.Err()
	} else if untrusted, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return answer, fmt.Errorf("%w at %s: %w", ErrUntrusted, c.base, untrusted.Err)
	} else if err != nil {
		return answer, fmt.Errorf("%w at %s: %w", ErrNoNode, c.base, errors.Unwrap(err))
	}
	defer response.Body.Close()
	defer io.Copy(io.Discard, response.Body) // so that the connection is used again
	decoder := json.NewDecoder(response.Body)
	if response.StatusCode/100 != 2 {
		var refusal api.Error
		if decoder.Decode(&refusal) != nil || refusal.Message == "" {
			refusal.Message = fmt.Sprintf("%s answers %s; is that the address of a node's API, and does it need https://?", c.base, response.Status)
		}
		return answer, &Error{StatusCode: response.StatusCode, Message: refusal.Message}
	}
	if err := decoder.Decode(&answer); err != nil {
		return answer, fmt.Errorf("read the answer of %s: %w; is that the address of a node's API?", c.base, err)
	}
	return answer, nil
}

// Status asks how the node stands.
func (c *Client) Status(ctx context.Context) (api.Status, error) {
	return call[api.Status](ctx, c, http.MethodGet, "/v1/status", nil)
}

// Wait returns once the node and every member that it can reach hold the writes
// that each had committed when Wait was called. After timeout it fails, saying what is missing.
func (c *Client) Wait(ctx context.Context, timeout time.Duration) (api.Waited, error) {
	return call[api.Waited](ctx, c, http.MethodPost, "/v1/wait", url.Values{"timeout": {timeout.String()}})
}
