package bench

import (
	"context"
	"slices"
	"time"
)

const million = 1_000_000

func init() {
	register(suite{name: "copy", about: "the first copy of a table to a new node",
		set: setHeadline, order: 30, rows: million, native: true, run: runCopy})
	register(suite{name: "transaction", about: "all rows in one transaction",
		set: setTargets, order: 50, rows: million, runs: 1, native: true, run: runTransaction})
}

func memoryGoal(work string) Goal {
	return Goal{Measure: "Peak memory, " + work, Unit: megabytes, AtMost: true, Reach: 256, Aim: 128}
}

func runCopy(ctx context.Context, r *runner) error {
	const workload = "first copy"
	err := r.eachCluster(ctx, plan{preload: r.rows, apart: true}, func(c *cluster) error {
		loader := c.clients[0]
		reader, err := c.client(ctx, 1)
		if err != nil {
			return err
		}
		s, err := c.time(ctx, r.rows, func(began time.Time) error {
			if err := c.carrier.join(ctx); err != nil {
				return err
			}
			if err := c.await(ctx, began, bulkPrecision, func() (bool, error) { return c.hasTable(ctx, reader.site) }); err != nil {
				return err
			}
			return c.arrival(ctx, began, reader, loader)
		})
		if err != nil {
			return err
		}
		if err := c.noteSpan(ctx, workload, s, s.duration()); err != nil || !c.setup.native {
			return err
		}
		// A subscription that is dropped while it still hands over from its copy can leave a slot behind.
		return c.carrier.settle(ctx)
	})
	for _, s := range r.rowcastSetups() {
		work := "first copy of " + count(r.rows) + " rows"
		r.judge(Goal{Measure: "Time of the " + work + ", against native", Unit: times, AtMost: true, Reach: 2, Aim: 1},
			s, r.againstNative(workload, s, figureTime))
		r.judge(memoryGoal(work), s, r.median(workload, s, figureRSS))
	}
	return err
}

// hasTable reports whether a new node has created the table, and says that it is ready.
func (c *cluster) hasTable(ctx context.Context, s *site) (bool, error) {
	if whole, err := c.carrier.whole(ctx, s); !whole {
		return false, err
	}
	tables, err := s.db.Tables(ctx)
	return slices.Contains(tables, "kv"), err
}

func runTransaction(ctx context.Context, r *runner) error {
	const workload = "one transaction"
	err := r.eachCluster(ctx, plan{}, func(c *cluster) error {
		writer, reader, err := c.ends(ctx)
		if err != nil {
			return err
		}
		return c.throughput(ctx, workload, r.rows, reader, []*client{writer}, func() error {
			return writer.inTransaction(ctx, func() error { return writer.insert(ctx, 1, r.rows) })
		})
	})
	for _, s := range r.rowcastSetups() {
		r.judge(memoryGoal("transaction of "+count(r.rows)+" rows"), s, r.median(workload, s, figureRSS))
	}
	return err
}
