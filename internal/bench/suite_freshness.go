package bench

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/sidecar/api"
	nodeclient "github.com/rowcast/rowcast/sidecar/client"
)

func init() {
	register(suite{name: "freshness", about: "traffic and read time of a hot row, by its tolerance and the share of quasi reads; --rows is the writes",
		rows: 400, runs: 1, run: runFreshness})
}

func runFreshness(ctx context.Context, r *runner) error {
	for _, versions := range []int{0, 10, 100} {
		name, config := "push", ""
		if versions > 0 {
			name, config = fmt.Sprint("versions: ", versions), fmt.Sprintf("tables: {kv: {strategy: lazy, tolerate: {versions: %d}}}\n", versions)
		}
		err := r.eachCluster(ctx, plan{preload: 1, apart: true}, func(c *cluster) error {
			link, err := lab.NewProxy(c.sites[0].node.Addr())
			if err != nil {
				return err
			}
			defer link.Close()
			c.sites[1].node.Peers, c.sites[1].node.Config = []string{link.Addr()}, config
			if err := c.carrier.join(ctx); err != nil {
				return err
			}
			for _, quasi := range []int{100, 90, 0} {
				if err := c.readHotRow(ctx, fmt.Sprintf("%s, %d%% quasi", name, quasi), r.rows, quasi, link); err != nil {
					return fmt.Errorf("%s: %w", name, err)
				}
			}
			return c.carrier.settle(ctx)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// hotRowPause leaves each write a cut of its own, as at a hundred or so commits a second.
const hotRowPause = 5 * time.Millisecond

// readHotRow follows each write with a read at the other node: quasi so many times in 100, and else urgent.
func (c *cluster) readHotRow(ctx context.Context, name string, writes, quasi int, link *lab.Proxy) error {
	if err := c.carrier.settle(ctx); err != nil {
		return err
	}
	edge := nodeclient.New(nodeclient.Options{Address: c.sites[1].node.HTTP()})
	var total time.Duration
	before := link.Bytes()
	for i := range writes {
		value, mode := name+strconv.Itoa(i), api.ModeQuasi
		if err := c.sites[0].exec(ctx, "UPDATE kv SET v = '"+value+"' WHERE id = 1"); err != nil {
			return err
		}
		if i%10*10 >= quasi {
			mode = api.ModeUrgent
		}
		time.Sleep(hotRowPause)
		began := time.Now()
		read, err := edge.Read(ctx, "kv", mode, "1")
		total += time.Since(began)
		if err != nil {
			return err
		}
		if got, _ := read.Row.Get("v"); mode == api.ModeUrgent && string(got.Bytes) != value {
			return fmt.Errorf("an urgent read gives %q after %q was written", got.Bytes, value)
		}
	}
	c.note(name, writes, reading{"mean read", milliseconds, inMilliseconds(total) / float64(writes)},
		reading{"traffic", "B/write", float64(link.Bytes()-before) / float64(writes)})
	return nil
}
