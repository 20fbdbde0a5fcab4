package rpc

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
	"github.com/rowcast/rowcast/sidecar/internal/host/queue"
)

// This file keeps track of requests: those that this node waits on, and those that it answers.

// DefaultTimeout bounds a call whose context does not.
const DefaultTimeout = 30 * time.Second

func bounded(ctx context.Context) (context.Context, context.CancelFunc) {
	if _, ok := ctx.Deadline(); ok {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, DefaultTimeout)
}

// call collects the answers to one request.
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

// start sends a request along a path, or to all nodes if it names none. The caller must call
// finish.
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

// broadcast sends a request to all nodes, and visits each answer until visit returns false. It
// counts the nodes that were known of and had not answered by then.
func (m *Mesh) broadcast(ctx context.Context, request *message, visit func(answer *message) bool) (silent int) {
	c, _ := m.start(ctx, request, nil)
	defer m.finish(request)
	self := m.Self()
	own := m.handle(ctx, self, request)
	own.passed = []wire.NodeID{self.ID}
	answered, awaited := map[wire.NodeID]bool{}, map[wire.NodeID]bool{}
	for got := &own; got != nil; got = c.next(ctx) {
		if got.kind == kindLost {
			if !m.Linked(got.to) {
				delete(awaited, got.to)
			}
		} else if id := got.passed[0]; !answered[id] {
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

func (m *Mesh) answer(ctx context.Context, request *message) {
	ctx, cancel := context.WithTimeout(ctx, request.timeout)
	defer cancel()
	reply := m.handle(ctx, Node{request.passed[0], request.name}, request)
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
