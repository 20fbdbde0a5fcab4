package core

import (
	"time"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/sidecar/internal/engine/replica"
	"github.com/rowcast/rowcast/sidecar/internal/engine/store"
	"github.com/rowcast/rowcast/sidecar/internal/engine/version"
)

// This file is all that a service sees of the replica. Stepping it, and telling
// it of links and of the database's news, is the session's own business.

// Store is the replicated state of the session's database.
func (s *Session) Store() *store.Store { return s.replica.Store() }

// Readiness says whether the local copy is complete, and if not, why.
func (s *Session) Readiness() replica.Readiness { return s.replica.Readiness() }

// Laziness is the part of the replica that asks neighbours to hold back the changes of lazy
// tables.
func (s *Session) Laziness() *replica.Laziness { return s.replica.Laziness() }

// Neighbour describes a link, once the two ends know each other's tables.
func (s *Session) Neighbour(now time.Duration, l *replica.Link) (replica.Neighbour, bool) {
	return s.replica.Neighbour(now, l)
}

// Lag measures how far a node that has the writes in have is behind this one. Only the tables
// for which counts returns true are measured.
func (s *Session) Lag(now time.Duration, have version.Frontier, counts func(table string) bool) replica.Lag {
	return s.replica.Lag(now, have, counts)
}

// Stalls lists the work that makes no progress.
func (s *Session) Stalls(now time.Duration) []replica.Stall { return s.replica.Stalls(now) }

// NotCarried lists what could not be copied from the cluster's schema when this session
// created its tables.
func (s *Session) NotCarried() []string { return s.replica.NotCarried() }

// Stats count the ways in which neighbours were served.
func (s *Session) Stats() replica.Stats { return s.replica.Stats() }

// Purged must follow a purge of a table's tombstones.
func (s *Session) Purged(t *store.Table) { s.replica.Purged(t) }

// RereadSchema has the database's tables read again before the next job runs.
func (s *Session) RereadSchema() { s.replica.Notice(dbadapter.News{Schema: true}) }

// DrainAll puts every write that has committed into a cut. Call it inside Do: it fails with
// dbadapter.ErrBusy while more is left, so that Do runs it again.
func (s *Session) DrainAll() error {
	if err := s.Store().Drain(); err != nil || !s.Store().InPieces() {
		return err
	}
	return dbadapter.ErrBusy
}
