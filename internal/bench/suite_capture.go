package bench

import (
	"cmp"
	"context"
	"time"
)

func init() {
	register(suite{name: "capture", about: "the application's own writes with capture against none, sidecar stopped",
		set: setHeadline, order: 40, rows: 100_000, run: runCapture})
}

const (
	figureShare = "share of plain"
	// The two databases take this many turns at each workload, so that they meet the same noise.
	captureTurns = 10
	// There is one single-row commit for this many rows written in bulk.
	rowsPerSingleCommit = 50
)

func runCapture(ctx context.Context, r *runner) error {
	err := r.eachCluster(ctx, plan{}, func(c *cluster) (err error) {
		plain, err := r.plainTwin(ctx, c)
		if err != nil {
			return err
		}
		defer func() { err = cmp.Or(err, plain.close(ctx)) }()
		captured, reader, err := c.ends(ctx)
		if err != nil {
			return err
		}
		if err := cmp.Or(c.carrier.pause(ctx), c.sites[0].stop(ctx)); err != nil {
			return err
		}
		if err := c.compareWrites(ctx, [2]*client{captured, plain.clients[0]}, r.rows); err != nil {
			return err
		}
		// That the rows now arrive shows that capture was on.
		if err := cmp.Or(c.sites[0].start(ctx), c.carrier.resume(ctx)); err != nil {
			return err
		}
		return c.arrival(ctx, time.Now(), reader, captured)
	})
	for _, s := range r.rowcastSetups() {
		for _, workload := range []string{"bulk insert", "bulk update", "single commits"} {
			goal := Goal{Measure: "Application's " + workload + ", with capture against none", Unit: times, Reach: 0.55, Aim: 0.65}
			if workload == "single commits" {
				goal.Reach, goal.Aim = 0.75, 0.95
			}
			r.judge(goal, s, r.median(workload, s, figureShare))
		}
	}
	return err
}

// plainTwin is a database like the first of c, which rowcast has never touched, with one client.
func (r *rig) plainTwin(ctx context.Context, c *cluster) (*cluster, error) {
	s, err := r.newSite(ctx, c.setup.from, 0)
	if err != nil {
		return nil, err
	}
	twin := &cluster{sites: []*site{s}}
	twin.carrier = &sidecars{twin, r} // never started
	_, err = twin.client(ctx, 0)
	err = cmp.Or(err, s.exec(ctx, createTable))
	if err != nil {
		return nil, cmp.Or(err, twin.close(ctx))
	}
	return twin, nil
}

// compareWrites gives the same writes to a client with capture and to one without.
func (c *cluster) compareWrites(ctx context.Context, clients [2]*client, rows int) error {
	for _, step := range []struct {
		workload string
		verb     verb
		batch    int
		keys     []int64
	}{
		{"bulk insert", inserting, batchRows, keyRange(1, rows)},
		{"bulk update", updating, batchRows, clients[0].randomKeys(rows, rows)},
		{"single commits", inserting, 1, keyRange(int64(rows+1), max(rows/rowsPerSingleCommit, 1))},
	} {
		var spent [2]time.Duration
		share := max(len(step.keys)/captureTurns/step.batch, 1) * step.batch
		for turn := 0; turn*share < len(step.keys); turn++ {
			keys := step.keys[turn*share : min((turn+1)*share, len(step.keys))]
			for _, i := range []int{turn % 2, 1 - turn%2} {
				clients[i].batch = step.batch
				began := time.Now()
				if err := clients[i].write(ctx, step.verb, keys); err != nil {
					return err
				}
				spent[i] += time.Since(began)
			}
		}
		written := float64(len(step.keys))
		c.note(step.workload, len(step.keys), reading{figureShare, times, spent[1].Seconds() / spent[0].Seconds()},
			reading{"with capture", rowsPerSecond, written / spent[0].Seconds()}, reading{"plain", rowsPerSecond, written / spent[1].Seconds()})
	}
	return nil
}
