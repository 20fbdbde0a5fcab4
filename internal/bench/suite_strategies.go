package bench

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/sidecar/api"
	nodeclient "github.com/rowcast/rowcast/sidecar/client"
)

const (
	strategyDelay = 10 * time.Millisecond // each way
	strategyPace  = 10 * time.Millisecond // between operations
	strategyKeys  = 1000
)

func init() {
	register(suite{name: "strategies", about: "each strategy 20 ms from the origin, as a table goes from being read to being written; --rows is the operations in each phase",
		rows: 1000, runs: 1, run: runStrategies})
}

// phase is a mix of operations. Writes fall anywhere, and reads on the first so many keys.
type phase struct {
	name       string
	writeShare float64
	readKeys   int
}

var phases = []phase{{"reading", 0.02, strategyKeys}, {"writing", 0.8, 10}}

func runStrategies(ctx context.Context, r *runner) error {
	for _, strategy := range []string{"auto", "push", "invalidate", "verify", "ttl", "none"} {
		err := r.eachCluster(ctx, plan{preload: strategyKeys, apart: true}, func(c *cluster) error { return c.shiftWorkload(ctx, strategy, r.rows) })
		if err != nil {
			return fmt.Errorf("%s: %w", strategy, err)
		}
	}
	return nil
}

func (c *cluster) shiftWorkload(ctx context.Context, strategy string, operations int) error {
	link, err := lab.NewProxy(c.sites[0].node.Addr())
	if err != nil {
		return err
	}
	defer link.Close()
	link.SetDelay(strategyDelay)
	edge := c.sites[1].node
	edge.Peers, edge.Config = []string{link.Addr()}, fmt.Sprintf("tables: {kv: {strategy: %s}}\nplanner: {every: 1s, trace: 200}\n", strategy)
	if err := c.carrier.join(ctx); err != nil {
		return err
	}
	reader := nodeclient.New(nodeclient.Options{Address: edge.HTTP()})
	if _, err := reader.Wait(ctx, patience); err != nil {
		return err
	}
	w := workload{origin: c.sites[0], edge: reader, link: link, random: rand.New(rand.NewPCG(1, 1)), written: map[int]string{}}
	total := 0.0
	for _, p := range phases {
		measured, err := w.run(ctx, p, operations)
		if err != nil {
			return err
		}
		plan, err := reader.Plan(ctx, nil)
		if err != nil {
			return err
		}
		total += measured.Cost / float64(len(phases))
		readings := []reading{{"mean read", milliseconds, 1000 * measured.ReadSeconds}, {"stale", "%", 100 * measured.StaleShare},
			{"traffic", "KiB/s", measured.BytesPerSecond / 1024}, {"cost", "points", measured.Cost}}
		for _, predicted := range plan.Tables[0].Strategies {
			if predicted.Strategy == strategy {
				readings = append(readings, reading{"predicted cost", "points", predicted.Cost})
			}
		}
		c.note(strategy+", "+p.name, operations, readings...)
	}
	c.note(strategy+", both", len(phases)*operations, reading{"cost", "points", total})
	// The copies are compared at the end, so the edge takes a full one.
	if err := c.sites[1].stop(ctx); err != nil {
		return err
	}
	edge.Config = ""
	if err := c.sites[1].start(ctx); err != nil {
		return err
	}
	_, err = reader.Wait(ctx, patience)
	return err
}

// workload writes at the origin and reads at the edge, and knows what each read should give.
type workload struct {
	origin  *site
	edge    *nodeclient.Client
	link    *lab.Proxy
	random  *rand.Rand
	written map[int]string
}

// run measures a phase in the planner's terms, under its default weights.
func (w *workload) run(ctx context.Context, p phase, operations int) (measured api.Prediction, err error) {
	began, before := time.Now(), w.link.Bytes()
	var reading time.Duration
	var reads, stale float64
	for range operations {
		start := time.Now()
		if w.random.Float64() < p.writeShare {
			err = w.write(ctx)
		} else {
			id := 1 + w.random.IntN(p.readKeys)
			var read api.Read
			read, err = w.edge.Read(ctx, "kv", api.ModeQuasi, strconv.Itoa(id))
			reading, reads = reading+time.Since(start), reads+1
			if v, _ := read.Row.Get("v"); w.written[id] != "" && string(v.Bytes) != w.written[id] {
				stale++
			}
		}
		if err != nil {
			return measured, err
		}
		time.Sleep(strategyPace - time.Since(start))
	}
	measured = api.Prediction{ReadSeconds: reading.Seconds() / max(reads, 1), StaleShare: stale / max(reads, 1), BytesPerSecond: float64(w.link.Bytes()-before) / time.Since(began).Seconds()}
	measured.Cost = 1000*measured.ReadSeconds + 100*measured.StaleShare + measured.BytesPerSecond/1024
	return measured, nil
}

// write gives a row half a KiB that does not compress.
func (w *workload) write(ctx context.Context) error {
	id, value := 1+w.random.IntN(strategyKeys), make([]byte, 512)
	for i := range value {
		value[i] = byte('a' + w.random.IntN(26))
	}
	w.written[id] = string(value)
	return w.origin.exec(ctx, fmt.Sprintf("UPDATE kv SET v = '%s' WHERE id = %d", value, id))
}
