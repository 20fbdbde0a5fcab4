package store

// Clock counts the Store's changes since it was opened. It tells whoever keeps
// something derived from tables whether that is still good.
func (s *Store) Clock() uint64 { return s.clock }

// Refreshed is the Clock when the schema or the options may last have changed.
func (s *Store) Refreshed() uint64 { return s.refreshed }

// Changed is the Store's Clock when the table's rows may last have changed.
func (t *Table) Changed() uint64 { return t.changed }
