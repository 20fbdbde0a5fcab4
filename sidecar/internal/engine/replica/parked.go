package replica

import (
	"slices"

	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
)

// parkedRetrier tries to store the parked rows again, in passes over all tables.
type parkedRetrier struct {
	replica *Replica
	// table and row are how far the present pass has come.
	table, row string
	waiting    bool // a pass is wanted once no table is missing pieces
}

func (pr *parkedRetrier) retryPage() (err error) {
	left := false
	for _, t := range pr.replica.store.Tables() {
		left = left || t.Parked() > 0
		if t.Parked() == 0 && !t.HasDeferredRows() || t.Name() < pr.table {
			continue
		}
		if t.Name() != pr.table {
			pr.table, pr.row = t.Name(), ""
		}
		next, err := pr.replica.store.RetryParked(t, pr.row)
		if err != nil {
			return err
		}
		pr.row = next
		if next == "" {
			pr.table += "\x00"
		}
		pr.replica.retry.schedule(pr.replica.now)
		return nil
	}
	pr.table, pr.row = "", ""
	if slices.ContainsFunc(pr.replica.store.Tables(), (*store.Table).HasDeferredRows) {
		pr.replica.retry.schedule(pr.replica.now) // it began to wait after the pass had left it behind
	} else if left {
		pr.replica.retry.schedule(pr.replica.now + retryInterval)
	}
	return nil
}
