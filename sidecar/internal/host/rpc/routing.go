package rpc

import (
	"context"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// This file moves messages between nodes, and finds the paths that they take.

const (
	broadcastsRemembered = 4096
	pathsMax             = 4096
)

// Receive takes a message from a neighbour. Handlers that it starts end with ctx.
func (m *Mesh) Receive(ctx context.Context, from wire.NodeID, data []byte) {
	n, err := decodeMessage(data)
	if err != nil {
		return // its caller times out
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if n.kind == kindBroadcast && !m.rememberBroadcast(n.number) {
		return
	}
	if len(m.paths) >= pathsMax {
		clear(m.paths)
	}
	m.paths[n.passed[0]] = n.wayBack()
	switch {
	case n.kind == kindBroadcast:
		m.flood(*n, from)
		go m.answer(ctx, n)
	case len(n.route) > 0:
		if next := n.route[0]; !m.send(*n, n.route) && n.kind == kindRequest {
			m.send(message{kind: kindLost, number: n.number, to: next}, n.wayBack())
		}
	case n.kind == kindRequest:
		go m.answer(ctx, n)
	case m.calls[n.number] != nil:
		m.calls[n.number].answers.Put(n)
	}
}

// rememberBroadcast reports whether a broadcast is new to this node.
func (m *Mesh) rememberBroadcast(number uint64) bool {
	if m.seenBroadcasts[0][number] || m.seenBroadcasts[1][number] {
		return false
	}
	if len(m.seenBroadcasts[0]) >= broadcastsRemembered {
		m.seenBroadcasts = [2]map[uint64]bool{{}, m.seenBroadcasts[0]}
	}
	m.seenBroadcasts[0][number] = true
	return true
}

// flood passes a broadcast on to every neighbour except the one that it came from.
func (m *Mesh) flood(n message, except wire.NodeID) {
	n.passed = append(slices.Clip(n.passed), m.self.ID)
	data := n.encode()
	for id, links := range m.links {
		if id != except {
			links[len(links)-1].SendMessage(data)
		}
	}
}

// send passes a message to the first node of a path. It returns false if that is not a
// neighbour.
func (m *Mesh) send(n message, path []wire.NodeID) bool {
	links := m.links[path[0]]
	if len(links) > 0 {
		n.passed, n.route = append(slices.Clip(n.passed), m.self.ID), path[1:]
		links[len(links)-1].SendMessage(n.encode())
	}
	return len(links) > 0
}

// path is the best known way to a node, or nil.
func (m *Mesh) path(to wire.NodeID) []wire.NodeID {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.links[to]) > 0 {
		return []wire.NodeID{to}
	}
	return m.paths[to]
}

func (m *Mesh) forget(id wire.NodeID) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.paths, id)
}

// discoveryInterval is how long a call waits before it checks that its node can still be
// reached.
const discoveryInterval = 2 * time.Second

// discover looks for a path to a node by an empty broadcast: the node's answer, if it comes,
// leaves a path behind. It reports that the node is gone only if every other node has
// answered.
func (m *Mesh) discover(ctx context.Context, id wire.NodeID) (gone bool) {
	ctx, cancel := context.WithTimeout(ctx, discoveryInterval)
	defer cancel()
	found := false
	silent := m.broadcast(ctx, &message{}, func(got *message) bool {
		found = got.passed[0] == id
		return !found
	})
	return !found && silent == 0
}
