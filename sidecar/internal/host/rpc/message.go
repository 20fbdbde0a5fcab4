package rpc

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

// message is a request or an answer on its way.
type message struct {
	kind   byte
	number uint64
	// to is the node that is asked, or zero in a broadcast. In a message of kindLost, it is
	// the node to which the request could not be passed on.
	to wire.NodeID
	// passed has the nodes that the message has been through, the sender first. route has
	// those that it has yet to reach after the node that has it. A broadcast has no route.
	passed, route []wire.NodeID
	name          string // the sender's
	method        string
	timeout       time.Duration
	// neighbours are those of the node that answers a broadcast. They tell the asker whose
	// answers are still to come.
	neighbours []wire.NodeID
	body       []byte
}

// The kinds of message are sent: never renumber them.
const (
	kindBroadcast = 1
	kindRequest   = 2
	kindAnswer    = 3
	kindFailure   = 4 // body is the error's text
	kindLost      = 5
)

func (n *message) encode() []byte {
	out := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64([]byte{n.kind}, n.number), uint64(n.to))
	for _, ids := range [][]wire.NodeID{n.passed, n.route, n.neighbours} {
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
	for _, ids := range []*[]wire.NodeID{&n.passed, &n.route, &n.neighbours} {
		for range r.Count(8) {
			*ids = append(*ids, wire.NodeID(r.Uint64()))
		}
	}
	n.name, n.method, n.timeout, n.body = string(r.Bytes()), string(r.Bytes()), time.Duration(r.Varint())*time.Millisecond, r.Rest()
	if len(n.passed) == 0 {
		r.Fail()
	}
	return n, r.Close()
}

// wayBack is the path to a message's sender.
func (n *message) wayBack() []wire.NodeID {
	path := slices.Clone(n.passed)
	slices.Reverse(path)
	return path
}
