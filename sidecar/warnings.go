package sidecar

import (
	"context"

	"github.com/rowcast/rowcast/dbadapter/postgres"
	"github.com/rowcast/rowcast/sidecar/internal/host/core"
)

// databaseWarnings says what is wrong with a PostgreSQL database's rights and settings.
func (n *Node) databaseWarnings(ctx context.Context) (warnings []string) {
	// Status already says so if the database does not answer.
	_ = n.core.Do(ctx, func(s *core.Session) (err error) {
		if db, ok := s.DB.(*postgres.DB); ok {
			warnings, err = db.Warnings(s.Context())
		}
		return err
	})
	return warnings
}
