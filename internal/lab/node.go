// Package lab runs real sidecar processes on loopback, for the demo, benchmarks and tests. It
// stands where a user stands: it knows the command line, the HTTP API and the user's tables, and
// none of the code behind them.
package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// A Node is one sidecar. It keeps its addresses from NewNode to Close, so peers can name it before
// it starts and find it after a restart. Changes to its fields take effect at the next start.
// Calls that start or end it must not overlap each other.
type Node struct {
	Program string // the rowcast executable
	Name    string
	DB      string   // a SQLite path or a PostgreSQL URL
	Peers   []string // addresses to dial
	Secret  string
	Config  string   // the text of a YAML file
	Flags   []string // these come last, so they beat the defaults, such as --topology fixed
	Env     []string

	dir   string
	ports *ports
	log   logBuffer
	*process
}

// NewNode reserves addresses for a sidecar that keeps its files in dir. The caller must Close it.
func NewNode(program, dir, name, db string) (*Node, error) {
	ports, err := reservePorts()
	if err != nil {
		return nil, err
	}
	return &Node{Program: program, Name: name, DB: db, dir: dir, ports: ports}, nil
}

// Addr is where the node listens for peers.
func (n *Node) Addr() string { return n.ports.peers }

// HTTP is the address of the node's API.
func (n *Node) HTTP() string { return n.ports.http }

// Log is all that the node has printed, over all its starts.
func (n *Node) Log() string { return n.log.String() }

// Start launches the sidecar and waits until it is healthy.
func (n *Node) Start(ctx context.Context) error {
	if err := n.Launch(); err != nil {
		return err
	}
	return n.AwaitOK(ctx, "/healthz")
}

// Launch starts the process and does not wait for it to serve.
func (n *Node) Launch() error {
	if n.Running() {
		return fmt.Errorf("node %s is running already", n.Name)
	}
	args := []string{"run", "--db", n.DB, "--node", n.Name, "--listen", n.Addr(), "--http", n.HTTP(), "--topology", "fixed"}
	for _, peer := range n.Peers {
		args = append(args, "--peer", peer)
	}
	if n.Config != "" {
		path := filepath.Join(n.dir, n.Name+".yaml")
		if err := os.WriteFile(path, []byte(n.Config), 0o600); err != nil {
			return err
		}
		args = append(args, "--config", path)
	}
	return n.LaunchWith(append(args, n.Flags...)...)
}

// LaunchWith is Launch with exactly these arguments, which should name Addr and HTTP by some means.
func (n *Node) LaunchWith(args ...string) error {
	cmd := command(context.Background(), n.Program, n.env(), args)
	cmd.Stdout, cmd.Stderr = &n.log, &n.log
	p, err := startProcess(cmd)
	if err != nil {
		return fmt.Errorf("start node %s: %w", n.Name, err)
	}
	n.process = p
	return nil
}

func (n *Node) env() []string {
	if n.Secret == "" {
		return n.Env
	}
	return append([]string{"ROWCAST_SECRET=" + n.Secret}, n.Env...)
}

// AwaitOK waits until the node answers a route with 200. It fails at once if the process ends.
func (n *Node) AwaitOK(ctx context.Context, route string) error {
	return Await(ctx, func() error {
		if !n.Running() {
			return Final(fmt.Errorf("node %s has exited:\n%s", n.Name, n.Log()))
		}
		code, body, err := n.Get(ctx, route)
		if err == nil && code != http.StatusOK {
			return fmt.Errorf("node %s answers %s with %d: %s", n.Name, route, code, body)
		}
		return err
	})
}

// Stop ends the node with SIGTERM, and reports an exit that was not clean. If ctx ends first, the
// node is killed.
func (n *Node) Stop(ctx context.Context) error {
	if !n.Running() {
		return fmt.Errorf("node %s is not running", n.Name)
	}
	n.signal(syscall.SIGTERM)
	n.Thaw()
	select {
	case <-n.exited:
	case <-ctx.Done():
		n.Kill()
		return fmt.Errorf("node %s did not stop on SIGTERM: %w", n.Name, ctx.Err())
	}
	if n.err != nil {
		return fmt.Errorf("node %s: %w", n.Name, n.err)
	}
	return nil
}

// Close kills the node if it runs, and gives up its addresses.
func (n *Node) Close() {
	n.Kill()
	n.ports.release()
}

// Run runs a command that asks this node, such as "status", "--json".
func (n *Node) Run(ctx context.Context, args ...string) (Result, error) {
	return Run(ctx, n.Program, n.env(), append(args[:len(args):len(args)], "--http", n.HTTP())...)
}

// A connection kept open would outlive the process that it reached.
var client = http.Client{Transport: &http.Transport{DisableKeepAlives: true}}

// Get asks the node's HTTP API for a route such as "/readyz".
func (n *Node) Get(ctx context.Context, route string) (code int, body string, err error) {
	return n.Request(ctx, http.MethodGet, route)
}

// Request is Get with any method.
func (n *Node) Request(ctx context.Context, method, route string) (code int, body string, err error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://"+n.HTTP()+route, nil)
	if err != nil {
		return 0, "", err
	}
	response, err := client.Do(request)
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return response.StatusCode, string(text), err
}

type finalError struct{ error }

// Final marks an error that waiting will not cure.
func Final(err error) error { return finalError{err} }

// Await calls check until it returns nil or a Final error, or ctx ends. It then returns check's
// last complaint.
func Await(ctx context.Context, check func() error) error {
	var last error
	for pause := 2 * time.Millisecond; ; pause = min(pause*3/2, 100*time.Millisecond) {
		err := check()
		if final, ok := errors.AsType[finalError](err); ok {
			return final.error
		} else if err == nil {
			return nil
		}
		// A check that ctx cut short says less than the one before it.
		if last == nil || ctx.Err() == nil {
			last = err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return fmt.Errorf("gave up waiting (%w): %w", ctx.Err(), last)
		}
	}
}
