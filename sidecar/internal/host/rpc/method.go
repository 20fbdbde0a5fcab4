package rpc

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// Method is the name of something that nodes ask of each other, and its types.
// Both travel as JSON, so fields may be added but never renamed.
type Method[Request, Answer any] string

// Handle makes f answer the method, in a goroutine of its own for each request.
func (name Method[Request, Answer]) Handle(m *Mesh, f func(ctx context.Context, from Node, request Request) (Answer, error)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.handlers[string(name)] = func(ctx context.Context, from Node, body []byte) ([]byte, error) {
		var request Request
		if err := json.Unmarshal(body, &request); err != nil {
			return nil, err
		}
		answer, err := f(ctx, from, request)
		if err != nil {
			return nil, err
		}
		return json.Marshal(answer)
	}
}

// Reply is what one node answered. An error of its handler's is in Err, as text.
type Reply[Answer any] struct {
	Node
	Answer Answer
	Err    error
}

func readReply[Answer any](id wire.NodeID, n *message) Reply[Answer] {
	reply := Reply[Answer]{Node: Node{id, n.name}}
	if n.kind == kindFailure {
		reply.Err = Error(n.body)
	} else {
		reply.Err = json.Unmarshal(n.body, &reply.Answer)
	}
	return reply
}

func bounded(ctx context.Context) (context.Context, context.CancelFunc) {
	if _, ok := ctx.Deadline(); ok {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, DefaultTimeout)
}

// Call asks one node, which may be this one. If it fails with ErrUnreachable,
// the request may or may not have been carried out.
func (name Method[Request, Answer]) Call(ctx context.Context, m *Mesh, to wire.NodeID, request Request) (answer Answer, err error) {
	n := &message{to: to, method: string(name)}
	n.body, err = json.Marshal(request)
	if err != nil {
		return answer, err
	}
	ctx, cancel := bounded(ctx)
	defer cancel()
	if to == 0 {
		return answer, ErrUnreachable
	} else if self := m.Self(); to == self.ID {
		own := m.handle(ctx, self, n)
		reply := readReply[Answer](to, &own)
		return reply.Answer, reply.Err
	}
	if m.path(to) == nil {
		m.discover(ctx, to)
	}
	path := m.path(to)
	c, sent := m.start(ctx, n, path)
	defer m.finish(n)
	if !sent {
		m.forget(to)
		return answer, fmt.Errorf("%w: no link leads to it", ErrUnreachable)
	}
	for {
		patience, cancel := context.WithTimeout(ctx, discoveryInterval)
		got := c.next(patience)
		cancel()
		switch {
		case got == nil && ctx.Err() == nil:
			// A node beyond the first hop can go without a word to this one.
			if len(path) > 1 && m.discover(ctx, to) {
				m.forget(to)
				return answer, fmt.Errorf("%w: it has gone", ErrUnreachable)
			}
		case got == nil:
			m.forget(to)
			return answer, fmt.Errorf("%w: %w", ErrUnreachable, ctx.Err())
		case got.kind != kindLost:
			reply := readReply[Answer](to, got)
			return reply.Answer, reply.Err
		case slices.Contains(path, got.to):
			m.forget(to)
			return answer, fmt.Errorf("%w: a link on the way has ended", ErrUnreachable)
		}
	}
}

// discoveryInterval is how long a call waits before it asks whether its node is still there.
const discoveryInterval = 2 * time.Second

// discover calls the roll, and reports whether all but a node have answered. If that
// node does, there is a path to it.
func (m *Mesh) discover(ctx context.Context, id wire.NodeID) bool {
	ctx, cancel := context.WithTimeout(ctx, discoveryInterval)
	defer cancel()
	found := false
	silent := m.broadcast(ctx, &message{}, func(got *message) bool {
		found = got.came[0] == id
		return !found
	})
	return !found && silent == 0
}

// Broadcast asks every node that can be reached, this one first. Each names its
// neighbours, so it returns as soon as all have answered. silent counts those
// that had not when ctx ended.
func (name Method[Request, Answer]) Broadcast(ctx context.Context, m *Mesh, request Request) (replies []Reply[Answer], silent int, err error) {
	n := &message{method: string(name)}
	n.body, err = json.Marshal(request)
	if err != nil {
		return nil, 0, err
	}
	ctx, cancel := bounded(ctx)
	defer cancel()
	silent = m.broadcast(ctx, n, func(got *message) bool {
		replies = append(replies, readReply[Answer](got.came[0], got))
		return true
	})
	return replies, silent, nil
}

// broadcast floods a request, and visits each node's answer until visit returns false.
func (m *Mesh) broadcast(ctx context.Context, request *message, visit func(answer *message) bool) (silent int) {
	c, _ := m.start(ctx, request, nil)
	defer m.finish(request)
	self := m.Self()
	own := m.handle(ctx, self, request)
	own.came = []wire.NodeID{self.ID}
	answered, awaited := map[wire.NodeID]bool{}, map[wire.NodeID]bool{}
	for got := &own; got != nil; got = c.next(ctx) {
		if got.kind == kindLost {
			if !m.Linked(got.to) {
				delete(awaited, got.to)
			}
		} else if id := got.came[0]; !answered[id] {
			answered[id] = true
			if !visit(got) {
				break
			}
			for _, neighbour := range got.neighbours {
				awaited[neighbour] = true
			}
		}
		maps.DeleteFunc(awaited, func(id wire.NodeID, _ bool) bool { return answered[id] })
		if len(awaited) == 0 {
			break
		}
	}
	return len(awaited)
}
