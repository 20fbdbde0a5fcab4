package store

// Stats count rows since the Store was opened.
type Stats struct {
	Drained, Applied, Conflicts, Parked, Purged int64
	// Pages counts the pages of versions that changed.
	Pages int64
	// Retries counts transactions that gave way to the application.
	Retries int64
	// Trims counts the generations dropped from journals, and GivenUp counts the calls of GiveUp.
	Trims, GivenUp int64
}

func (s *Stats) add(t Stats) {
	s.Drained += t.Drained
	s.Applied += t.Applied
	s.Conflicts += t.Conflicts
	s.Parked += t.Parked
	s.Purged += t.Purged
	s.Pages += t.Pages
	s.Trims += t.Trims
}

// Stats returns the counters.
func (s *Store) Stats() Stats { return s.stats }
