package store

// NotReady lists, by name, the tables that are Incomplete, InitialCopyTarget something, HasDeferredRows or
// InCaptureGap. They are usually none, so what runs at every step looks at these and
// costs the same for any number of tables. The slice is replaced, never edited.
func (s *Store) NotReady() []*Table {
	if !s.notReadyKnown {
		s.notReady, s.notReadyKnown = nil, true
		for _, t := range s.tables {
			if t.listedNotReady = t.needsAttention(); t.listedNotReady {
				s.notReady = append(s.notReady, t)
			}
		}
	}
	return s.notReady
}

func (t *Table) needsAttention() bool {
	return t.Incomplete() || len(t.state.InitialCopyTarget) > 0 || t.state.HasDeferredRows || t.state.InCaptureGap || t.state.Gap.LogPredatesGap
}

// reviewNotReady must follow each change to a table's state or vector.
func (s *Store) reviewNotReady(t *Table) {
	s.notReadyKnown = s.notReadyKnown && t.listedNotReady == t.needsAttention()
}
