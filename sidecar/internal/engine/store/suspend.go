package store

import (
	"encoding/binary"
	"errors"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/ledger"
	"github.com/rowcast/rowcast/sidecar/internal/engine/pack"
)

// A table that the database keeps failing to read or write is suspended: it leaves
// replication, so that the other tables go on. Its triggers stay. A drain moves its
// log entries to the ledger, and takes them up again when the table resumes.

// Suspend keeps the table with a local name out of replication, from the next Refresh on.
func (sc *Schema) Suspend(table string, cause error) { sc.suspended[table] = cause }

// Resume undoes Suspend, from the next Refresh on.
func (sc *Schema) Resume(table string) { delete(sc.suspended, table) }

// reasonToSuspend is empty for a table that can replicate now.
func (sc *Schema) reasonToSuspend(def *dbadapter.Table) string {
	if cause := sc.suspended[def.Name]; cause != nil && def.Unfit == "" {
		return "the database keeps failing on it, and rowcast will keep trying: " + cause.Error()
	}
	return def.Unfit
}

// suspend takes the place of capture for a suspended table. It still tries to install the
// triggers, and opens a capture gap if that fails.
func (sc *Schema) suspend(f wantedTable, reason string) error {
	t := f.table
	// The adapter reads the log entries only of tables that it was asked to capture.
	err := sc.capture(f)
	if errors.Is(err, dbadapter.ErrUnavailable) {
		return err
	}
	if err != nil && t.state.Installed && !t.state.InCaptureGap {
		sc.store.openCaptureGap(t, InPlace)
	}
	t.def, t.suspended = nil, true
	sc.skipped = append(sc.skipped, Skipped{Table: f.def.Name, Reason: reason, Stalled: true})
	return nil
}

// keepSuspendedChanges stores a suspended table's changes in the ledger, since the drain is about
// to delete them from the log.
func (w *work) keepSuspendedChanges(t *Table, changes []change) {
	for _, c := range changes {
		value := binary.AppendVarint(binary.AppendVarint(pack.Bytes(nil, c.Key), c.Time), c.repeats)
		w.Put(ledger.Key(ledger.SuspendedChanges, t.number(), c.Key), append(value, pack.Flags(c.Inserted, c.Deleted)))
	}
	w.draft(t).edit().HasSuspendedChanges = true
}

// hasSuspendedChanges reports whether a table that replicates again has yet to drain the changes
// from while it was suspended.
func (t *Table) hasSuspendedChanges() bool { return t.state.HasSuspendedChanges && t.def != nil }

// nextSuspendedChanges reads a piece of the changes that were kept for tables which have now
// resumed.
func (dr *drainer) nextSuspendedChanges(snapshot dbadapter.Snapshot) (changes []change, err error) {
	for len(dr.resuming) > 0 && len(changes) == 0 {
		t := dr.resuming[0]
		if t.hasSuspendedChanges() {
			err = dr.store.stage(snapshot, func(w *work) (err error) {
				changes, err = w.suspendedChanges(t)
				return err
			})
		}
		if err != nil {
			return nil, err
		}
		if len(changes) == 0 {
			dr.resuming = dr.resuming[1:]
		}
	}
	return changes, nil
}

// suspendedChanges reads a piece of a table's kept changes. If none is left, it clears
// HasSuspendedChanges.
func (w *work) suspendedChanges(t *Table) (changes []change, err error) {
	start := ledger.Prefix(ledger.SuspendedChanges, t.number())
	err = w.Each(start, ledger.PrefixEnd(start), func(e dbadapter.Entry) (bool, error) {
		r := pack.NewReader(e.Value)
		c := change{Change: dbadapter.Change{Table: t.number(), Key: dbadapter.Key(r.Bytes()), Time: r.Varint()}, suspendedAs: e.Key}
		c.repeats = r.Varint()
		r.Flags(&c.Inserted, &c.Deleted)
		if t.state.Retyped {
			c.Key = t.respellKey(c.Key)
		}
		changes = append(changes, c)
		return len(changes) < w.store.opts.Limits.Piece.Rows, damaged(t, r.Close())
	})
	if err == nil && len(changes) == 0 {
		w.draft(t).edit().HasSuspendedChanges = false
	}
	return changes, err
}

// forgetSuspendedChanges takes changes that are being recorded out of the ledger.
func (w *work) forgetSuspendedChanges(changes []change) {
	for _, c := range changes {
		if c.suspendedAs != "" {
			w.Put(c.suspendedAs, nil)
		}
	}
}
