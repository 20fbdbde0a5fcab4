package replica

import (
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
)

// parkedRetrier tries again to store the rows that are parked. It passes over all tables in order of
// name, one page of rows in each step.
type parkedRetrier struct {
	replica *Replica
	// table and row are how far the present pass has come.
	table, row string
	waiting    bool // a pass is wanted once no table is missing pieces
}

// retryPage retries the next page of parked rows, or ends the pass and schedules another.
func (pr *parkedRetrier) retryPage() (err error) {
	r := pr.replica
	left := false
	for _, t := range r.store.Tables() {
		left = left || t.Parked() > 0
		if t.Parked() == 0 && !t.HasDeferredRows() || t.Name() < pr.table {
			continue
		}
		if t.Name() != pr.table {
			pr.table, pr.row = t.Name(), ""
		}
		next, err := r.store.RetryParked(t, pr.row)
		if err != nil {
			return err
		}
		pr.row = next
		if next == "" {
			// This is the least name after the table's, so the pass moves on to the next table.
			pr.table += "\x00"
		}
		r.retry.schedule(r.now)
		return nil
	}
	pr.table, pr.row = "", ""
	if slices.ContainsFunc(r.store.Tables(), (*store.Table).HasDeferredRows) {
		// A row was deferred after the pass had gone past it, and must not wait for retryInterval.
		r.retry.schedule(r.now)
	} else if left {
		r.retry.schedule(r.now + retryInterval)
	}
	return nil
}
