package store

import "github.com/rowcast/rowcast/sidecar/internal/engine/version"

// MarkOwnWrites drains the log, and returns for each of tables one sequence of one origin.
// A whole copy that covers it has every write that was made here, in this run or
// an earlier one, since a cut follows all that its author had. A table that this
// run has not written gets an empty cut, unless it has never had any.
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
