package sidecar

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/internal/testkit"
	"github.com/rowcast/rowcast/sidecar/internal/admin/metrics"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

func TestStatusAndScrapeAskNoNodeForItsVectors(t *testing.T) {
	t.Parallel()
	far, farDB := startMember(t, "far", "127.0.0.1:0")
	middle, _ := startMember(t, "middle", "127.0.0.1:0", far.PeerAddress())
	near, nearDB := startMember(t, "near", "127.0.0.1:0", middle.PeerAddress())
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()

	// No link joins near and far, so only the background refresh can show that far has this row.
	_, err := nearDB.Exec("INSERT INTO t VALUES ('new')")
	testkit.Check(t, err)
	testkit.Check(t, lab.Await(ctx, func() error {
		var rows int
		if err := farDB.QueryRow("SELECT count(*) FROM t").Scan(&rows); err != nil || rows != 4 {
			return fmt.Errorf("far has %d rows: %v", rows, err)
		}
		members := near.Status(ctx).Members
		for _, m := range members {
			if len(members) != 3 || m.LagSeconds > 0 || m.LagRows > 0 {
				return fmt.Errorf("the members are %+v", members)
			}
		}
		return nil
	}))

	var asked atomic.Int64
	for _, method := range []string{"members.holding", "upkeep.holding", "barrier.report", "current.vector", "cache.standing"} {
		for _, n := range []*Node{middle, far} {
			rpc.Method[any, struct{}](method).Handle(n.core.Mesh, func(_ context.Context, from rpc.Node, _ any) (struct{}, error) {
				if from.Name == "near" {
					asked.Add(1)
				}
				return struct{}{}, nil
			})
		}
	}
	// The background refresh may still ask now and then. A call that a status or a scrape makes would spoil every attempt.
	scraper := metrics.Handler(near.core, metrics.NewCounters(), near.Status)
	testkit.Check(t, lab.Await(ctx, func() error {
		before := asked.Load()
		for range 10 {
			near.Status(ctx)
			page := httptest.NewRecorder()
			scraper.ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
			if !strings.Contains(page.Body.String(), `member="far"`) {
				return fmt.Errorf("the scrape does not tell of far:\n%s", page.Body)
			}
		}
		if calls := asked.Load() - before; calls > 0 {
			return fmt.Errorf("ten statuses and scrapes came with %d calls for vectors", calls)
		}
		return nil
	}))

	// The counter does see such a call when there is one.
	before := asked.Load()
	_, _, err = rpc.Method[struct{}, struct{}]("members.holding").Broadcast(ctx, near.core.Mesh, struct{}{})
	if calls := asked.Load() - before; err != nil || calls < 2 {
		t.Errorf("a broadcast was counted %d times: %v", calls, err)
	}
}
