package client

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/rowcast/rowcast/sidecar/api"
)

// Errors of handles, for errors.Is.
var (
	ErrLocked    = errors.New("another holds the lock")
	ErrLeaseLost = errors.New("the lease is lost")
)

// Missing says what Open does if an earlier holder's writes are out of reach. By
// default it fails where writes are known to be missing, and sets OutOfReach where they may be.
type Missing string

// The other choices.
const (
	MissingRefuse Missing = "refuse" // fail in both cases
	MissingAllow  Missing = "allow"  // set OutOfReach in both
)

// OpenOptions say how to open a table.
type OpenOptions struct {
	Mode api.Mode
	// Key narrows a lock to one row: a text for each column of its key.
	Key []string
	// Wait is how long to wait for a lock. With none, a taken one gives ErrLocked.
	Wait time.Duration
	// Lease is how long the handle outlasts its last renewal: at most, and by default, 10 seconds.
	Lease   time.Duration
	Missing Missing
}

// Handle is an open table. It renews itself until Close.
type Handle struct {
	api.Handle
	client *Client
	ctx    context.Context
	end    context.CancelCauseFunc
	// stopped is closed when renewals have ended.
	stopped chan struct{}
}

// Open returns once the node's table meets a mode. If ctx ends later, so do the renewals.
func (c *Client) Open(ctx context.Context, table string, o OpenOptions) (*Handle, error) {
	query := url.Values{"mode": {string(o.Mode)}, "key": o.Key, "wait": {o.Wait.String()}, "missing": {string(o.Missing)}}
	if o.Lease != 0 {
		query.Set("lease", o.Lease.String())
	}
	sent := time.Now()
	opened, err := call[api.Handle](ctx, c, http.MethodPost, tablePath(table, "open"), query)
	if err != nil {
		return nil, err
	}
	h := &Handle{Handle: opened, client: c, stopped: make(chan struct{})}
	// The lease counts from some time after the request was sent, which after a wait says too little.
	term := seconds(opened.LeaseSeconds)
	until := sent.Add(term)
	if time.Since(sent) > term/3 {
		until, err = h.renew(ctx)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", ErrLeaseLost, err)
		}
	}
	h.ctx, h.end = context.WithCancelCause(ctx)
	go h.keep(until, term)
	return h, nil
}

// Context ends when the handle can no longer be trusted, with ErrLeaseLost as its
// cause if that is why. Run the SQL that the handle guards under it.
func (h *Handle) Context() context.Context { return h.ctx }

func (h *Handle) path() string { return "/v1/handles/" + url.PathEscape(h.ID) }

func (h *Handle) renew(ctx context.Context) (until time.Time, err error) {
	sent := time.Now()
	renewed, err := call[api.Handle](ctx, h.client, http.MethodPost, h.path()+"/renew", nil)
	return sent.Add(seconds(renewed.LeaseSeconds)), err
}

// keep renews after each third of the lease, and more often after a failure.
func (h *Handle) keep(until time.Time, term time.Duration) {
	defer close(h.stopped)
	failure := errors.New("it was not renewed in time")
	for pause := term / 3; ; {
		ctx, cancel := context.WithDeadline(h.ctx, until)
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
		renewed, err := h.renew(ctx)
		expired := ctx.Err() != nil
		cancel()
		if err != nil && !expired {
			failure = err
		}
		switch {
		case expired || errors.Is(err, ErrNotFound) || errors.Is(err, ErrLeaseLost):
			h.end(fmt.Errorf("%w: %v", ErrLeaseLost, failure))
			return
		case err == nil:
			until, pause = renewed, term/3
		default:
			pause = term / 20
		}
	}
}

// Read reads one row as the handle shows it.
func (h *Handle) Read(ctx context.Context, key ...string) (api.Read, error) {
	return call[api.Read](ctx, h.client, http.MethodGet, tablePath(h.Table, "rows/"), url.Values{"handle": {h.ID}, "key": key})
}

// Close ends the handle. Commit first, so that the next holder sees the writes.
// It fails with ErrLeaseLost if the handle did not hold until now.
func (h *Handle) Close(ctx context.Context) (api.Closed, error) {
	h.end(nil)
	<-h.stopped
	closed, err := call[api.Closed](ctx, h.client, http.MethodDelete, h.path(), nil)
	if cause := context.Cause(h.ctx); errors.Is(cause, ErrLeaseLost) {
		return closed, cause
	} else if errors.Is(err, ErrNotFound) {
		return closed, fmt.Errorf("%w: %v", ErrLeaseLost, err)
	}
	return closed, err
}
