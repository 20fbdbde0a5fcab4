package bench

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
)

func init() {
	register(suite{name: "latency", about: "from commit until visible on the other node, at 100 commits a second",
		set: setHeadline, order: 20, native: true, run: runLatency})
}

const (
	commitInterval  = 10 * time.Millisecond
	latencyDuration = 4 * time.Second
	warmUpCommits   = 10
)

func runLatency(ctx context.Context, r *runner) error {
	const workload = "commit to visible"
	commits := max(int(cmp.Or(r.options.Duration, latencyDuration)/commitInterval), 1)
	err := r.eachCluster(ctx, plan{}, func(c *cluster) error {
		writer, reader, err := c.ends(ctx)
		if err != nil {
			return err
		}
		// Statements get prepared, and the sidecars wake. The idle suite times that.
		if _, err := c.delays(ctx, writer, reader, warmUpCommits); err != nil {
			return err
		}
		delays, err := c.delays(ctx, writer, reader, commits)
		if err != nil {
			return err
		}
		c.note(workload, commits, reading{"p50", milliseconds, percentile(delays, 50)}, reading{"p90", milliseconds, percentile(delays, 90)},
			reading{"p99", milliseconds, percentile(delays, 99)}, reading{"worst", milliseconds, slices.Max(delays)})
		return nil
	})
	for _, s := range r.rowcastSetups() {
		r.judge(Goal{Measure: "Commit to visible, p50", Unit: milliseconds, AtMost: true, Reach: 5, Aim: 1}, s, r.median(workload, s, "p50"))
		r.judge(Goal{Measure: "Commit to visible, p99", Unit: milliseconds, AtMost: true, Reach: 25, Aim: 2.5}, s, r.median(workload, s, "p99"))
	}
	return err
}

// delays commits single rows, and returns the milliseconds from each commit's return until the
// reader saw it. The writer does not wait for the reader, so a stall counts for every row it delays.
func (c *cluster) delays(ctx context.Context, writer, reader *client, commits int) (delays []float64, err error) {
	type commit struct {
		row
		at time.Time
	}
	committed := make(chan commit, commits)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		defer close(committed)
		began := time.Now()
		for i := range commits {
			// At a random moment of its interval, so as not to fall in step with anything that polls.
			if err := sleep(ctx, time.Until(began.Add(time.Duration(i)*commitInterval+rand.N(commitInterval)))); err != nil {
				return err
			}
			if err := writer.insert(ctx, c.rows.Load()+1, 1); err != nil {
				return err
			}
			committed <- commit{writer.last, writer.lastAt}
		}
		return nil
	})
	group.Go(func() error {
		for commit := range committed {
			if err := c.await(ctx, commit.at, latencyPrecision, func() (bool, error) { return reader.sees(ctx, commit.row) }); err != nil {
				return err
			}
			delays = append(delays, inMilliseconds(time.Since(commit.at)))
		}
		return nil
	})
	err = group.Wait()
	return delays, err
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
