package bench

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/url"
	"strconv"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/sidecar/api"
	nodeclient "github.com/rowcast/rowcast/sidecar/client"
)

const (
	queryReads    = 500
	readsPerWrite = 250
	queryDelay    = 10 * time.Millisecond // each way
	queryRange    = `{sql: "SELECT id, v FROM kv WHERE id BETWEEN $1 AND $2 ORDER BY id", params: [low integer, high integer], cache: `
	originQueries = "queries:\n  forwarding: " + queryRange + "off}\n  content-blind: " + queryRange + "blind}\n  content-aware: " + queryRange + "aware}\n"
	edgeQueries   = "queries:\n  full-copy: " + queryRange + "off}\n"
)

func init() {
	register(suite{name: "queries", about: "range queries 20 ms from their origin: forwarded, cached, or run on a full copy",
		rows: 10_000, runs: 1, run: runQueries})
}

func runQueries(ctx context.Context, r *runner) error {
	return r.eachCluster(ctx, plan{preload: r.rows, apart: true, config: originQueries}, func(c *cluster) error {
		origin, edge := c.sites[0], c.sites[1]
		link, err := lab.NewProxy(origin.node.Addr())
		if err != nil {
			return err
		}
		defer link.Close()
		link.SetDelay(queryDelay)
		edge.node.Peers, edge.node.Config = []string{link.Addr()}, edgeQueries
		if err := c.carrier.join(ctx); err != nil {
			return err
		}
		if err := c.carrier.settle(ctx); err != nil {
			return err
		}
		for _, name := range []string{"forwarding", "content-blind", "content-aware", "full-copy"} {
			if err := c.readRanges(ctx, name, r.rows, link); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		}
		_, err = nodeclient.New(nodeclient.Options{Address: edge.node.HTTP()}).Wait(ctx, patience)
		return err
	})
}

// readRanges asks for pages of 100 rows by a Zipf law: half the time for a whole page, else for part of one.
func (c *cluster) readRanges(ctx context.Context, name string, rows int, link *lab.Proxy) error {
	edge := nodeclient.New(nodeclient.Options{Address: c.sites[1].node.HTTP()})
	random := rand.New(rand.NewPCG(1, 1))
	pages := rand.NewZipf(random, 1.5, 1, uint64(max(rows/100-1, 0)))
	var total time.Duration
	crossed, before := 0, link.Bytes()
	for i := range queryReads {
		if i%readsPerWrite == readsPerWrite/2 {
			if err := c.sites[0].exec(ctx, "UPDATE kv SET v = v || '.' WHERE id = 1"); err != nil {
				return err
			}
		}
		low := 100*int(pages.Uint64()) + 1
		high := low + 99
		if random.IntN(2) == 0 {
			low, high = low+random.IntN(50), high-random.IntN(50)
		}
		began := time.Now()
		result, err := edge.Query(ctx, name, url.Values{"low": {strconv.Itoa(low)}, "high": {strconv.Itoa(high)}})
		total += time.Since(began)
		if err != nil {
			return err
		}
		if want := max(min(high, rows)-low+1, 0); len(result.Rows) != want {
			return fmt.Errorf("keys %d to %d give %d rows, not %d", low, high, len(result.Rows), want)
		}
		if result.Source == api.QueryFromOrigin && result.Node == c.sites[0].name {
			crossed++
		}
	}
	c.note(name, queryReads, reading{"mean read", milliseconds, inMilliseconds(total) / queryReads},
		reading{"forwarded", "%", 100 * float64(crossed) / queryReads}, reading{"traffic", megabytes, inMegabytes(link.Bytes() - before)})
	return nil
}
