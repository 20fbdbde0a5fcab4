// Package rpc lets a node's services call those of any node that it can reach, over the links
// that replication has made.
//
// A call goes to one node, and a broadcast goes to all: each node passes it on to its other
// neighbours. Every message records the nodes that it has passed. The answer goes back the
// same way, and each node remembers that path for later calls. A node that knows no path
// discovers one by an empty broadcast.
package rpc

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// Neighbour is one link.
type Neighbour interface {
	// SendMessage must not block, and must not change data.
	SendMessage(data []byte)
}

// Node names a node for as long as its database stays open.
type Node struct {
	ID   wire.NodeID
	Name string
}

// ErrUnreachable is wrapped by the error of a call that got no answer.
var ErrUnreachable = errors.New("the node cannot be reached")

// Mesh is one node's end of all calls: its links, the paths that it knows, and its handlers.
// It is safe for concurrent use.
type Mesh struct {
	mu       sync.Mutex
	self     Node
	links    map[wire.NodeID][]Neighbour
	paths    map[wire.NodeID][]wire.NodeID
	handlers map[string]handler
	calls    map[uint64]*call
	// seenBroadcasts has the numbers of the latest broadcasts, so that a cycle of links does
	// not pass one on for ever. When the first map is full it replaces the second.
	seenBroadcasts [2]map[uint64]bool
}

type handler func(ctx context.Context, from Node, body []byte) ([]byte, error)

// New returns a mesh with no links.
func New() *Mesh {
	return &Mesh{
		links: map[wire.NodeID][]Neighbour{}, paths: map[wire.NodeID][]wire.NodeID{},
		handlers: map[string]handler{}, calls: map[uint64]*call{}, seenBroadcasts: [2]map[uint64]bool{{}, {}},
	}
}

// Reset gives the node the identity of a new session.
func (m *Mesh) Reset(id wire.NodeID, name string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.self = Node{id, name}
	clear(m.paths)
}

// Self is this node.
func (m *Mesh) Self() Node {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.self
}

// Attach adds a link.
func (m *Mesh) Attach(id wire.NodeID, link Neighbour) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.links[id] = append(m.links[id], link)
}

// Detach removes a link, and fails the calls that went by it.
func (m *Mesh) Detach(id wire.NodeID, link Neighbour) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.links[id] = slices.DeleteFunc(m.links[id], func(l Neighbour) bool { return l == link })
	if len(m.links[id]) == 0 {
		delete(m.links, id)
	}
	maps.DeleteFunc(m.paths, func(_ wire.NodeID, path []wire.NodeID) bool { return path[0] == id })
	for _, c := range m.calls {
		c.answers.Put(&message{kind: kindLost, to: id})
	}
}

// Linked reports whether a node is a neighbour.
func (m *Mesh) Linked(id wire.NodeID) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.links[id]) > 0
}
