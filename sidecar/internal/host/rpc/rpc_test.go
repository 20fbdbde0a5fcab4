package rpc

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"testing"

	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

const whoAmI Method[string, string] = "test.who"

type pipe struct {
	from wire.NodeID
	to   *Mesh
}

func (p pipe) SendMessage(data []byte) { go p.to.Receive(context.Background(), p.from, data) }

// line links n nodes in a row. Node i has the ID i+1.
func line(n int) []*Mesh {
	nodes := make([]*Mesh, n)
	for i := range nodes {
		id, m := wire.NodeID(i+1), New()
		m.Reset(id, fmt.Sprint("n", i+1))
		whoAmI.Handle(m, func(_ context.Context, from Node, say string) (string, error) {
			return fmt.Sprint(m.Self().Name, " hears ", from.Name, " say ", say), nil
		})
		nodes[i] = m
		if i > 0 {
			m.Attach(id-1, pipe{id, nodes[i-1]})
			nodes[i-1].Attach(id, pipe{id - 1, m})
		}
	}
	return nodes
}

func TestCallFindsItsWay(t *testing.T) {
	nodes := line(4)
	if got, err := whoAmI.Call(t.Context(), nodes[0], 4, "hi"); got != "n4 hears n1 say hi" || err != nil {
		t.Fatalf("got %q, %v", got, err)
	}
}

func TestBroadcastReachesEachNodeOnce(t *testing.T) {
	nodes := line(4)
	nodes[0].Attach(4, pipe{1, nodes[3]})
	nodes[3].Attach(1, pipe{4, nodes[0]})
	if replies, silent, err := whoAmI.Broadcast(t.Context(), nodes[1], ""); len(replies) != 4 || replies[0].Name != "n2" || silent != 0 || err != nil {
		t.Fatalf("got %v, %d silent, %v", replies, silent, err)
	}
}

func TestCallToANodeThatHasGoneDoesNotWaitForItsDeadline(t *testing.T) {
	nodes := line(3)
	if _, err := whoAmI.Call(t.Context(), nodes[0], 3, ""); err != nil {
		t.Fatal(err)
	}
	nodes[1].Detach(3, pipe{2, nodes[2]})
	for _, way := range []string{"by the old path", "with no path"} {
		if _, err := whoAmI.Call(t.Context(), nodes[0], 3, ""); !errors.Is(err, ErrUnreachable) || errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("%s: got %v", way, err)
		}
	}
}

func TestCallEndsWhenItsNodeGoesBeforeItAnswers(t *testing.T) {
	nodes := line(3)
	whoAmI.Handle(nodes[2], func(context.Context, Node, string) (string, error) {
		nodes[1].Detach(3, pipe{2, nodes[2]})
		nodes[2].Detach(2, pipe{3, nodes[1]})
		return "unheard", nil
	})
	if _, err := whoAmI.Call(t.Context(), nodes[0], 3, ""); !errors.Is(err, ErrUnreachable) || errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func TestCallerRecognizesADeclaredError(t *testing.T) {
	const errFull, errOther Error = "it is full", "it is closed"
	// A released node returns a plain error with the same text.
	for _, returned := range []error{errFull, errors.New("it is full")} {
		nodes := line(2)
		whoAmI.Handle(nodes[1], func(context.Context, Node, string) (string, error) { return "", returned })
		if _, err := whoAmI.Call(t.Context(), nodes[0], 2, ""); !errors.Is(err, errFull) || errors.Is(err, errOther) {
			t.Errorf("the handler returned a %T, and the caller got %#v", returned, err)
		}
	}
}

func FuzzMessage(f *testing.F) {
	f.Add((&message{kind: kindRequest, number: 7, to: 3, passed: []wire.NodeID{1}, route: []wire.NodeID{3}, name: "a", method: "m", body: []byte("{}")}).encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		n, err := decodeMessage(data)
		if err != nil {
			return
		}
		again, err := decodeMessage(n.encode())
		n.timeout, again.timeout = 0, 0
		if err != nil || !reflect.DeepEqual(n, again) {
			t.Fatalf("%+v came back as %+v, %v", n, again, err)
		}
	})
}
