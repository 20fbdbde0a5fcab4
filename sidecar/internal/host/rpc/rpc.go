// Package rpc lets a node's services call those of any node that it can reach,
// over the links that replication has made.
//
// A request for everyone is flooded. Each note records the way that it came; the
// answer retraces it, and later requests for that node use it.
package rpc

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/queue"
)

// Neighbour is one link.
type Neighbour interface {
	// SendMessage must not block, nor change data.
	SendMessage(data []byte)
}

// Node names a node for as long as its database stays open.
type Node struct {
	ID   wire.NodeID
	Name string
}

// ErrUnreachable is wrapped by the error of a call that got no answer.
var ErrUnreachable = errors.New("the node cannot be reached")

// Mesh is one node's part. It is safe for concurrent use.
type Mesh struct {
	mu       sync.Mutex
	self     Node
	links    map[wire.NodeID][]Neighbour
	paths    map[wire.NodeID][]wire.NodeID
	handlers map[string]handler
	calls    map[uint64]*call
	// seenBroadcasts has the latest floods, in two generations, so that each passes once.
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

// message is a request or an answer on its way.
type message struct {
	kind   byte
	number uint64
	// to is the node that is asked; zero asks all. In kindLost, it is the node
	// that the last of came could not pass the request to.
	to wire.NodeID
	// came is the nodes that it has passed, the sender first. ahead is the rest of
	// its way, after the node that has it; a flood has none.
	came, ahead []wire.NodeID
	name        string // the sender's
	method      string
	timeout     time.Duration
	// neighbours are those of the node that answers.
	neighbours []wire.NodeID
	body       []byte
}

// Kinds of note are sent: never renumber.
const (
	kindBroadcast   = 1
	kindRequest = 2
	kindAnswer  = 3
	kindFailure = 4 // body is the error's text
	kindLost    = 5
)

func (n *message) encode() []byte {
	out := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64([]byte{n.kind}, n.number), uint64(n.to))
	for _, ids := range [][]wire.NodeID{n.came, n.ahead, n.neighbours} {
		out = pack.Count(out, len(ids))
		for _, id := range ids {
			out = binary.BigEndian.AppendUint64(out, uint64(id))
		}
	}
	return append(binary.AppendVarint(pack.Bytes(pack.Bytes(out, n.name), n.method), n.timeout.Milliseconds()), n.body...)
}

func decodeMessage(data []byte) (*message, error) {
	r := pack.NewReader(data)
	n := &message{kind: r.Byte(), number: r.Uint64(), to: wire.NodeID(r.Uint64())}
	for _, ids := range []*[]wire.NodeID{&n.came, &n.ahead, &n.neighbours} {
		for range r.Count(8) {
			*ids = append(*ids, wire.NodeID(r.Uint64()))
		}
	}
	n.name, n.method, n.timeout, n.body = string(r.Bytes()), string(r.Bytes()), time.Duration(r.Varint())*time.Millisecond, r.Rest()
	if len(n.came) == 0 {
		r.Fail()
	}
	return n, r.Close()
}

// wayBack is the path to a note's sender.
func (n *message) wayBack() []wire.NodeID {
	path := slices.Clone(n.came)
	slices.Reverse(path)
	return path
}

const (
	broadcastsRemembered = 4096
	pathsMax         = 4096
)

// Receive takes a note from a neighbour. Handlers that it starts end with ctx.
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
	m.paths[n.came[0]] = n.wayBack()
	switch {
	case n.kind == kindBroadcast:
		m.flood(*n, from)
		go m.answer(ctx, n)
	case len(n.ahead) > 0:
		if next := n.ahead[0]; !m.send(*n, n.ahead) && n.kind == kindRequest {
			m.send(message{kind: kindLost, number: n.number, to: next}, n.wayBack())
		}
	case n.kind == kindRequest:
		go m.answer(ctx, n)
	case m.calls[n.number] != nil:
		m.calls[n.number].answers.Put(n)
	}
}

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

func (m *Mesh) flood(n message, except wire.NodeID) {
	n.came = append(slices.Clip(n.came), m.self.ID)
	data := n.encode()
	for id, links := range m.links {
		if id != except {
			links[len(links)-1].SendMessage(data)
		}
	}
}

// send passes a note to the first node of a path, if that is a neighbour.
func (m *Mesh) send(n message, path []wire.NodeID) bool {
	links := m.links[path[0]]
	if len(links) > 0 {
		n.came, n.ahead = append(slices.Clip(n.came), m.self.ID), path[1:]
		links[len(links)-1].SendMessage(n.encode())
	}
	return len(links) > 0
}

func (m *Mesh) answer(ctx context.Context, request *message) {
	ctx, cancel := context.WithTimeout(ctx, request.timeout)
	defer cancel()
	reply := m.handle(ctx, Node{request.came[0], request.name}, request)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.send(reply, request.wayBack())
}

func (m *Mesh) handle(ctx context.Context, from Node, request *message) message {
	m.mu.Lock()
	handler, reply := m.handlers[request.method], message{kind: kindAnswer, number: request.number, name: m.self.Name}
	if request.to == 0 {
		reply.neighbours = slices.Collect(maps.Keys(m.links))
	}
	m.mu.Unlock()
	err := fmt.Errorf("its release of rowcast has no %q", request.method)
	if handler != nil {
		reply.body, err = handler(ctx, from, request.body)
	}
	if err != nil {
		reply.kind, reply.body = kindFailure, []byte(err.Error())
	}
	return reply
}

// call gathers the answers to one request.
type call struct {
	answers *queue.Queue[*message]
	taken   []*message
}

// next returns nil once ctx has ended and no answer waits.
func (c *call) next(ctx context.Context) (n *message) {
	for len(c.taken) == 0 {
		select {
		case <-c.answers.Ready():
		case <-ctx.Done():
		}
		c.taken = c.answers.Take()
		if len(c.taken) == 0 && ctx.Err() != nil {
			return nil
		}
	}
	n, c.taken = c.taken[0], c.taken[1:]
	return n
}

// DefaultTimeout bounds a call whose context does not.
const DefaultTimeout = 30 * time.Second

// path is the best known way to a node, or nil.
func (m *Mesh) path(to wire.NodeID) []wire.NodeID {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.links[to]) > 0 {
		return []wire.NodeID{to}
	}
	return m.paths[to]
}

// start sends a request along a path, or floods one that is for all. The caller calls finish.
func (m *Mesh) start(ctx context.Context, request *message, path []wire.NodeID) (c *call, sent bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	deadline, _ := ctx.Deadline()
	request.number, request.name, request.timeout = rand.Uint64(), m.self.Name, time.Until(deadline)
	c = &call{answers: queue.NewQueue[*message]()}
	m.calls[request.number] = c
	if request.to != 0 {
		request.kind = kindRequest
		return c, path != nil && m.send(*request, path)
	}
	request.kind = kindBroadcast
	m.rememberBroadcast(request.number)
	m.flood(*request, 0)
	return c, true
}

func (m *Mesh) finish(request *message) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.calls, request.number)
}

func (m *Mesh) forget(id wire.NodeID) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.paths, id)
}
