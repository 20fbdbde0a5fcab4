package store

// Unsettled lists, by name, the tables that are Torn, Owed something, Waiting or
// Suspect. They are usually none, so what runs at every step looks at these and
// costs the same for any number of tables. The slice is replaced, never edited.
func (s *Store) Unsettled() []*Table {
	if !s.unsettledKnown {
		s.unsettled, s.unsettledKnown = nil, true
		for _, t := range s.tables {
			if t.listedUnsettled = t.isUnsettled(); t.listedUnsettled {
				s.unsettled = append(s.unsettled, t)
			}
		}
	}
	return s.unsettled
}

func (t *Table) isUnsettled() bool {
	return t.Torn() || len(t.state.Owed) > 0 || t.state.Waiting || t.state.Suspect || t.state.Loss.Unread
}

// reviewUnsettled must follow each change to a table's state or vector.
func (s *Store) reviewUnsettled(t *Table) {
	s.unsettledKnown = s.unsettledKnown && t.listedUnsettled == t.isUnsettled()
}
