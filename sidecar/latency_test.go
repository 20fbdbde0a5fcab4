package sidecar

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
)

func TestLatencyIsEstimatedBetweenNodesWithNoLink(t *testing.T) {
	t.Parallel()
	const delay = 30 * time.Millisecond
	far, _ := startMember(t, "far", "127.0.0.1:0")
	link, err := lab.NewProxy(far.PeerAddress())
	if err != nil {
		t.Fatal(err)
	}
	defer link.Close()
	link.SetDelay(delay)
	middle, _ := startMember(t, "middle", "127.0.0.1:0", link.Addr())
	near, _ := startMember(t, "near", "127.0.0.1:0", middle.PeerAddress())
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if err := lab.Await(ctx, func() error {
		if estimate, known := near.latency.Estimate(near.core.Mesh.Self().ID, far.core.Mesh.Self().ID); !known || estimate < delay {
			return fmt.Errorf("a round trip of at least %s is estimated at %s", 2*delay, estimate)
		}
		return nil
	}); err != nil {
		t.Fatal(err)
	}
}
