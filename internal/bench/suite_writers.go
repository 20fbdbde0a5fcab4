package bench

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"
)

const wideBytes = 10_000

func init() {
	register(suite{name: "commits", about: "single-row commits from 1 and from 16 clients", order: 70, rows: 4000, native: true, run: runCommits})
	register(suite{name: "both", about: "both sides inserting at once, each its own keys", order: 71, rows: 100_000, native: true, run: runBoth})
	register(suite{name: "wide", about: "rows of 10,000 bytes, 100 a transaction", order: 72, rows: 5000, native: true, run: runWide})
}

func runCommits(ctx context.Context, r *runner) error {
	return r.eachCluster(ctx, plan{}, func(c *cluster) error {
		reader, err := c.client(ctx, 1)
		if err != nil {
			return err
		}
		for _, clients := range []int{1, 16} {
			writers := make([]*client, clients)
			for i := range writers {
				writers[i], err = c.client(ctx, 0)
				if err != nil {
					return err
				}
				writers[i].batch = 1
			}
			share, first := max(r.rows/clients, 1), c.rows.Load()+1
			err := c.throughput(ctx, fmt.Sprintf("commits from %d", clients), share*clients, reader, writers, func() error {
				var group errgroup.Group
				for i, writer := range writers {
					group.Go(func() error { return writer.insert(ctx, first+int64(i*share), share) })
				}
				return group.Wait()
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func runBoth(ctx context.Context, r *runner) error {
	share := max(r.rows/2, 1)
	return r.eachCluster(ctx, plan{twoWay: true}, func(c *cluster) error {
		a, b, err := c.ends(ctx)
		if err != nil {
			return err
		}
		s, err := c.time(ctx, 2*share, func(began time.Time) error {
			var group errgroup.Group
			group.Go(func() error { return a.insert(ctx, 1, share) })
			group.Go(func() error { return b.insert(ctx, secondKeys, share) })
			if err := group.Wait(); err != nil {
				return err
			}
			if err := c.arrival(ctx, began, b, a); err != nil {
				return err
			}
			return c.arrival(ctx, began, a, b)
		})
		if err != nil {
			return err
		}
		return c.noteSpan(ctx, "both sides insert", s, s.rate())
	})
}

func runWide(ctx context.Context, r *runner) error {
	return r.eachCluster(ctx, plan{}, func(c *cluster) error {
		writer, reader, err := c.ends(ctx)
		if err != nil {
			return err
		}
		writer.batch, writer.width = 100, wideBytes
		return c.throughput(ctx, "wide insert", r.rows, reader, []*client{writer}, func() error { return writer.insert(ctx, 1, r.rows) })
	})
}
