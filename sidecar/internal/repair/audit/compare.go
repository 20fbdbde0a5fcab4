package audit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/api"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
	"github.com/rowcast/rowcast/sidecar/internal/host/rpc"
)

// listedMax bounds the differences, and the orphans, that are listed for a table.
const listedMax = 100

// outcome is what comparisons of one table found.
type outcome struct {
	api.VerifiedTable
	Differences []api.Difference `json:"differences,omitempty"`
	Problems    []string         `json:"problems,omitempty"`
}

func (o *outcome) add(more outcome) {
	o.Peers, o.Problems = append(o.Peers, more.Peers...), append(o.Problems, more.Problems...)
	o.Differing, o.Repaired, o.Parked = o.Differing+more.Differing, o.Repaired+more.Repaired, o.Parked+more.Parked
	o.Differences = append(o.Differences, more.Differences[:min(len(more.Differences), listedMax-len(o.Differences))]...)
}

// errRecovering means that a table has a capture gap. The audit must wait for the recovery,
// since it would restore rows that the recovery would find to be deleted on purpose.
var errRecovering = errors.New("the table's triggers were lost, and it has not been recovered yet; see rowcast status")

const (
	// restartTime is how long a comparison is tried again while its table keeps changing
	// columns or links, or is being recovered. restartPause is the time between tries.
	restartTime  = 15 * time.Second
	restartPause = 100 * time.Millisecond
)

// compare audits a table against one neighbour.
func (a *Auditor) compare(ctx context.Context, table string, peer rpc.Node, repair bool, pace pace) (o outcome) {
	for began := time.Now(); ; pause(ctx, restartPause) {
		c := comparison{auditor: a, shouldRepair: repair}
		// What an earlier try repaired will not be found again.
		c.Repaired, c.Differences = o.Repaired, slices.DeleteFunc(o.Differences, func(d api.Difference) bool { return !d.Repaired })
		err := c.run(ctx, table, peer, pace)
		o = c.outcome
		switch {
		case err == nil:
			o.Peers = []string{peer.Name}
		case errors.Is(err, errCache):
		case (errors.Is(err, errChanged) || errors.Is(err, errRecovering)) && time.Since(began) < restartTime && ctx.Err() == nil:
			continue
		default:
			o.Problems = []string{fmt.Sprintf("table %s could not be compared between %s and %s: %v", table, a.core.Mesh.Self().Name, peer.Name, err)}
		}
		return o
	}
}

// comparison is one try at auditing a table against one neighbour.
type comparison struct {
	*pair
	outcome
	auditor      *Auditor
	shouldRepair bool
}

func (c *comparison) run(ctx context.Context, table string, peer rpc.Node, pace pace) (err error) {
	c.pair, err = openPair(ctx, c.auditor.core, table, peer, pace, nil)
	if err != nil {
		return err
	}
	defer c.close(ctx)
	c.Rows = c.ends[here].rows
	if err := c.each(ctx, func(batch []difference) error { return c.take(ctx, batch) }); err != nil || !c.lagging {
		return err
	}
	return fmt.Errorf("%w, so the rows on their way were left out", errLagging)
}

// take adds a batch of differences to the outcome, and repairs them if that was asked for.
func (c *comparison) take(ctx context.Context, batch []difference) error {
	if slices.ContainsFunc(batch, func(d difference) bool { return d.inCaptureGap[here] || d.inCaptureGap[there] }) {
		return errRecovering
	}
	reports, err := c.describe(ctx, batch)
	if err == nil && c.shouldRepair {
		err = c.repairAndCheck(ctx, batch, reports)
	}
	if err != nil {
		return err
	}
	for _, r := range reports {
		switch {
		case r.Kind == api.RowParked:
			c.Parked++
		case r.Repaired:
			c.Repaired++
		default:
			c.Differing++
		}
		if len(c.Differences) < listedMax {
			c.Differences = append(c.Differences, r)
		}
	}
	return nil
}

