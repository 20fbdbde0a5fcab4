package store

import "github.com/rowcast/rowcast/sidecar/internal/engine/version"

// MarkOwnWrites drains the log, and returns a dot for each of tables, as one origin and a sequence
// for each. A complete copy that covers the dot has every write that was made here, in this run or
// an earlier one, because a node applies a cut only after all that its author had.
//
// A table that this run has not written has no such dot yet, so it gets an empty cut. A table with
// an empty vector has no writes to mark, and its sequence is zero.
func (s *Store) MarkOwnWrites(tables []*Table) (origin version.Origin, seqs []uint32, err error) {
	err = s.view(func(w *work) error {
		for _, t := range tables {
			if len(t.vector) > 0 && t.vector[s.last.Origin] == 0 {
				w.ownDot(t, false)
			}
		}
		return nil
	})
	for _, t := range tables {
		seqs = append(seqs, t.vector[s.last.Origin])
	}
	return s.last.Origin, seqs, err
}
