package sim

import (
	"context"
	"slices"
	"strings"
	"testing"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/cut"
	"github.com/rowcast/rowcast/sidecar/internal/engine/wire"
)

func TestSeedReplaysExactly(t *testing.T) {
	hashes := map[uint64]bool{}
	for seed := range uint64(12) {
		var trace strings.Builder
		plain, _ := Run(seed, Options{})
		traced, _ := Run(seed, Options{Trace: &trace})
		if plain.Hash != traced.Hash || hashes[plain.Hash] || trace.Len() == 0 {
			t.Errorf("seed %d gave the hashes %x and %x, and %d bytes of trace", seed, plain.Hash, traced.Hash, trace.Len())
		}
		hashes[plain.Hash] = true
	}
}

// editSections tampers with the rows of the table plain.
func editSections(edit func(*wire.Batch, *cut.Section)) Options {
	return Options{Tamper: func(m *wire.Envelope) {
		if batch, ok := m.Body.(*wire.Batch); ok {
			for _, d := range batch.Cut.Deltas {
				for i := 0; d.Table == string(plain) && i < len(d.Sections); i++ {
					edit(batch, &d.Sections[i])
				}
			}
		}
	}}
}

// careless hides the log from a transaction, which then overwrites undrained writes.
type careless struct{ dbadapter.Database }

type carelessTx struct{ dbadapter.Tx }

func (c careless) Begin(ctx context.Context, d dbadapter.Durability) (dbadapter.Tx, error) {
	tx, err := c.Database.Begin(ctx, d)
	return carelessTx{tx}, err
}

func (carelessTx) Changes(after dbadapter.Mark, _ int) (dbadapter.Log, error) {
	return dbadapter.Log{Mark: after}, nil
}

// timeless logs every write at one time, so that the later need not win.
type timeless struct{ dbadapter.Database }

type timelessSnapshot struct{ dbadapter.Snapshot }

func (c timeless) Snapshot(ctx context.Context) (dbadapter.Snapshot, error) {
	snapshot, err := c.Database.Snapshot(ctx)
	return timelessSnapshot{snapshot}, err
}

func (s timelessSnapshot) Changes(after dbadapter.Mark, limit int) (dbadapter.Log, error) {
	log, err := s.Snapshot.Changes(after, limit)
	for i := range log.Changes {
		log.Changes[i].Time = 1
	}
	return log, err
}

func TestCheckerCatchesBrokenRules(t *testing.T) {
	for _, c := range []struct {
		name     string
		opts     Options
		promises []string
	}{
		{"erases are not passed on", editSections(func(_ *wire.Batch, s *cut.Section) {
			s.Records = slices.DeleteFunc(s.Records, func(r cut.Record) bool { return r.Version.Erased })
		}), []string{"P1", "P5"}},
		{"an undrained write is overwritten", Options{Wrap: func(db dbadapter.Database) dbadapter.Database { return careless{db} }}, []string{"P2"}},
		{"the time of a write is ignored", Options{Wrap: func(db dbadapter.Database) dbadapter.Database { return timeless{db} }}, []string{"P3"}},
		{"a cut loses a row", editSections(func(b *wire.Batch, s *cut.Section) {
			if !b.Transfer && len(s.Records) > 1 {
				s.Records = s.Records[1:]
			}
		}), []string{"P4"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			for seed := uint64(1); len(c.promises) > 0; seed++ {
				if seed > 200 {
					t.Fatalf("no seed was found to break %v", c.promises)
				}
				if _, err := Run(seed, c.opts); err != nil {
					c.promises = slices.DeleteFunc(c.promises, func(p string) bool { return strings.Contains(err.Error(), p+":") })
				}
			}
		})
	}
}
