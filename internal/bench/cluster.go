package bench

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rowcast/rowcast/internal/lab"
)

// patience is how long anything but the moving of rows may take.
const patience = 2 * time.Minute

// A plan describes a cluster. The zero plan is two connected nodes, each with an empty table kv.
type plan struct {
	nodes   int
	dials   func(node int) []int // the earlier nodes that a node connects to; nil makes a line
	config  string               // every sidecar's YAML
	twoWay  bool                 // native replication also carries the second node's keys back
	preload int                  // rows that the first node has before replication is set up
	apart   bool                 // the nodes after the first are left empty and stopped, for join
}

// A cluster is databases and what replicates between them. Workloads write to the first.
type cluster struct {
	setup   setup
	plan    plan
	sites   []*site
	carrier carrier
	clients []*client
	rows    atomic.Int64 // how many the table should have, by the clients' count
	noted   []notedRun
}

type notedRun struct {
	workload string
	rows     int
	readings []reading
}

// A carrier is rowcast or native replication.
type carrier interface {
	// prepare does all that comes before other nodes join the first.
	prepare(context.Context) error
	// join starts the other nodes, and settle waits until they follow the first.
	join(context.Context) error
	settle(context.Context) error
	// pause takes the second node's replication down, and resume starts it again.
	pause(context.Context) error
	resume(context.Context) error
	// whole reports whether a site's copy is fit to read, and fails if it never will be.
	whole(context.Context, *site) (bool, error)
	close(context.Context) error
}

// newCluster builds a cluster that the caller must close.
func (r *rig) newCluster(ctx context.Context, s setup, p plan) (*cluster, error) {
	c := &cluster{setup: s, plan: p}
	c.carrier = &sidecars{c, r}
	if s.native {
		c.carrier = &subscriptions{cluster: c}
	}
	if err := c.build(ctx, r); err != nil {
		return nil, errors.Join(err, c.close(ctx))
	}
	return c, nil
}

func (c *cluster) build(ctx context.Context, r *rig) error {
	for i := range max(c.plan.nodes, 2) {
		engine := c.setup.to
		if i == 0 {
			engine = c.setup.from
		}
		s, err := r.newSite(ctx, engine, i)
		if err != nil {
			return err
		}
		c.sites = append(c.sites, s)
		// A new sidecar creates the cluster's tables itself.
		if i == 0 || c.setup.native || !c.plan.apart {
			if err := s.exec(ctx, createTable); err != nil {
				return err
			}
		}
	}
	if err := c.preload(ctx); err != nil {
		return err
	}
	if err := c.carrier.prepare(ctx); err != nil || c.plan.apart {
		return err
	}
	if err := c.carrier.join(ctx); err != nil {
		return err
	}
	return c.carrier.settle(ctx)
}

func (c *cluster) preload(ctx context.Context) error {
	if c.plan.preload == 0 {
		return nil
	}
	const rowsPerCommit = 100 * batchRows
	writer, err := c.client(ctx, 0)
	for done := 0; done < c.plan.preload && err == nil; done += rowsPerCommit {
		err = writer.inTransaction(ctx, func() error {
			return writer.insert(ctx, int64(done+1), min(rowsPerCommit, c.plan.preload-done))
		})
	}
	if err != nil || c.setup.from != lab.Postgres {
		return err
	}
	// Or else the first reader pays for the load's hint bits and dirty pages.
	return c.sites[0].exec(ctx, "VACUUM ANALYZE kv", "CHECKPOINT")
}

// note keeps a run's readings until the copies have been checked. The first is the main one.
func (c *cluster) note(workload string, rows int, readings ...reading) {
	c.noted = append(c.noted, notedRun{workload, rows, readings})
}

// verify checks that all copies are equal now. It does not wait, so it also catches a clock that
// was stopped too early.
func (c *cluster) verify(ctx context.Context) error {
	sums := make([]checksum, len(c.sites))
	var readers errgroup.Group
	for i, s := range c.sites {
		readers.Go(func() (err error) {
			sums[i], err = s.checksum(ctx)
			return err
		})
	}
	if err := readers.Wait(); err != nil {
		return fmt.Errorf("compare the copies: %w", err)
	}
	for i, sum := range sums {
		if want := (checksum{c.rows.Load(), sums[0].sum}); sum != want {
			return fmt.Errorf("the copies differ: node %d has %d rows with checksum %x, and should have %d with %x",
				i+1, sum.rows, sum.sum, want.rows, want.sum)
		}
	}
	return nil
}

func (c *cluster) close(ctx context.Context) error {
	for _, client := range c.clients {
		client.close()
	}
	err := c.carrier.close(ctx)
	for _, s := range c.sites {
		err = errors.Join(err, s.close(ctx))
	}
	return err
}
