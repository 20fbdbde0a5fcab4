package bench

import (
	"context"
	"fmt"
)

func init() {
	register(suite{
		name: "bulk", about: "insert, random update and delete, 1,000 rows a transaction",
		set: setHeadline, order: 10, rows: 100_000, pairings: allPairings, native: true, run: runBulk,
	})
}

func runBulk(ctx context.Context, r *runner) error {
	err := r.eachCluster(ctx, plan{}, func(c *cluster) error {
		writer, reader, err := c.ends(ctx)
		if err != nil {
			return err
		}
		for _, step := range []struct {
			workload string
			verb     verb
			keys     []int64
		}{
			{"insert", inserting, keyRange(1, r.rows)},
			{"update", updating, writer.randomKeys(r.rows, r.rows)},
			{"delete", deleting, keyRange(1, r.rows)},
		} {
			write := func() error { return writer.write(ctx, step.verb, step.keys) }
			if err := c.throughput(ctx, step.workload, r.rows, reader, []*client{writer}, write); err != nil {
				return err
			}
			if err := c.verify(ctx); err != nil {
				return fmt.Errorf("%s: %w", step.workload, err)
			}
		}
		return nil
	})
	for _, s := range r.rowcastSetups() {
		for _, workload := range []string{"insert", "update"} {
			goal := Goal{Measure: "Rate of bulk " + workload + ", against native", Unit: times, Reach: 0.7, Aim: 1}
			if s.pairing == sqlitePair {
				goal.Reach, goal.Aim = 1, 2
			}
			r.judge(goal, s, r.againstNative(workload, s, figureRate))
		}
	}
	return err
}
