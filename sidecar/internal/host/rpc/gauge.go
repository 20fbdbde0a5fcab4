package rpc

import (
	"encoding/json"
	"fmt"

	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// Bytes measures what one call and its answer put on the link between two neighbours, without
// making the call. node stands for both of them.
func (name Method[Request, Answer]) Bytes(g *wire.Gauge, node Node, request Request, answer Answer) int {
	encode := func(n message, body any) *wire.RPC {
		var err error
		n.body, err = json.Marshal(body)
		if err != nil {
			panic(fmt.Sprintf("encode %T: %v", body, err))
		}
		n.number, n.passed, n.name = ^uint64(node.ID), []wire.NodeID{node.ID}, node.Name
		return &wire.RPC{Data: n.encode()}
	}
	return g.Bytes(encode(message{kind: kindRequest, to: node.ID, method: string(name), timeout: DefaultTimeout}, request), encode(message{kind: kindAnswer}, answer))
}
