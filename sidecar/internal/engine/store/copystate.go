package store

// CopyState says how this node's copy of a table stands.
type CopyState int

const (
	// Complete is a full copy that shows only whole transactions.
	Complete CopyState = iota
	// Cached is a partial table, which has only some of the cluster's rows.
	Cached
	// Copying is a full copy that has yet to receive all that a peer had when the two first met.
	Copying
	// MissingPieces has some of the pieces of a large cut, a transfer or a baseline, and waits for
	// the rest.
	MissingPieces
	// StoringDeferredRows has all the pieces, but has yet to store the rows whose unique values were taken meanwhile.
	StoringDeferredRows
)

// CopyState gives the first of the states that applies.
func (t *Table) CopyState() CopyState {
	switch {
	case t.state.Partial:
		return Cached
	case len(t.state.InitialCopyTarget) > 0:
		return Copying
	case t.Incomplete():
		return MissingPieces
	case t.state.HasDeferredRows:
		return StoringDeferredRows
	}
	return Complete
}

// FitToRead reports whether plain SQL on the table sees all of it, and only whole transactions.
func (t *Table) FitToRead() bool { return t.CopyState() == Complete }

// NotReady lists, in order of name, the tables that wait for rows or for a recovery. There
// are usually none, so work that runs at every step looks only at these, and costs the
// same for any number of tables. The slice is replaced, never edited.
func (s *Store) NotReady() []*Table {
	if s.notReadyKnown {
		return s.notReady
	}
	s.notReady, s.notReadyKnown = nil, true
	for _, t := range s.tables {
		t.listedNotReady = t.isNotReady()
		if t.listedNotReady {
			s.notReady = append(s.notReady, t)
		}
	}
	return s.notReady
}

func (t *Table) isNotReady() bool {
	if t.CopyState() == Cached {
		// A cache is never complete, but its own large drain goes in pieces like any other.
		return t.Incomplete() || t.state.InCaptureGap
	}
	return !t.FitToRead() || t.state.InCaptureGap
}

// reviewNotReady must follow each change to a table's state or vector.
func (s *Store) reviewNotReady(t *Table) {
	if t.listedNotReady != t.isNotReady() {
		s.notReadyKnown = false
	}
}