// describe makes a report of each difference. It names the columns that differ only in the
// reports that will be listed, since that takes reading the rows.
func (c *comparison) describe(ctx context.Context, batch []difference) ([]api.Difference, error) {
	reports, sameColumns := make([]api.Difference, len(batch)), c.sameColumns()
	for i := range batch {
		d, r := &batch[i], &reports[i]
		r.Key = core.KeyRow(c.def, dbadapter.Key(d.key))
		c.classify(d, r)
		if d.parked() {
			continue
		}
		r.Unmendable = d.unmendable(sameColumns)
		if c.auditor.repairHasFailed(c.fingerprint(d)) {
			r.Unmendable = storedOtherwise
		}
	}
	listed := batch[:min(len(batch), listedMax-len(c.Differences))]
	if len(listed) == 0 {
		return reports, nil
	}
	rows, err := c.rows(ctx, listed)
	if err != nil {
		return nil, err
	}
	mine, theirs := c.probes()
	for i := range listed {
		if rows[here][i] == nil || rows[there][i] == nil {
			continue
		}
		a, b := rows[here][i].Row.Values(nil), rows[there][i].Row.Values(nil)
		for n, column := range mine {
			if cut.HashValue(a[column.Index], column.Class, 0) != cut.HashValue(b[theirs[n].Index], column.Class, 0) {
				reports[i].Columns = append(reports[i].Columns, c.def.Columns[column.Index].Name)
			}
		}
	}
	return reports, nil
}

func (c *comparison) classify(d *difference, r *api.Difference) {
	first := here
	r.Kind = api.ValuesDiffer
	switch {
	case d.parked():
		r.Kind = api.RowParked
		if d.seen[there].Parked {
			first = there
		}
	case d.seen[here].Exists() != d.seen[there].Exists():
		r.Kind, first = api.RowMissing, d.endWithRow().other()
	}
	r.Nodes = [2]string{c.ends[first].Name, c.ends[first.other()].Name}
}

// repairsMax is how often one row is repaired in an audit. It is more than one because the
// first repair may only reveal which end is at fault.
const repairsMax = 2

// repairAndCheck repairs differences, and observes them again to see that it worked. Those
// that remain are remembered, or every later audit would rewrite the same rows in vain.
func (c *comparison) repairAndCheck(ctx context.Context, batch []difference, reports []api.Difference) error {
	var todo []difference
	reportOf := map[string]*api.Difference{}
	for i, d := range batch {
		if !d.parked() && reports[i].Unmendable == "" {
			todo, reportOf[string(d.key)] = append(todo, d), &reports[i]
		}
	}
	for round := 1; len(todo) > 0; round++ {
		if err := c.repair(ctx, todo, (*difference).winner); err != nil {
			return err
		}
		for _, d := range todo {
			r := reportOf[string(d.key)]
			r.Repaired, r.Kept = true, c.ends[d.winner()].Name
		}
		left, err := c.confirm(ctx, keysOf(todo), func(*difference) bool { return true })
		if err != nil {
			return err
		}
		todo = nil
		for _, d := range left {
			r := reportOf[string(d.key)]
			r.Repaired, r.Kept = false, ""
			switch {
			case d.inCaptureGap[here] || d.inCaptureGap[there]:
				return errRecovering
			case d.parked():
				c.classify(&d, r)
			case round < repairsMax && d.unmendable(c.sameColumns()) == "":
				todo = append(todo, d)
			default:
				r.Unmendable = storedOtherwise
				c.auditor.recordFailedRepair(c.fingerprint(&d))
			}
		}
	}
	return nil
}

// fingerprint identifies a difference by its key and values. It leaves out the versions, which
// each repair changes.
func (p *pair) fingerprint(d *difference) uint64 {
	return xxh3.HashSeed(d.key, xxh3.HashString(p.table)+d.seen[here].Hash+d.seen[there].Hash)
}

// failedRepairsMax bounds the memory for failed repairs to some 30 MB.
const failedRepairsMax = 1 << 20

func (a *Auditor) recordFailedRepair(fingerprint uint64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.failedRepairs) < failedRepairsMax {
		a.failedRepairs[fingerprint] = true
	}
}

func (a *Auditor) repairHasFailed(fingerprint uint64) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.failedRepairs[fingerprint]
}
