package bench

import (
	"context"
	"time"
)

func init() {
	register(suite{name: "scale", about: "ten times the rows, and catching up 1,000 changes in a big and a small table",
		set: setTargets, order: 60, rows: million, runs: 1, run: runScale})
	register(suite{name: "catchup", about: "catching up rows that were inserted while the other node was down",
		order: 73, rows: 100_000, native: true, run: runCatchUp})
}

const (
	missedChanges = 1000
	// A catch-up is short and its table slow to build, so each table serves for several.
	catchUpsPerTable = 5
	// Two measurements count as the same up to this ratio.
	sameWithin = 1.25
)

func runScale(ctx context.Context, r *runner) error {
	small, base, big := max(r.rows/100, min(missedChanges, r.rows)), r.rows, 10*r.rows
	insert := func(rows int) string { return "insert " + count(rows) }
	catchUp := func(rows int) string { return "catch up in " + count(rows) }
	changes := min(missedChanges, small)

	sizes := []int{small, base, big}
	if small == base {
		sizes = sizes[1:]
	}
	for _, rows := range sizes {
		err := r.eachCluster(ctx, plan{}, func(c *cluster) error {
			writer, reader, err := c.ends(ctx)
			if err != nil {
				return err
			}
			err = c.throughput(ctx, insert(rows), rows, reader, []*client{writer}, func() error { return writer.insert(ctx, 1, rows) })
			for i := 0; i < catchUpsPerTable && err == nil && (rows == small || rows == big); i++ {
				var s span
				s, err = c.catchUp(ctx, writer, reader, updating, writer.randomKeys(changes, rows))
				if err == nil {
					err = c.noteSpan(ctx, catchUp(rows), s, s.duration())
				}
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	for _, s := range r.rowcastSetups() {
		against := count(big) + " rows against "
		r.judge(Goal{Measure: "Time for " + against + count(base), Unit: times, AtMost: true, Reach: 13, Aim: 10},
			s, 10*r.median(insert(base), s, figureRate)/r.median(insert(big), s, figureRate))
		r.judge(Goal{Measure: "Peak memory for " + against + count(base), Unit: times, AtMost: true, Reach: sameWithin},
			s, r.median(insert(big), s, figureRSS)/r.median(insert(base), s, figureRSS))
		r.judge(Goal{Measure: "Time to catch up in " + against + count(small), Unit: times, AtMost: true, Reach: sameWithin},
			s, r.median(catchUp(big), s, figureTime)/r.median(catchUp(small), s, figureTime))
	}
	return nil
}

func runCatchUp(ctx context.Context, r *runner) error {
	return r.eachCluster(ctx, plan{}, func(c *cluster) error {
		writer, reader, err := c.ends(ctx)
		if err != nil {
			return err
		}
		s, err := c.catchUp(ctx, writer, reader, inserting, keyRange(1, r.rows))
		if err != nil {
			return err
		}
		return c.noteSpan(ctx, "catch up", s, s.rate())
	})
}

// catchUp writes while the second node is down, and times it from its start until it has the rows.
func (c *cluster) catchUp(ctx context.Context, writer, reader *client, v verb, keys []int64) (span, error) {
	if err := c.carrier.pause(ctx); err != nil {
		return span{}, err
	}
	if err := writer.write(ctx, v, keys); err != nil {
		return span{}, err
	}
	if !c.setup.native {
		if err := c.sites[0].drained(ctx); err != nil {
			return span{}, err
		}
	}
	return c.time(ctx, len(keys), func(began time.Time) error {
		if err := c.carrier.resume(ctx); err != nil {
			return err
		}
		return c.arrival(ctx, began, reader, writer)
	})
}
