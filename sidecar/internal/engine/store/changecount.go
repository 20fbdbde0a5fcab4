package store

// ChangeCount counts the Store's changes since it was opened. It tells whoever keeps
// something derived from tables whether that is still good.
func (s *Store) ChangeCount() uint64 { return s.changeCount }

// RefreshedAt is the ChangeCount when the schema or the options may last have changed.
func (s *Store) RefreshedAt() uint64 { return s.refreshedAt }

// ChangedAt is the Store's ChangeCount when the table's rows may last have changed.
func (t *Table) ChangedAt() uint64 { return t.changedAt }
