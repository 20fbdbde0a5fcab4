package rpc

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"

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

// Reply is what one node answered. If its handler failed, Err is an Error.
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
			// This node hears when one of its own links ends, but not when a more distant node
			// goes, so it has to ask.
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

// Broadcast asks every node that can be reached. The first reply is this node's own. Each
// answer names the node's neighbours, so Broadcast can return as soon as all have answered.
// silent counts those that had not when ctx ended.
func (name Method[Request, Answer]) Broadcast(ctx context.Context, m *Mesh, request Request) (replies []Reply[Answer], silent int, err error) {
	n := &message{method: string(name)}
	n.body, err = json.Marshal(request)
	if err != nil {
		return nil, 0, err
	}
	ctx, cancel := bounded(ctx)
	defer cancel()
	silent = m.broadcast(ctx, n, func(got *message) bool {
		replies = append(replies, readReply[Answer](got.passed[0], got))
		return true
	})
	return replies, silent, nil
}
